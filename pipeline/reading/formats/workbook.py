"""An Excel sheet's cells, as text, so that they are typed by the same rules as a text file's."""

import re
import zipfile
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import closing
from datetime import datetime, time
from itertools import chain, islice
from pathlib import Path
from typing import Any
from warnings import catch_warnings, simplefilter
from xml.etree.ElementTree import ParseError

import openpyxl
from openpyxl.cell.read_only import EMPTY_CELL

from gerbil.errors import InputError, nearest

from ..limits import Vet
from ..parquet import Part
from ..parts import write_parts
from ..source import Source
from .containers import unreadable
from .delimited import frames_of
from .heading import SAMPLE_ROWS, Heading, filled, find_heading


def split_workbook(
    path: Path, name: str, format: str, source: Source, vet: Vet, folder: Path, warnings: list[str]
) -> tuple[Heading, tuple[Part, ...]]:
    """The heading, and parts of text columns named by position."""

    def split(cells: Iterable[Iterable[Any]]) -> tuple[Heading, tuple[Part, ...]]:
        rows = ([_spell(cell, source.decimal or ".") for cell in row] for row in cells)
        head = list(islice(rows, SAMPLE_ROWS + (source.header_row or 0)))
        width = max(map(len, head), default=0)
        heading = find_heading(list(_even(head, width, name)), source.header_row, name, warnings)
        vet(filled(heading.names))
        body = islice(_even(chain(head, rows), width, name), heading.row + 1, None)
        return heading, write_parts(frames_of(body, width), folder, "cells")

    if format == "xls":
        from .old_workbook import xls_rows

        return split(xls_rows(path, name, source.sheet, warnings))
    try:
        with path.open("rb") as file, catch_warnings():
            simplefilter("ignore", UserWarning)  # about styles and extensions, which are of no use here
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"] or book.worksheets
            sizes = {} if source.sheet else {sheet.title: _size(sheet) for sheet in visible}
            sheet = book[choose_sheet(book.sheetnames, sizes, source.sheet, name, warnings)]
            sheet.reset_dimensions()
            return split(_saved_rows(sheet, path, name))
    except (zipfile.BadZipFile, ParseError, KeyError) as error:
        raise unreadable(name, error) from error


def choose_sheet(titles: list[str], sizes: Mapping[str, int], title: str | None, name: str, warnings: list[str]) -> str:
    """The sheet that was asked for, else the fullest of the visible ones, whose `sizes` are given."""
    if title is not None:
        if title not in titles:
            raise InputError(f"{name} has no sheet {title!r}. {nearest(title, titles)}")
        return title
    if not sizes:
        raise unreadable(name, "it has no sheet")
    title = max(sizes, key=lambda each: sizes[each])
    if len(sizes) > 1:
        warnings.append(f"{name} has {len(sizes)} sheets, and only {title!r} was read. input.sheet chooses one.")
    return title


def _size(sheet: Any) -> int:
    """The filled cells of its first rows. The size that a sheet states may be wrong, and would cut rows off."""
    sheet.reset_dimensions()
    return sum(cell is not None for row in islice(sheet.values, SAMPLE_ROWS) for cell in row)


def _saved_rows(sheet: Any, path: Path, name: str) -> Iterator[Any]:
    """A formula without a saved result reads like a formatted blank. A second reader tells them apart, if need be."""
    with closing(_written_rows(path, sheet.title)) as written:
        for number, row in enumerate(sheet.iter_rows()):
            blanks = [
                k
                for k, cell in enumerate(row)
                if cell is not EMPTY_CELL and cell.value is None and cell.data_type == "n"
            ]
            twins = next(cells for at, cells in written if at == number) if blanks else ()
            if lost := [twins[k] for k in blanks if twins[k].data_type == "f"]:
                raise InputError(
                    f"{name}, cell {lost[0].coordinate} is a formula with no saved result, and would count as missing. "
                    "Open the workbook in a spreadsheet program and save it again."
                )
            yield row


def _written_rows(path: Path, title: str) -> Generator[tuple[int, Any], None, None]:
    with path.open("rb") as file:
        sheet = openpyxl.load_workbook(file, read_only=True)[title]
        sheet.reset_dimensions()
        yield from enumerate(sheet.iter_rows())


def _spell(cell: Any, decimal: str) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime):
        return value.date().isoformat() if value.time() == time() else value.isoformat(" ")
    if isinstance(value, float) and not (value.is_integer() and abs(value) < 1e15):
        return repr(value).replace(".", decimal)
    if type(value) in (int, float):
        # The format 000 is how a spreadsheet shows 007.
        return str(int(value)).zfill(len(cell.number_format) if re.fullmatch("0+", cell.number_format) else 0)
    return str(value)


def _even(rows: Iterable[list[str]], width: int, name: str) -> Iterator[list[str]]:
    for number, row in enumerate(rows, 1):
        if filled(row[width:]):
            raise InputError(
                f"{name}, row {number:,} has a cell to the right of the table. Name its column or clear it."
            )
        yield (row + [""] * width)[:width]
