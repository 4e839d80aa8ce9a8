"""How often each answer was given: exact for few distinct values, else a fine grid that can be merged."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

EXACT = 4096  # distinct values that are counted exactly
BINS = 2000
HEAP = 1000  # a value that holds one answer in this many keeps a bin to itself


@dataclass(frozen=True, eq=False)
class Tally:
    """Each bin is represented by a value that was observed. Text beyond EXACT distinct values is cut off."""

    values: NDArray[Any]  # increasing
    counts: NDArray[np.int64]
    own: NDArray[np.int64]  # answers known to equal the bin's value
    offsets: NDArray[np.float64]  # the sum of the bin's answers' distances from its value
    exact: bool = True

    @property
    def total(self) -> int:
        return int(self.counts.sum())


def count(answers: pl.Series, mass: float | None = None) -> Tally:
    if answers.dtype == pl.String:
        table = answers.alias("value").value_counts().sort("value")
        values, counts = table["value"].head(EXACT + 1).to_numpy(), table["count"].head(EXACT + 1).to_numpy()
    else:
        numbers = answers.to_numpy()
        values, counts = np.unique(numbers + 0 if answers.dtype.is_float() else numbers, return_counts=True)  # no -0.0
    counts = counts.astype(np.int64)
    return _shrink(Tally(values, counts, counts, np.zeros(len(values))), mass)


def add(first: Tally, second: Tally, mass: float | None = None) -> Tally:
    if not len(first.values) or not len(second.values):
        return first if len(first.values) else second
    exact = first.exact and second.exact
    if first.values.dtype == object:
        if not exact:
            return second if first.exact else first
        both = Counter(dict(zip(first.values, first.counts, strict=True)))
        both.update(dict(zip(second.values, second.counts, strict=True)))
        counts = np.array([both[value] for value in sorted(both)])
        return _shrink(Tally(np.array(sorted(both), object), counts, counts, np.zeros(len(both))), mass)
    values = np.concatenate([first.values, second.values])
    order = np.argsort(values, kind="stable")
    values = values[order]
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    counts, own, offsets = (
        np.add.reduceat(np.concatenate(pair)[order], starts)
        for pair in ((first.counts, second.counts), (first.own, second.own), (first.offsets, second.offsets))
    )
    return _shrink(Tally(values[starts], counts, own, offsets, exact), mass)


def _shrink(tally: Tally, mass: float | None) -> Tally:
    """Join neighbours by rank, so that scale does not matter, and finely in the tails, where values lie far apart."""
    values, counts = tally.values, tally.counts
    if len(values) <= EXACT:
        return tally
    if values.dtype == object:
        return Tally(values[:EXACT], counts[:EXACT], counts[:EXACT], np.zeros(EXACT), exact=False)
    total = tally.total
    shares = (np.cumsum(counts) - counts / 2) / total
    edges = np.linspace(-1, 1, BINS // 2) * ndtri(1 - 0.5 / total)
    alone = (tally.own * HEAP >= total) | (values == 0) | (values == (0 if mass is None else mass))
    alone[[0, -1]] = True
    opens = alone | np.roll(alone, 1)
    opens[np.searchsorted(shares, np.linspace(0, 1, BINS // 2)).clip(max=len(values) - 1)] = True
    opens[np.searchsorted(shares, ndtr(edges)).clip(max=len(values) - 1)] = True
    starts, bin_of = np.flatnonzero(opens), np.cumsum(opens) - 1
    above = values.astype(np.float64) - values[starts].astype(np.float64)[bin_of]
    sizes = np.add.reduceat(counts, starts)
    means = np.add.reduceat(above * counts + tally.offsets, starts) / sizes
    distance = np.nan_to_num(np.abs(above - means[bin_of]))
    closest = np.flatnonzero(distance == np.minimum.reduceat(distance, starts)[bin_of])
    chosen = closest[np.r_[True, np.diff(bin_of[closest]) > 0]]
    return Tally(values[chosen], sizes, tally.own[chosen], (means - above[chosen]) * sizes, exact=False)
