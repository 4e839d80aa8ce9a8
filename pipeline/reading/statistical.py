"""Stata, SPSS and SAS files. pyreadstat reads what they say about themselves, polars-readstat streams their rows."""

import shutil
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl
import pyreadstat
from polars_readstat import ScanReadstat, scan_readstat

from gerbil.errors import InputError
from gerbil.survey import Value

from .codebook import STAND_INS, Item
from .containers import unreadable
from .drift import plain
from .parts import Sheet, batch_rows, batches, count_rows, write_parts
from .transport import Batch, transport_batches

READERS: dict[str, Callable[..., Any]] = {
    "dta": partial(pyreadstat.read_dta, user_missing=True),
    "sav": partial(pyreadstat.read_sav, user_missing=True),
    "sas7bdat": partial(pyreadstat.read_sas7bdat, user_missing=True),
    "xpt": pyreadstat.read_xport,
}
MARK = "\x1fmissing"
FAILURES = (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, RuntimeError, pl.exceptions.ComputeError)


def read_statistical(
    path: Path, name: str, format: str, encoding: str | None, catalog: Path | None, folder: Path
) -> Sheet:
    path = _with_suffix(path, format, folder)
    read = partial(READERS[format], str(path), encoding=encoding, output_format="dict")
    marks: dict[str, set[str]] = {}
    try:
        _, meta = read(metadataonly=True)
        formats = _catalog(catalog, encoding) if catalog and format in ("sas7bdat", "xpt") else {}
        rows = _batches(path, name, format, read, meta, encoding)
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
    items = {column: _item(column, meta, formats, marks.get(column, set())) for column in meta.column_names}
    sheet = Sheet(name, format, parts, items, label=meta.file_label)
    return _settle_types(sheet, meta, marks, folder)


def _with_suffix(path: Path, format: str, folder: Path) -> Path:
    """polars-readstat goes by the name."""
    if path.suffix.lower() in (f".{format}", f".z{format}"):
        return path
    folder.mkdir(parents=True, exist_ok=True)
    return Path(shutil.copyfile(path, folder / f"renamed.{format}"))


def _batches(path: Path, name: str, format: str, read: Callable, meta: Any, encoding: str | None) -> Iterator[Batch]:
    reader = ScanReadstat(str(path))
    layout, schema = reader.metadata, pl.Schema(reader.schema)
    if format == "xpt":
        return transport_batches(path, name, meta, schema, encoding)
    if (
        format == "sas7bdat"
        and path.stat().st_size < layout["header_length"] + layout["page_count"] * layout["page_size"]
    ):
        raise unreadable(name, "some of its pages are missing")
    # polars-readstat takes no encoding, and loses accented letters in Stata's formats before 118.
    has_text = pl.String in schema.dtypes()
    if has_text and (encoding or (format == "dta" and layout["version"] < 118)):
        return _slices(read, meta, schema)
    return _stream(path, meta.column_names, schema.names())


def _stream(path: Path, names: list[str], own_names: list[str]) -> Iterator[Batch]:
    step = batch_rows(2 * len(names))
    marked = {"columns": "all", "suffix": MARK, "use_value_labels": False}
    rows = scan_readstat(path, threads=1, preserve_order=True, batch_size=step, informative_nulls=marked)
    for frame in rows.collect_batches(chunk_size=step):
        yield [
            (frame.get_column(own).alias(name), frame.get_column(own + MARK, default=None))
            for name, own in zip(names, own_names, strict=True)
        ]


def _slices(read: Callable, meta: Any, schema: pl.Schema) -> Iterator[Batch]:
    step, done = batch_rows(4 * len(schema)), 0
    while meta.number_rows is None or done < meta.number_rows:
        columns, _ = read(row_offset=done, row_limit=step)
        if not any(columns.values()):
            return
        done += step
        yield [_untag(*column, dtype) for column, dtype in zip(columns.items(), schema.dtypes(), strict=True)]


def _untag(name: str, cells: list[Any], dtype: pl.DataType) -> tuple[pl.Series, pl.Series | None]:
    if dtype == pl.String:
        return pl.Series(name, cells, pl.String), None
    tags = pl.Series([f".{cell}" if isinstance(cell, str) else None for cell in cells], dtype=pl.String)
    return pl.Series(name, [None if isinstance(cell, str) else cell for cell in cells], dtype), tags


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


def _settle_types(sheet: Sheet, meta: Any, marks: dict[str, set[str]], folder: Path) -> Sheet:
    """Widen a column in all parts if a stand-in widened it in one."""
    schema = sheet.schema()
    wide = {name: _roomy(schema[name]) for name in marks if schema[name].is_numeric()}
    narrow = any(meta.readstat_variable_types[name] in ("int8", "int16", "float") for name in wide)
    if narrow and len(sheet.parts) > 1:
        sheet = replace(sheet, parts=write_parts((part.cast(wide) for part in batches(sheet.parts)), folder, "wide"))
    dated = [name for name in marks if schema[name].is_temporal()]
    warnings = (f"Column {name!r} holds dates or times, so its missing-value codes became blanks." for name in dated)
    items = {name: replace(item, special={}) if name in dated else item for name, item in sheet.items.items()}
    return replace(sheet, items=items, warnings=tuple(warnings))


def _catalog(path: Path, encoding: str | None) -> dict[str, dict[Any, str]]:
    try:
        _, meta = pyreadstat.read_sas7bcat(str(path), encoding=encoding, output_format="dict")
    except FAILURES as error:
        raise unreadable(path.name, error) from error
    return {_format_name(name): labels for name, labels in meta.value_labels.items()}


def _format_name(format: str) -> str:
    return format.upper().rstrip("0123456789.")


def _item(column: str, meta: Any, formats: dict[str, dict[Any, str]], marks: set[str]) -> Item:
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
    return Item(
        label=meta.column_names_to_labels.get(column) or None,
        value_labels=value_labels,
        measure=measure if measure != "unknown" else None,
        format=format,
        special={} if is_text else {n: tag for tag, n in STAND_INS.items() if tag in marks or n in value_labels},
        user_missing=tuple((code(each["lo"]), code(each["hi"])) for each in meta.missing_ranges.get(column, ())),  # type: ignore[misc]
    )
