"""A published run as the source of an analysis: parts are read one at a time, and scratch frames go to disk."""

import io
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import polars as pl

from gerbil.analysis.source import Scratch, Stored
from gerbil.table.model import Model

from ...published.runs import Run
from ...reading.codebook import Metadata


@dataclass(frozen=True, eq=False)
class Published:
    run: Run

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
        return pl.Schema(pl.read_parquet_schema(io.BytesIO(self.run.read(self._files("imputation-1")[0]))))

    def batches(self, k: int, columns: Collection[str]) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
        for data, flags in zip(self._files(f"imputation-{k}"), self._files(f"flags-{k}"), strict=True):
            yield self._part(data, columns), self._part(flags, columns)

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

    def _files(self, table: str) -> list[str]:
        folder = f"long/{table}/" if self.run.codebook.layout == "wide" else f"{table}/"
        return sorted(file for file in self.run.record["files"] if file.startswith(folder))

    def _part(self, file: str, columns: Collection[str]) -> pl.DataFrame:
        # By position, since Polars takes some names for patterns.
        return pl.read_parquet(
            self.run.read(file), columns=[at for at, name in enumerate(self.schema) if name in columns]
        )
