"""Parquet and delimited text."""

import json
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from gerbil.data.entries import is_text
from gerbil.errors import InputError

from .dataset import Dataset, DatasetColumn, Notes, by_position, is_special, without_special

LABELS_VERSION = 1

# Text that already starts with apostrophes is guarded too, so that two distinct answers never become one.
_RUNS_AS_FORMULA = r"^'*(\s*[=+@-]|[\t\r])"
_HARMLESS = r"^([+-]+|[+-]([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?)$"


def write_parquet(dataset: Dataset, path: Path, notes: Notes) -> None:
    """Labels go into each field's metadata."""
    empty = pl.DataFrame(schema={str(at): column.dtype for at, column in enumerate(dataset.columns)}).to_arrow()
    fields = [
        field.with_name(column.name).with_metadata((field.metadata or {}) | _documentation(column))
        for field, column in zip(empty.schema, dataset.columns, strict=True)
    ]
    about = {"gerbil.labels": str(LABELS_VERSION)} | ({"label": dataset.label} if dataset.label else {})
    schema = pa.schema(fields, about)
    with pq.ParquetWriter(path, schema, compression="zstd") as writer:
        for frame in dataset.frames():
            for values, column in zip(frame, dataset.columns, strict=True):
                if column.item.special and is_special(values, column.item).any():
                    notes.add("Special missing values became nulls (.dta and .csv keep them apart) in", column.name)
            plain = by_position(map(without_special, frame, (column.item for column in dataset.columns)))
            writer.write_table(pa.Table.from_arrays(plain.to_arrow().columns, schema=schema))


def _documentation(column: DatasetColumn) -> dict[str, str]:
    item = column.item
    labels = [(item.special.get(value, value), label) for value, label in item.value_labels.items()]  # type: ignore[arg-type]
    # As text, because a range may be open-ended and JSON has no infinity.
    ranges = [(str(low), str(high)) for low, high in item.user_missing]
    entries = {
        "label": item.label,
        "measure": item.measure,
        "value_labels": labels and json.dumps(labels),
        "user_missing": ranges and json.dumps(ranges),
    }
    return {key: str(text) for key, text in entries.items() if text}


def write_text(dataset: Dataset, path: Path, notes: Notes, separator: str = ",") -> None:
    """UTF-8 with a header line."""
    for column in dataset.columns:
        if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object):
            raise InputError(f"Column {column.name!r} holds {column.dtype}, which text cannot. Export to .parquet.")
        if column.item.label or column.item.value_labels:
            notes.add("A text file holds no labels; .dta, .sav and .parquet do")
    header = by_position(_guarded(pl.Series([column.name]), column, notes) for column in dataset.columns)
    with path.open("wb") as file:
        header.write_csv(file, include_header=False, separator=separator)
        for frame in dataset.frames():
            cells = [_cells(values, column, notes) for values, column in zip(frame, dataset.columns, strict=True)]
            for values, column in zip(cells, dataset.columns, strict=True):
                if dataset.blank and values.dtype == pl.String and (values == dataset.blank).any():
                    notes.add(f"R will read the answer {dataset.blank!r} as missing (export to .dta) in", column.name)
            by_position(cells).write_csv(file, include_header=False, separator=separator, null_value=dataset.blank)


def _cells(values: pl.Series, column: DatasetColumn, notes: Notes) -> pl.Series:
    if column.dtype == pl.Duration:
        return values.dt.to_string("iso")
    if column.item.special and column.dtype.is_numeric():
        spelt = {float(stand_in): spelling for stand_in, spelling in column.item.special.items()}
        values = values.cast(pl.Float64).replace_strict(spelt, default=values.cast(pl.String), return_dtype=pl.String)
    return _guarded(values.cast(pl.String), column, notes) if is_text(values.dtype) else values


def _guarded(text: pl.Series, column: DatasetColumn, notes: Notes) -> pl.Series:
    risky = (text.str.contains(_RUNS_AS_FORMULA) & ~text.str.contains(_HARMLESS)).fill_null(False)
    if not risky.any():
        return text
    notes.add("An apostrophe was put before text that a spreadsheet would run as a formula, in", column.name)
    return ("'" + text).zip_with(risky, text)
