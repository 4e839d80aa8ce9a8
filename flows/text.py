"""Plain text for a terminal or a log. Users' names and labels are never markup here."""

import os
import re
import shlex
from collections.abc import Collection, Iterable, Sequence

from rich.cells import cell_len


def printable(text: object) -> str:
    """Control characters in a column's name must not drive the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else ascii(char)[1:-1] for char in str(text))


def lines_of(lines: Iterable[str]) -> str:
    """A line break in a column's name must not start a line that looks like ours."""
    return "\n".join(map(one_line, lines))


def one_line(text: object) -> str:
    return printable(text).replace("\n", "\\n")


def quoted(argument: str) -> str:
    """For a command that the user may paste. Windows' two shells both take double quotes, and no path holds one."""
    if os.name != "nt":
        return shlex.quote(argument)
    return argument if re.fullmatch(r"[\w:/\\.-]+", argument) else f'"{argument}"'


def table(rows: Iterable[Sequence[object]], right: Collection[int] = ()) -> str:
    """Aligned columns that are never cut or wrapped. Those at the positions `right` are aligned to the right."""
    cells = [[one_line(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]

    def padded(at: int, cell: str) -> str:
        gap = " " * (widths[at] - cell_len(cell))
        return gap + cell if at in right else cell + gap

    return "\n".join("  ".join(padded(at, cell) for at, cell in enumerate(row)).rstrip() for row in cells)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    if seconds < 9.95:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    if minutes < 60:
        return f"{minutes} min {rest} s" if minutes else f"{rest} s"
    return f"{minutes // 60} h {minutes % 60} min"


def size(nbytes: float) -> str:
    return f"{nbytes / 1e9:,.1f} GB" if nbytes >= 1e9 else f"{max(nbytes / 1e6, 1):.0f} MB"
