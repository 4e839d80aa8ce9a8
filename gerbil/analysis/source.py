"""What an analysis needs from a set of imputations, whether they are in memory or published."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

import polars as pl

from ..table.model import Model

Stored = Callable[[], pl.DataFrame]  # gives a frame back
Scratch = Callable[[pl.DataFrame], Stored]  # puts a frame aside for a later pass


class Imputations(Protocol):
    @property
    def model(self) -> Model: ...

    @property
    def imputations(self) -> int: ...

    @property
    def memory(self) -> int:
        """The budget, in bytes."""

    @property
    def schema(self) -> pl.Schema:
        """The columns of a completed long table."""

    def values(self, k: int, columns: Collection[str]) -> Iterator[pl.DataFrame]:
        """At least these columns of imputation k. Every call cuts the same rows into the same batches."""

    def flags(self, k: int, columns: Collection[str]) -> Iterator[pl.DataFrame]:
        """Their flags, in the same batches."""

    def special_values(self, column: str) -> Sequence[Any]:
        """Values that the input's file marks as no answers."""

    def scratch(self) -> AbstractContextManager[Scratch]:
        """Room for frames until the context ends."""


def keep_in_memory(frame: pl.DataFrame) -> Stored:
    return lambda: frame
