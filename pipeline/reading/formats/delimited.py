"""A text file's cells, as text. Arrow reads regular files fast; Python's csv module reads the others with care."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import TypeVar

import polars as pl
import pyarrow as pa
from pyarrow import csv as arrow_csv

from gerbil.errors import InputError

from ..limits import Vet, line_too_long, longest_line, room
from ..parquet import Part
from ..parts import CELL_BYTES, batch_cells, write_parts
from ..source import Source
from .charset import find_encoding
from .heading import PADDING, SAMPLE_ROWS, Heading, filled, find_heading, find_separator

Row = TypeVar("Row")

BLOCK_BYTES = 1 << 22
BLOCK_COPIES = 200  # Arrow reads ahead, and a cell of two bytes takes dozens while it is typed
SAMPLE_BYTES, FEWEST_ROWS = 1 << 20, 12
NOTE = re.compile(r"#.*|.*[^\W\d].*[ :].*|.*[ :].*[^\W\d].*", re.DOTALL)


def split_text(
    path: Path, name: str, source: Source, vet: Vet, folder: Path, warnings: list[str]
) -> tuple[Heading, tuple[Part, ...], str]:
    """The heading, parts of text columns named by position, and the separator."""
    _refuse_long_lines(path, name)
    encoding = find_encoding(path, name, source.encoding, warnings)
    csv.field_size_limit(max(csv.field_size_limit(), 1 << 26))
    with path.open(encoding=encoding, newline="") as file:
        lines = list(_some(file, len, source.header_row or 0))
    sample = "".join(lines).lstrip("\ufeff")
    if sample.rstrip("\x00").count("\x00") > len(sample) / 500 + 1 or re.match(
        r'\s*(<\?xml|<!doctype|<html|\[?\s*\{\s*")', sample, re.IGNORECASE
    ):
        raise InputError(
            f"{name} is not delimited text, Parquet, Stata, SPSS, SAS, R or Excel. Save it as one of these."
        )
    separator = source.separator or find_separator(sample, name)
    records = _records(path, name, encoding, separator)
    head = list(_some(records, lambda record: sum(map(len, record[1])) + len(record[1]), source.header_row or 0))
    if not source.separator and not source.header_row:
        _refuse_fixed_width(lines, head, name)
    heading = find_heading([row for _, row in head], source.header_row, name, warnings)
    vet(filled(heading.names))
    width = len(heading.names)
    # Arrow knows neither runs of spaces nor a space before a quote.
    if separator != " " and f'{separator} "' not in sample and width > 1:
        try:
            frames = _arrow_frames(path, encoding, separator, head[heading.row][0], width)
            return heading, write_parts(frames, folder, "cells"), separator
        except pa.ArrowInvalid:
            pass
    records = islice(_records(path, name, encoding, separator), heading.row + 1, None)
    return heading, write_parts(frames_of(_even(records, width, name, warnings), width), folder, "cells"), separator


def _refuse_long_lines(path: Path, name: str) -> None:
    """Before any reader holds a whole line."""
    limit, line, length = longest_line(), 1, 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            ends = [at for at in (block.find(b"\n"), block.find(b"\r")) if at >= 0]
            if length + min(ends, default=len(block)) > limit:
                raise line_too_long(name, line)
            length = len(block) - 1 - max(block.rfind(b"\n"), block.rfind(b"\r")) if ends else length + len(block)
            line += block.count(b"\n")


def _some(rows: Iterable[Row], size: Callable[[Row], int], above: int) -> Iterator[Row]:
    """The first rows, under the `above` that a heading may have; fewer if they are long."""
    total = 0
    for number, row in enumerate(islice(rows, SAMPLE_ROWS + above), 1):
        yield row
        total += size(row)
        if total > SAMPLE_BYTES and number >= above + FEWEST_ROWS:
            return


def _refuse_fixed_width(lines: list[str], head: list[tuple[int, list[str]]], name: str) -> None:
    """Lines of one length that are all digits and blanks, and not cut into cells alike."""
    records = [line.rstrip("\r\n") for line in lines]
    alike = len(records) > 3 and len(set(map(len, records))) == 1 and len(records[0]) > 4
    if alike and all(re.fullmatch(r"[0-9 .-]+", record) for record in records):
        widths = {len(row) for _, row in head}
        if len(widths) > 1 or widths == {1}:
            raise InputError(
                f"{name} looks like fixed-width text. Name its set-up file (.do, .dct, .sps, .sas or DDI .xml) in "
                "input.setup (--setup). If it is not, set input.header_row."
            )


def frames_of(rows: Iterable[Sequence[str]], width: int) -> Iterator[pl.DataFrame]:
    schema = {str(position): pl.String for position in range(width)}
    batch: list[Sequence[str]] = []
    cells, most = 0, batch_cells()
    for row in rows:
        batch.append(row)
        # Python's strings take several times the room of Arrow's.
        cells += 8 * width + len("".join(row)) // CELL_BYTES
        if cells >= most:
            yield pl.DataFrame(batch, schema=schema, orient="row")
            batch, cells = [], 0
    if batch:
        yield pl.DataFrame(batch, schema=schema, orient="row")


def _arrow_frames(path: Path, encoding: str, separator: str, skip: int, width: int) -> Iterator[pl.DataFrame]:
    names = [str(position) for position in range(width)]
    with arrow_csv.open_csv(
        str(path),
        arrow_csv.ReadOptions(
            use_threads=False,
            block_size=min(BLOCK_BYTES, room() // BLOCK_COPIES),
            skip_rows=skip,
            column_names=names,
            encoding=encoding,
        ),
        arrow_csv.ParseOptions(delimiter=separator, newlines_in_values=True),
        arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    ) as reader:
        for batch in reader:
            frame = pl.DataFrame(batch)
            if any(frame.select(pl.all().str.contains(r"[\r\n]").any()).row(0)):
                raise pa.ArrowInvalid("Arrow would not notice a quote that is never closed")
            yield frame


def _records(path: Path, name: str, encoding: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each record with the number of its last line."""
    with path.open(encoding="utf-8-sig" if encoding == "utf-8" else encoding, newline="") as file:
        pending: list[str] = []

        def lines() -> Iterator[str]:
            for line in file:
                pending.append(line)
                yield line.strip(" \r\n") + "\n" if separator == " " else line

        reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True)
        try:
            for row in reader:
                if len(pending) > 1 or pending[0].count('"') % 2:
                    _check_quotes(pending, separator)
                pending.clear()
                yield reader.line_num, row
        except csv.Error:
            raise InputError(
                f"{name}, line {reader.line_num - len(pending) + 1:,}: a quote opens a cell and is not closed, so the "
                'lines after it would be lost. Close it, and write a quote inside a cell as "".'
            ) from None


