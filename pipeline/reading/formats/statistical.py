"""Stata, SPSS and SAS files, with their labels and their kinds of missing value."""

import shutil
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl
import pyreadstat

from gerbil.discovery.census import plain
from gerbil.errors import InputError
from gerbil.spec.survey import Value

from ..codebook import STAND_INS, Metadata
from ..limits import Vet
from ..parts import FileTable, batches, column_batches, count_rows, write_parts
from .containers import unreadable
from .dates import clock_type, to_clock, without_codes
from .records import read_records
from .transport import Batch

READERS: dict[str, Callable[..., Any]] = {
    "dta": partial(pyreadstat.read_dta, user_missing=True),
    "sav": partial(pyreadstat.read_sav, user_missing=True),
    "sas7bdat": partial(pyreadstat.read_sas7bdat, user_missing=True),
    "xpt": pyreadstat.read_xport,
}
FAILURES = (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, RuntimeError, pl.exceptions.ComputeError)


def read_statistical(
    path: Path, name: str, format: str, encoding: str | None, catalog: Path | None, vet: Vet, folder: Path
) -> FileTable:
    path = with_suffix(path, format, folder)
    read = partial(READERS[format], str(path), encoding=encoding, output_format="dict")
    marks: dict[str, set[str]] = {}
    try:
        _, meta = read(metadataonly=True)
        vet(meta.column_names)
        formats = _catalog(catalog, encoding) if catalog and format in ("sas7bdat", "xpt") else {}
        suggested, rows = read_records(path, name, format, read, meta, encoding)
        parts = write_parts((_merge(batch, marks) for batch in rows), folder, "typed")
    except UnicodeDecodeError as error:
        raise InputError(f"{name} holds text that is not UTF-8. Set input.encoding, for example to cp1252.") from error
    except FAILURES as error:
        if "encoding" in str(error) or "byte sequence" in str(error):
            raise InputError(f"{name}: {error}. Set input.encoding, for example to cp1252.") from error
        raise unreadable(name, error) from error
    if format in ("dta", "sav") and (meta.number_rows or 0) > count_rows(parts):
        raise unreadable(name, f"it announces {meta.number_rows:,} rows but holds {count_rows(parts):,}")
    if not parts:
        raise InputError(f"{name} has no rows. Export it again, or take it out of input.path.")
    items = {column: describe_column(column, meta, formats, marks.get(column, set())) for column in meta.column_names}
    sheet = FileTable(name, format, parts, items, label=meta.file_label)
    return _settle_types(sheet, suggested, marks, folder)


def with_suffix(path: Path, format: str, folder: Path) -> Path:
    """polars-readstat goes by the name."""
    if path.suffix.lower() in (f".{format}", f".z{format}"):
        return path
    folder.mkdir(parents=True, exist_ok=True)
    return Path(shutil.copyfile(path, folder / f"renamed.{format}"))


def _merge(batch: Batch, marks: dict[str, set[str]]) -> pl.DataFrame:
    """Put each special or user-missing value back in its cell, as a code. `marks` gathers those that occur."""
    columns = []
    for values, why in batch:
        if why is not None and why.null_count() < len(why):
            found = why.drop_nulls().unique().to_list()
            marks.setdefault(values.name, set()).update(map(str.lower, found))
            if values.dtype == pl.String:
                values = values.zip_with(why.is_null(), why)
            elif values.dtype.is_numeric():
                codes = {mark: float(STAND_INS.get(mark.lower(), mark)) for mark in found}
                values = values.cast(_roomy(values.dtype))
                filler = why.replace_strict(codes, default=None, return_dtype=pl.Float64).cast(values.dtype)
                values = values.zip_with(why.is_null(), filler)
        if values.dtype == pl.String:
            values = values.set((values.str.strip_chars() == "").fill_null(False), None)
        columns.append(values)
    return pl.DataFrame(columns)


def _roomy(dtype: pl.DataType) -> pl.DataType:
    return pl.Int32() if dtype.is_integer() else pl.Float64()


def _settle_types(sheet: FileTable, suggested: pl.Schema, marks: dict[str, set[str]], folder: Path) -> FileTable:
    """Turn numbers into dates, and widen a column in all parts if a stand-in widened it in one."""
    wide = {name: _roomy(suggested[name]) for name in marks if suggested[name].is_numeric()}
    wide = {name: dtype for name, dtype in wide.items() if dtype != suggested[name]}
    clocks, items, warnings = {}, dict(sheet.items), []
    for name in (name for name, dtype in suggested.items() if dtype.is_temporal()):
        item = items[name]
        values = (without_codes(part, item) for part in column_batches(sheet.parts, name))
        ends = [end for part in values for end in (part.min(), part.max()) if isinstance(end, float)] or [0]
        if dtype := clock_type(suggested[name], sheet.format, item, min(ends), max(ends)):
            clocks[name], items[name] = dtype, replace(item, special={}, user_missing=(), value_labels={})
            if name in marks or item.user_missing:
                warnings.append(f"Column {name!r} holds dates or times, so its missing-value codes became blanks.")

    def settle(values: pl.Series) -> pl.Series:
        if values.name in clocks:
            return to_clock(without_codes(values, sheet.items[values.name]), clocks[values.name], sheet.format)
        return values.cast(wide[values.name]) if values.name in wide else values

    if not clocks and not wide:
        return sheet
    parts = write_parts((pl.DataFrame(list(map(settle, part))) for part in batches(sheet.parts)), folder, "settled")
    return replace(sheet, parts=parts, items=items, warnings=tuple(warnings))


def _catalog(path: Path, encoding: str | None) -> dict[str, dict[Any, str]]:
    try:
        _, meta = pyreadstat.read_sas7bcat(str(path), encoding=encoding, output_format="dict")
    except FAILURES as error:
        raise unreadable(path.name, error) from error
    return {_format_name(name): labels for name, labels in meta.value_labels.items()}


def _format_name(format: str) -> str:
    return format.upper().rstrip("0123456789.")


def describe_column(column: str, meta: Any, formats: dict[str, dict[Any, str]], marks: set[str]) -> Metadata:
    format = meta.original_variable_types.get(column)
    is_text = meta.readstat_variable_types[column] == "string"

    def code(value: Any) -> Value | None:
        if is_text or not isinstance(value, str):
            # JSON has no infinity.
            return value if is_text else plain(max(-sys.float_info.max, min(value, sys.float_info.max)))
        return STAND_INS.get(f".{value.lower()}")

    labels = meta.variable_value_labels.get(column) or formats.get(_format_name(format or ""), {})
    value_labels = {
        key: label for value, label in labels.items() if value == value and (key := code(value)) is not None
    }
    measure = meta.variable_measure.get(column)
    return Metadata(
        label=meta.column_names_to_labels.get(column) or None,
        value_labels=value_labels,
        measure=measure if measure != "unknown" else None,
        format=format,
        special={} if is_text else {n: tag for tag, n in STAND_INS.items() if tag in marks or n in value_labels},
        user_missing=tuple((code(each["lo"]), code(each["hi"])) for each in meta.missing_ranges.get(column, ())),  # type: ignore[misc]
    )
