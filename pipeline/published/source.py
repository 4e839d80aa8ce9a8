"""A published run as the source of an analysis: parts are read one at a time, and scratch frames go to disk."""

import io
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import polars as pl
from polars.io.plugins import register_io_source

from gerbil.analysis.source import Scratch, Stored
from gerbil.data.entries import holds, overlay
from gerbil.table.chunking import ROW
from gerbil.table.model import Model

from ..reading.codebook import Metadata

if TYPE_CHECKING:
    from .runs import Run


@dataclass(frozen=True, eq=False)
class Published:
    run: "Run"

    @property
    def model(self) -> Model:
        return self.run.model

    @property
    def imputations(self) -> int:
        return self.run.imputations

    @property
    def memory(self) -> int:
        return self.run.memory

    @cached_property
    def schema(self) -> pl.Schema:
        return _schema(self.run, self.run.part_files("imputation-1", long=True)[0])

    def values(self, k: int, columns: Collection[str]) -> Iterator[pl.DataFrame]:
        return self._parts(f"imputation-{k}", columns)

    def flags(self, k: int, columns: Collection[str]) -> Iterator[pl.DataFrame]:
        return self._parts(f"flags-{k}", columns)

    def special_values(self, column: str) -> Sequence[Any]:
        return list(self.run.codebook.long_items.get(column, Metadata()).special)

    @contextmanager
    def scratch(self) -> Iterator[Scratch]:
        with TemporaryDirectory(prefix="gerbil-pool-") as folder:
            files = (Path(folder, f"{number}.arrow") for number in count())

            def put_aside(frame: pl.DataFrame) -> Stored:
                file = next(files)
                frame.write_ipc(file, compression="lz4")
                return lambda: pl.read_ipc(file.read_bytes())

            yield put_aside

    def _parts(self, table: str, columns: Collection[str]) -> Iterator[pl.DataFrame]:
        return (_read(self.run, file, self.schema, columns) for file in self.run.part_files(table, long=True))


def scan(run: "Run", table: str, long: bool = False) -> pl.LazyFrame:
    """A table in the input's layout, or `long`, on any storage, with each part checked as it is read.

    The stand-ins for special missing values become null, since they would pass for huge negative numbers.
    """
    files = run.part_files(table, long)
    schema = _schema(run, files[0])
    items = run.codebook.long_items if long else run.codebook.items
    special = {name: list(item.special) for name, item in items.items() if item.special}

    def parts(
        wanted: list[str] | None, predicate: pl.Expr | None, rows: int | None, _: int | None
    ) -> Iterator[pl.DataFrame]:
        for file in files:
            part = _read(run, file, schema, set(wanted or schema))
            part = pl.DataFrame({each.name: _blanked(each.alias(""), special.get(each.name, [])) for each in part})
            if rows is not None:
                part, rows = part.head(rows), max(rows - part.height, 0)
            part = part if predicate is None else part.filter(predicate)
            yield part if wanted is None else pl.DataFrame([part.get_column(name) for name in wanted])
            if rows == 0:
                return

    return register_io_source(parts, schema=schema)


def numbered(frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """A table's parts, each with its ROW column."""
    first = 0
    for frame in frames:
        yield frame.hstack([pl.int_range(first, first := first + frame.height, eager=True).alias(ROW)])


def _blanked(values: pl.Series, codes: Sequence[Any]) -> pl.Series:
    return overlay(values, holds(values, codes), pl.Series([None])) if codes else values


def _schema(run: "Run", file: str) -> pl.Schema:
    return pl.Schema(pl.read_parquet_schema(io.BytesIO(run.read(file))))


def _read(run: "Run", file: str, schema: pl.Schema, columns: Collection[str]) -> pl.DataFrame:
    # By position, since Polars takes some names for patterns.
    return pl.read_parquet(run.read(file), columns=[at for at, name in enumerate(schema) if name in columns])
