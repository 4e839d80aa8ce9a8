"""From cells of text to typed columns. Every cell is looked at before any type is chosen."""

from collections.abc import Iterator
from pathlib import Path

import polars as pl

from gerbil.errors import InputError
from gerbil.spec.survey import Survey, Variable

from ..codebook import Metadata
from ..columns.codes import declared_words
from ..columns.naming import spare_name
from ..columns.spelling import find_decimal, tally_forms
from ..columns.text_column import (
    TextColumn,
    as_number,
    as_other,
    is_numeric,
    refuse_label_rows,
    refuse_strays,
    remarks,
    spelling_of,
    stand_ins,
    stray_forms,
)
from ..limits import Vet
from ..parquet import Part
from ..parts import FileTable, write_parts
from ..source import Source
from .delimited import NOTE, split_text
from .heading import PADDING


def read_text(
    path: Path, name: str, format: str, source: Source, survey: Survey, long_names: Vet, folder: Path
) -> FileTable:
    """Read delimited text or a workbook. `long_names` maps the headings to the names that the config uses."""
    warnings: list[str] = []
    if format != "text":
        from .workbook import split_workbook  # openpyxl is slow to load

        heading, cells = split_workbook(path, name, format, source, long_names, folder, warnings)
        separator, decimal = ",", source.decimal or "."
    else:
        heading, cells, separator = split_text(path, name, source, long_names, folder, warnings)
        decimal = source.decimal or ""
    if not cells:
        raise InputError(f"{name} has column names but no rows. Export it again, or take it out of input.path.")
    names = [each or spare_name(f"column_{position + 1}", heading.names) for position, each in enumerate(heading.names)]
    columns = [
        TextColumn(str(position), each, long, survey.variables.get(long, Variable()), long in survey.ids)
        for position, (each, long) in enumerate(zip(names, long_names(names), strict=True))
    ]
    words = {column.key: declared_words(column.variable, survey) for column in columns}
    for rows, frame in _data_rows(cells, names, source.label_rows or 0, name, warnings):
        trimmed = frame.select(pl.all().str.strip_chars(PADDING))
        tally_forms(trimmed, rows, words, {column.key: column.forms for column in columns})
    columns = [column for column in columns if column.forms or heading.names[int(column.key)]]
    if source.label_rows is None:
        refuse_label_rows(columns, name)
    numeric = {column.name: column for column in columns if is_numeric(column)}
    witnesses = {each: column.forms for each, column in numeric.items() if column.variable.type != "ignore"}
    decimal = decimal or find_decimal(witnesses, separator, name, warnings)
    refuse_strays([column for column in numeric.values() if column.variable.type != "ignore"], decimal, name)
    typed, items = {}, {}
    for column in columns:
        if column.name in numeric and not stray_forms(column, decimal):
            special = stand_ins(column, survey)
            typed[column.name] = as_number(column, decimal, special)
            items[column.name] = Metadata(special={code: spelling_of(text) for text, code in special.items()})
        else:
            typed[column.name] = as_other(column, words[column.key])
        warnings += remarks(column, column.name in numeric)
    frames = (frame.select(**typed) for _, frame in _data_rows(cells, names, source.label_rows or 0, name, []))
    unnamed = tuple(column.name for column in columns if not heading.names[int(column.key)])
    return FileTable(name, format, write_parts(frames, folder, "typed"), items, tuple(warnings), unnamed=unnamed)


def _data_rows(
    cells: tuple[Part, ...], names: list[str], label_rows: int, file: str, warnings: list[str]
) -> Iterator[tuple[pl.Series, pl.DataFrame]]:
    """Batches with their row numbers, without empty rows, repeated headings and notes under the table."""
    done, empty, unanswered = 0, 0, 0
    for part in cells:
        frame = pl.read_parquet(part.url, glob=False).slice(label_rows if part == cells[0] else 0)
        blank = _rows_equal(frame, [""] * frame.width)
        if frame.width == 1:  # an empty line is how such a file spells a missing answer, unless it only pads the end
            padding = (~blank).cum_sum(reverse=True).eq(0) & (part == cells[-1])
            unanswered, blank = unanswered + int((blank & ~padding).sum()), padding
        keep = ~blank & ~_rows_equal(frame, names)
        rows = pl.int_range(done + 1, done + 1 + frame.height, eager=True).filter(keep)
        done, empty, frame = done + frame.height, empty + int(blank.sum()), frame.filter(keep)
        while part == cells[-1] and frame.height and frame.width > 2 and _is_note(frame.row(-1)):
            warnings.append(f"{file}: row {rows[-1]:,} is a note or a total under the table, and was left out.")
            rows, frame = rows[:-1], frame[:-1]
        yield rows, frame
    if unanswered:
        warnings.append(f"{file} has one column, so its {unanswered:,} empty rows between answers count as missing.")
    if empty:
        warnings.append(f"{file}: {empty:,} empty rows were left out.")


def _rows_equal(frame: pl.DataFrame, cells: list[str]) -> pl.Series:
    equal = pl.repeat(True, frame.height, eager=True)
    for column, cell in zip(frame, cells, strict=True):
        equal &= column.str.strip_chars(PADDING) == cell
        if not equal.any():
            break
    return equal


def _is_note(row: tuple[str, ...]) -> bool:
    first = row[0].strip(PADDING)
    alone = not "".join(row[1:]).strip(PADDING)
    return first.lower().rstrip(":") in ("total", "totals", "grand total") or (alone and bool(NOTE.fullmatch(first)))
