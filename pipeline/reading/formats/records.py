"""The rows of Stata, SPSS and SAS files, with dates and times still as numbers.

polars-readstat streams most columns, in linear time. pyreadstat, which must start a compressed file over for each
slice, reads only the few that the former gets wrong: dates and times, and text in a legacy encoding.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import count
from pathlib import Path
from typing import Any

import polars as pl
from polars_readstat import ScanReadstat, scan_readstat

from ..parts import batch_rows
from .containers import unreadable
from .transport import Batch, transport_batches

MARK = "\x1fmissing"
STREAMED_ENCODINGS = ("UTF-8", "WINDOWS-1252", "ISO-8859-1", "US-ASCII")


def read_records(
    path: Path, name: str, format: str, read: Callable, meta: Any, encoding: str | None
) -> tuple[pl.Schema, Iterator[Batch]]:
    """The types that the columns' formats suggest, and the rows. `read` is pyreadstat's reader for this file."""
    reader = ScanReadstat(str(path))
    header, own_names = reader.metadata, dict(zip(meta.column_names, reader.schema, strict=True))
    schema = pl.Schema({column: reader.schema[own] for column, own in own_names.items()})
    if format == "xpt":
        return schema, transport_batches(path, name, meta, schema, encoding)
    if (
        format == "sas7bdat"
        and path.stat().st_size < header["header_length"] + header["page_count"] * header["page_size"]
    ):
        raise unreadable(name, "some of its pages are missing")
    legacy = header["version"] < 118 if format == "dta" else str(meta.file_encoding).upper() not in STREAMED_ENCODINGS
    careful = {
        column: pl.String() if dtype == pl.String else pl.Float64()
        for column, dtype in schema.items()
        if dtype.is_temporal() or (dtype == pl.String and (encoding or legacy))
    }
    if streamed := [column for column, dtype in schema.items() if dtype == pl.String and column not in careful]:
        # Only pyreadstat objects to text that is not in the encoding which the file names.
        read(usecols=streamed, row_limit=batch_rows(8 * len(streamed)))
    return schema, _stream(path, name, own_names, _slices(read, careful) if careful else None)


def _stream(
    path: Path, name: str, own_names: Mapping[str, str], slices: Iterator[pl.DataFrame] | None
) -> Iterator[Batch]:
    step = batch_rows(2 * len(own_names))
    marked = {"columns": "all", "suffix": MARK, "use_value_labels": False}
    rows = scan_readstat(path, threads=1, preserve_order=True, batch_size=step, informative_nulls=marked)
    waiting = pl.DataFrame()
    for frame in rows.collect_batches(chunk_size=step):
        while slices and waiting.height < frame.height:
            if not (more := next(slices)).height:
                raise unreadable(name, "its rows cannot be counted")
            waiting = waiting.vstack(more)
        careful, waiting = waiting.head(frame.height), waiting.slice(frame.height)
        sources = ((careful, column) if column in careful else (frame, own) for column, own in own_names.items())
        yield [
            (source.get_column(own).alias(column), source.get_column(own + MARK, default=None))
            for column, (source, own) in zip(own_names, sources, strict=True)
        ]


def _slices(read: Callable, schema: Mapping[str, pl.DataType]) -> Iterator[pl.DataFrame]:
    step = batch_rows(2 * len(schema))
    for done in count(0, step):
        columns, _ = read(usecols=list(schema), row_offset=done, row_limit=step, disable_datetime_conversion=True)
        yield pl.DataFrame([part for name, dtype in schema.items() for part in _untag(name, columns[name], dtype)])


def _untag(name: str, cells: list[Any], dtype: pl.DataType) -> list[pl.Series]:
    if dtype == pl.String:
        return [pl.Series(name, cells, dtype)]
    tags = pl.Series(name + MARK, [f".{cell}" if isinstance(cell, str) else None for cell in cells], pl.String)
    return [pl.Series(name, [None if isinstance(cell, str) else cell for cell in cells], dtype), tags]
