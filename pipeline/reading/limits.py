"""What a conversion may hold in memory, and the files that are refused before they exhaust it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import psutil

from gerbil.errors import InputError
from gerbil.spec.survey import Survey

Vet = Callable[[Sequence[str]], list[str]]  # checks a file's headings, and gives them as the config spells them

MB = 1_000_000
LONGEST_LINE = 64 * MB
LINE_COPIES = 10  # while a line is decoded, split and typed
MOST_COLUMNS = 12_000  # twice what a model holds, since some will only be carried through


class NoRoomError(InputError):
    """With more memory, the file could be read."""


_ROOM: ContextVar[int | None] = ContextVar("room", default=None)


@contextmanager
def keeping_to(memory: int | None) -> Iterator[None]:
    token = _ROOM.set(memory)
    try:
        yield
    finally:
        _ROOM.reset(token)


def room() -> int:
    """Bytes. Outside a run, half of the machine's, as for a run without `compute.memory`."""
    return _ROOM.get() or int(psutil.virtual_memory().total) // 2


def longest_line() -> int:
    return min(LONGEST_LINE, room() // LINE_COPIES)


def line_too_long(name: str, line: int) -> InputError:
    budget = ", or raise `compute.memory`" if longest_line() < LONGEST_LINE else ""
    return NoRoomError(
        f"{name}, line {line:,} is longer than the limit of {longest_line() / MB:.0f} MB. "
        f"Check the file's line ends, or shorten that cell{budget}."
    )


def require_room(name: str, needed: int) -> None:
    """For formats that can only be read whole."""
    if needed > room():
        raise NoRoomError(
            f"{name} is of a format that must be read whole, which takes about {needed / MB:,.0f} MB of the "
            f"{room() / MB:,.0f} MB that are free for it. Raise `compute.memory`, or save it as Parquet, .dta or .sav."
        )


def refuse_too_wide(name: str, columns: Sequence[str], survey: Survey) -> None:
    """`columns` are spelt as the config spells them."""
    if sum(survey.variable(column).type != "ignore" for column in columns) > MOST_COLUMNS:
        raise InputError(
            f"{name} has {len(columns):,} columns, and the limit is {MOST_COLUMNS:,} that are not declared `ignore`. "
            "Save the columns that you need as a file of their own."
        )
