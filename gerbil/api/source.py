"""A result in memory as the source of an analysis."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from typing import Any

import polars as pl

from ..analysis.source import Scratch, keep_in_memory
from ..table.model import Model

BATCH = 2**16  # rows


class InMemory:
    memory = 4 * 10**9  # sizes the batches, and bounds the covariance matrices

    def __init__(
        self, model: Model, imputations: int, decode: Callable[[int], tuple[pl.DataFrame, pl.DataFrame]]
    ) -> None:
        """`decode` gives an imputation and its flags."""
        self.model, self.imputations, self._decode = model, imputations, lru_cache(1)(decode)

    @property
    def schema(self) -> pl.Schema:
        return self._decode(1)[0].schema

    def values(self, k: int, columns: Collection[str]) -> Iterator[pl.DataFrame]:
        return _batches(self._decode(k)[0], columns)

    def flags(self, k: int, columns: Collection[str]) -> Iterator[pl.DataFrame]:
        return _batches(self._decode(k)[1], columns)

    def special_values(self, column: str) -> Sequence[Any]:
        return ()

    def scratch(self) -> AbstractContextManager[Scratch]:
        return nullcontext(keep_in_memory)


def _batches(frame: pl.DataFrame, columns: Collection[str]) -> Iterator[pl.DataFrame]:
    return pl.DataFrame([column for column in frame if column.name in columns]).iter_slices(BATCH)