def _check_quotes(lines: list[str], separator: str) -> None:
    unpadded = [re.sub(r'" +', '"', line) if separator != " " else line for line in lines]
    next(csv.reader(unpadded, delimiter=separator, skipinitialspace=True, strict=True))


def _even(records: Iterable[tuple[int, list[str]]], width: int, name: str, warnings: list[str]) -> Iterator[list[str]]:
    """Rows of one width. Short ones pass only if the writer never ends a line with an empty cell."""
    short, first_short, writes_empty_ends = 0, (0, 0), False
    for line, row in records:
        cells = filled(row)
        if not cells:
            if row or width == 1:  # like Arrow, which passes over empty lines but not over rows of empty cells
                yield [""] * width
            continue
        if filled(row[width:]):
            raise _uneven(name, line, len(row), width)
        if len(row) >= width:
            writes_empty_ends |= not row[width - 1].strip(PADDING)
        elif len(cells) > 1 or not NOTE.fullmatch(cells[0]):
            short, first_short = short + 1, first_short if short else (line, len(row))
        yield (row + [""] * width)[:width]
    if short == 1 or (short and writes_empty_ends):
        raise _uneven(name, *first_short, width)
    if short:
        warnings.append(
            f"{name}: {short:,} lines, from line {first_short[0]:,} on, stop early. Their last cells count as empty."
        )


def _uneven(name: str, line: int, cells: int, width: int) -> InputError:
    return InputError(
        f"{name}, line {line:,} has {cells} cells, but there are {width} column names. Mend the line (a cell that "
        "holds the separator needs quotes), or set input.separator or input.header_row if those were misjudged."
    )
