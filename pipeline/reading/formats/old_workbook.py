"""The cells of an Excel .xls sheet. The format holds at most 65,536 rows of 256 cells."""

import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import xlrd

from gerbil.errors import InputError

from ..limits import require_room
from .heading import SAMPLE_ROWS
from .workbook import choose_sheet

BYTES_HELD = 8  # for each byte of the file


class Cell(NamedTuple):
    value: Any
    number_format: str


def xls_rows(path: Path, name: str, title: str | None, warnings: list[str]) -> Iterator[list[Cell]]:
    require_room(name, BYTES_HELD * path.stat().st_size)
    try:
        book = xlrd.open_workbook(str(path), logfile=io.StringIO(), formatting_info=True, use_mmap=False)
    except (xlrd.XLRDError, xlrd.compdoc.CompDocError, struct.error, AssertionError, IndexError) as error:
        raise InputError(
            f"{name} is an encrypted or damaged workbook, or another Office file. Save it as .xlsx without a password."
        ) from error
    visible = [sheet for sheet in book.sheets() if not sheet.visibility] or book.sheets()
    sizes = {
        sheet.name: sum(value != "" for row in range(min(sheet.nrows, SAMPLE_ROWS)) for value in sheet.row_values(row))
        for sheet in visible
    }
    sheet = book.sheet_by_name(choose_sheet(book.sheet_names(), sizes, title, name, warnings))
    formats = [book.format_map[style.format_key].format_str or "" for style in book.xf_list]
    return ([Cell(_value(cell, book.datemode), formats[cell.xf_index]) for cell in row] for row in sheet.get_rows())


def _value(cell: Any, datemode: int) -> Any:
    if cell.ctype == xlrd.XL_CELL_DATE:
        moment = xlrd.xldate_as_datetime(cell.value, datemode)
        return moment.time() if 0 <= cell.value < 1 else moment
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code[cell.value]
    return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value
