"""Which row names the columns, and which sign separates them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from gerbil.errors import InputError

PADDING = " \t\r\n\xa0\u202f\u2007\u3000\u200b\ufeff\x1a\x00"
SEPARATORS = ("\t", ";", "|", ",", "\x1f")
SAMPLE_ROWS = 200
NUMBER = re.compile(r"[+-]?[0-9]*[.,]?[0-9]+")


@dataclass(frozen=True)
class Heading:
    row: int  # counted from 0
    names: tuple[str, ...]  # empty where a column has none


def find_separator(sample: str, name: str) -> str:
    """The sign that splits the most lines, a heading among them, into the same number of cells."""
    if declared := re.match(r'"?sep=(.)', sample, re.IGNORECASE):
        return declared[1]
    scores = {separator: _regularity(sample, separator) for separator in SEPARATORS}
    best = max(scores, key=lambda separator: scores[separator])
    if scores[best][0] > 0.5:
        return best
    if _regularity(sample, " ")[0] > 0.9:
        return " "
    if not scores[best][0] and (_regularity(sample, ":")[0] > 0.9 or _regularity(sample, "~")[0] > 0.9):
        raise InputError(f"{name} has none of the usual separators. Set input.separator.")
    return best if scores[best][0] else ","


def _regularity(sample: str, separator: str) -> tuple[float, float]:
    reader = csv.reader(io.StringIO(sample, newline=""), delimiter=separator, skipinitialspace=True)
    rows = [row for row, _ in zip(reader, range(SAMPLE_ROWS), strict=False) if filled(row)]
    split = [row for row in rows if len(row) > 1]
    if not split:
        return 0, 0
    width, count = Counter(map(len, split)).most_common(1)[0]
    first = next(row for row in split if len(row) >= width - 1)
    # Decimal commas split the data lines evenly too, but into no row of names.
    named = sum(not cell.strip()[-1:].isdigit() or not re.search(r"[\t;|]|^\W*\d", cell) for cell in first) / len(first)
    body = len(rows) - rows.index(first)
    evenness = (count + (len(first) != width)) / body
    # Ragged lines are still better evidence than none.
    return max(evenness, 0.6 * len(split) / len(rows)) * (0.55 + 0.45 * named) * (body > 1 or len(rows) == 1), width


def filled(row: Sequence[str]) -> list[str]:
    return [cell for cell in (cell.strip(PADDING) for cell in row) if cell]


def find_heading(rows: Sequence[Sequence[str]], header_row: int | None, name: str, warnings: list[str]) -> Heading:
    """The heading among a file's first rows: the first that is about as full as the table is wide."""
    rows = [[cell.strip(PADDING) for cell in row] for row in rows]
    if not any(map(any, rows[(header_row or 1) - 1 :])):
        raise InputError(f"{name} has no rows{' from input.header_row on' if header_row else ''}. Check the file.")
    at = header_row - 1 if header_row else _first_full_row(rows)
    names = list(rows[at])
    body = [row for row in rows[at + 1 :] if any(row)]
    if not header_row:
        _refuse_data_as_heading(names, body, at, name)
        above = [row for row in rows[:at] if any(row) and not row[0].lower().startswith("sep=")]
        if above:
            warnings.append(
                f"{name}: row {at + 1} was taken for the column names, and the text above it left out. "
                "If that is wrong, set input.header_row."
            )
    if _has_row_names(names, body):
        names.insert(0, "")
    for repeated, count in Counter(filter(None, names)).items():
        if count > 1:
            raise InputError(
                f"{name}, row {at + 1}: {count} columns are named {repeated!r}. "
                "Rename them, or set input.header_row if the names are in another row."
            )
    return Heading(at, tuple(names))


def _first_full_row(rows: Sequence[Sequence[str]]) -> int:
    counts = [len(filled(row)) for row in rows]
    widest = sorted(count for count in counts if count)[-2:]
    # One line with a stray separator must not set the width.
    width = widest[0] if len(rows) > 3 else widest[-1]
    for at, (row, count) in enumerate(zip(rows, counts, strict=True)):
        index_and_one_name = len(row) == 2 and count == 1 and not row[0]
        comment = count and row[0].startswith("# ") and count != width
        if count and not comment and (count > 0.7 * width or count == width - 1 > 1 or index_and_one_name):
            is_title = count < width and at + 1 < len(rows) and _is_heading_under(row, rows[at + 1 :], width)
            if not is_title:
                return at - 1 if at and _names_some_columns(rows[at - 1], row) else at
    return counts.index(max(counts))


def _names_some_columns(above: Sequence[str], row: Sequence[str]) -> bool:
    """Words over a row of mostly numbers are its names, even if several are left blank."""
    words = filled(above)
    wordy = len(above) == len(row) and len(words) > 1 and not any(map(NUMBER.fullmatch, words))
    return wordy and 2 * sum(bool(NUMBER.fullmatch(cell)) for cell in row) >= len(row)


def _is_heading_under(row: Sequence[str], below: Sequence[Sequence[str]], width: int) -> bool:
    """Whether a full row of words follows, and numbers follow that: then `row` is a title with separators in it."""
    first, *rest = [filled(each) for each in below if any(each)] or [[]]
    words = len(first) == width and not any(NUMBER.fullmatch(cell) for cell in first)
    return words and any(NUMBER.fullmatch(cell) for each in rest[:3] for cell in each)


def _refuse_data_as_heading(names: list[str], body: list[list[str]], at: int, name: str) -> None:
    cells = list(zip(names, zip(*(row for row in body if len(row) == len(names)), strict=True), strict=False))
    numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in names)
    recurring = sum(bool(cell) and cell in column for cell, column in cells)
    repeated_heading = any(list(row) == names for row in body)
    if numbers == len(filled(names)) or (not repeated_heading and numbers and recurring >= len(names) / 3):
        raise InputError(
            f"{name}, row {at + 1} looks like data, not like column names. "
            f"Add a row of names, or set `header_row: {at + 1}` under input if these are the names."
        )


def _has_row_names(names: list[str], body: list[list[str]]) -> bool:
    """R's write.table puts a name in front of each row, and none above them."""
    one_longer = bool(body) and all(len(row) == len(names) + 1 for row in body)
    return one_longer and any(row[-1] for row in body) and len({row[0] for row in body}) == len(body)
