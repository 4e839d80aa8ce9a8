"""How often each value occurs, in bounded memory. Codes lie at a column's ends, so only the ends are kept."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar

import numpy as np
import polars as pl

from ..data.entries import is_text

END = 128
TEXTS = 1024
FIRST_BYTES = 1 << 22  # of a column with more texts than that, among which the commonest are found

T = TypeVar("T")


class OverBatches(Protocol):
    def __call__(self, work: Callable[[pl.DataFrame], T], columns: list[str], /) -> Iterable[T]:
        """The outcome for each batch of a table's rows, in order. A batch has at least those columns."""


@dataclass
class ValueCounts:
    counts: dict[Any, int] = field(default_factory=dict)  # in ascending order
    complete: bool = True  # if not, it has the END lowest and highest numbers, or some of the commonest texts
    total: int = 0  # cells that are not blank


Census = dict[str, ValueCounts]


def plain(value: Any) -> Any:
    """7.0 as 7, the way a user would write it."""
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value


def take_census(frames: Iterable[pl.DataFrame]) -> Census:
    census: Census = {}
    for frame in frames:
        for name, column in ((each.name, each.alias("")) for each in frame):
            tally = census.setdefault(name, ValueCounts())
            if is_text(column.dtype):
                _add_texts(tally, _texts(column))
            elif column.dtype.is_numeric() or column.dtype == pl.Boolean:
                _add_numbers(
                    tally, column.cast(pl.Float64) if column.dtype in (pl.Decimal, pl.Int128, pl.UInt128) else column
                )
    return {
        name: replace(tally, counts={plain(value): count for value, count in sorted(tally.counts.items())})
        for name, tally in census.items()
    }


def add_census(census: Census, later: Census) -> None:
    """The same however the rows were cut, but for the counts of a column of many texts: see `first_texts`."""
    for name, own in later.items():
        tally = census.setdefault(name, ValueCounts())
        tally.total += own.total
        if not own.counts:
            continue
        texts = isinstance(next(iter(own.counts)), str)
        if tally.complete or not texts:
            _add(tally, list(own.counts), list(own.counts.values()))
            ordered = sorted(tally.counts.items())
            tally.complete &= own.complete and len(ordered) <= (TEXTS if texts else 2 * END)
            tally.counts = dict(ordered if texts or len(ordered) <= 2 * END else ordered[:END] + ordered[-END:])


def first_texts(columns: Iterable[pl.Series]) -> dict[str, int]:
    """The counts of the commonest texts at the head of a column, however it was cut into batches."""
    held, size = [], 0
    for texts in map(_texts, columns):
        sizes = texts.str.len_bytes().cast(pl.Int64) + 8
        held.append(texts.filter(size + sizes.cum_sum() - sizes < FIRST_BYTES))
        if (size := size + int(sizes.sum())) >= FIRST_BYTES:
            break
    counts = pl.concat(held).alias("value").value_counts()
    return dict(sorted(counts.top_k(TEXTS, by=["count", "value"]).iter_rows()))


def _texts(column: pl.Series) -> pl.Series:
    texts = column.drop_nulls().cast(pl.String)
    return texts.filter(texts != "")


def _add_numbers(tally: ValueCounts, column: pl.Series) -> None:
    values, counts = np.unique(column.drop_nulls().drop_nans().to_numpy(), return_counts=True)
    tally.total += int(counts.sum())
    if len(values) > 2 * END:
        values, counts, tally.complete = np.delete(values, np.s_[END:-END]), np.delete(counts, np.s_[END:-END]), False
    _add(tally, values.tolist(), counts.tolist())
    if len(tally.counts) > 2 * END:
        ordered = sorted(tally.counts.items())
        tally.counts, tally.complete = dict(ordered[:END] + ordered[-END:]), False


def _add_texts(tally: ValueCounts, column: pl.Series) -> None:
    tally.total += len(column)
    if tally.complete:
        counts = column.alias("value").value_counts()
        tally.complete = counts.height <= TEXTS
        _add(tally, *(each.to_list() for each in counts.top_k(TEXTS, by=["count", "value"])))
        tally.complete &= len(tally.counts) <= TEXTS


def _add(tally: ValueCounts, values: list[Any], counts: list[int]) -> None:
    for value, count in zip(values, counts, strict=True):
        tally.counts[value] = tally.counts.get(value, 0) + count
