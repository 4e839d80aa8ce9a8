"""Published runs, for their readers."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl

from gerbil.analysis.calling import Poolable
from gerbil.errors import InputError
from gerbil.methods.interface import Arrays
from gerbil.table.model import Model, model_from_json

from ..reading import Codebook
from ..store.addresses import redact
from ..store.path import StoragePath
from .output import FORMAT, Output
from .source import Published, scan


class Run(Poolable):
    """A complete run. docs/operations.md lists its files and the keys of its `record`."""

    def __init__(self, folder: StoragePath, record: dict[str, Any]) -> None:
        self._folder, self.record = folder, record
        self.path = folder.url
        self.report = (folder / "report.html").url if "report.html" in record["files"] else None
        self.imputations: int = record["imputations"]
        self.memory: int = record["memory"]

    def read(self, file: str) -> bytes:
        """One of the run's files, checked against the record."""
        return (self._folder / file).read(crc=self.record["files"][file])

    @cached_property
    def model(self) -> Model:
        return model_from_json(self.read("model/model.json").decode())

    @cached_property
    def observed(self) -> Model:
        """The model of this run's own data. `model` is an earlier night's if that one's fit was used."""
        if "model/observed.json" not in self.record["files"]:
            return self.model
        return model_from_json(self.read("model/observed.json").decode())

    @cached_property
    def codebook(self) -> Codebook:
        return Codebook.from_json(self.read("model/codebook.json").decode())

    def parameters(self, k: int) -> Arrays:
        """The last parameters of the chain that gave imputation k."""
        from ..store.arrays import unpack

        return unpack(self.read(f"model/parameters-{k}.npz"))

    def scan(self, k: int) -> pl.LazyFrame:
        """Imputation k (0: the original data) in the input's layout and order, read only as far as a query needs."""
        return scan(self, self._name("imputation", k))

    def _imputations(self) -> Published:
        return Published(self)

    def _table(self, imputation: int) -> pl.DataFrame:
        return self.scan(imputation).collect()

    def batches(self, k: int) -> Iterator[pl.DataFrame]:
        """Imputation k (0: the original data) in the input's layout and order, in frames of bounded size."""
        return self._parts(self._name("imputation", k), long=False)

    def long_batches(self, k: int) -> Iterator[pl.DataFrame]:
        """The same with one row per respondent and wave. Batches of different k hold the same rows."""
        return self._parts(self._name("imputation", k), long=True)

    def flag_batches(self, k: int) -> Iterator[pl.DataFrame]:
        """The flags of imputation k, row for row beside `long_batches(k)`."""
        return self._parts(self._name("flags", k), long=True)

    def _name(self, kind: str, k: int) -> str:
        if k == 0 and kind == "imputation":
            return "original"
        if not 1 <= k <= self.imputations:
            raise InputError(f"There is no imputation {k}: this run has 1 to {self.imputations}.")
        return f"{kind}-{k}"

    def part_files(self, name: str, long: bool) -> list[str]:
        folder = f"long/{name}/" if long and self.codebook.layout == "wide" else f"{name}/"
        return sorted(file for file in self.record["files"] if file.startswith(folder))

    def _parts(self, name: str, long: bool) -> Iterator[pl.DataFrame]:
        return (pl.read_parquet(self.read(file)) for file in self.part_files(name, long))


def open_run(output: str | Path) -> Run:
    """The latest complete run under `output`. An older one is opened by its own folder, OUTPUT/runs/NAME."""
    folder = Output(output)
    name = folder.latest()
    if name is None and "/runs/" in folder.root.url:
        above, _, name = folder.root.url.rpartition("/runs/")
        folder = Output(above)
    return open_named(folder, name)


def open_named(folder: Output, name: str | None) -> Run:
    record, output = folder.record(name) if name else None, redact(folder.root.url)
    if name is None or record is None:
        raise InputError(
            f"There is no complete run under {output}. `gerbil run` makes one; `gerbil status` tells more."
        )
    if record.get("format") not in range(1, FORMAT + 1):
        raise InputError(f"The run under {output} was written in another version's format. Run the imputation again.")
    return Run(folder.runs / name, record)
