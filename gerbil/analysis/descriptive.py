"""Totals, means and quantiles of one outcome, in each group."""

from collections.abc import Callable, Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import special

from .regression import Doubles
from .rows import Sample, rows_by_group
from .variance import Estimates, ReplicatePasses, Variance

Values = Callable[[pl.DataFrame], Doubles]  # [row, term]

SIGN = np.uint64(1 << 63)
TIE = 1e-12  # of a group's weight: a cumulative weight that only rounding keeps from a share has reached it


class Totals:
    """T = sum of w y. A row's influence is w y."""

    def __init__(self, sample: Sample, values: Values, terms: int) -> None:
        self._values = values
        self._sums = np.zeros((len(sample.sizes), terms + 1))  # the last is that of the weights
        for frame in sample.used():
            self._add(self._sums[None], frame, frame["weight"].to_numpy()[:, None])
        self.estimate = self._from_sums(self._sums)

    def influence(self, frame: pl.DataFrame) -> Doubles:
        return frame["weight"].to_numpy()[:, None] * self._values(frame)

    def replicate(self, passes: ReplicatePasses, count: int) -> Doubles:
        sums = np.zeros((count, *self._sums.shape))
        for frame, weights in passes():
            self._add(sums, frame, weights)
        return self._from_sums(sums)

    def _add(self, sums: Doubles, frame: pl.DataFrame, weights: Doubles) -> None:
        values = np.column_stack([self._values(frame), np.ones(frame.height)])
        for group, rows in rows_by_group(frame):
            sums[:, group] += weights[rows].T @ values[rows]

    def _from_sums(self, sums: Doubles) -> Doubles:
        return sums[..., :-1]


class Means(Totals):
    """M = T / W, for W the sum of w. A row's influence is w (y - M) / W."""

    def influence(self, frame: pl.DataFrame) -> Doubles:
        group = frame["group"].to_numpy()
        shares = frame["weight"].to_numpy() / self._sums[group, -1]
        return shares[:, None] * (self._values(frame) - self.estimate[group])

    def _from_sums(self, sums: Doubles) -> Doubles:
        return sums[..., :-1] / np.where(sums[..., -1:] > 0, sums[..., -1:], np.nan)


def estimate_quantiles(sample: Sample, shares: Sequence[float], variance: Variance) -> Estimates:
    """Quantiles with Woodruff's errors.

    The 95% interval of the share at or below a quantile is mapped back through the distribution function, and its
    width divided by 2t. The quantiles take the correlations of those shares.
    """
    estimate = find_quantiles(sample, np.tile(shares, (len(sample.sizes), 1)))

    def at_or_below(frame: pl.DataFrame) -> Doubles:
        return (frame["y"].to_numpy()[:, None] <= estimate[frame["group"].to_numpy()]).astype(np.float64)

    below = variance(Means(sample, at_or_below, len(shares)), sample)
    errors = np.sqrt(below.covariance.diagonal()).reshape(estimate.shape)
    t = special.stdtrit(np.maximum(below.df, 1), 0.975)[:, None]
    limits = np.hstack([below.estimate - t * errors, below.estimate + t * errors])
    lower, upper = np.hsplit(find_quantiles(sample, limits.clip(0, 1)), 2)
    slopes = ((upper - lower) / (2 * t) / np.where(errors > 0, errors, 1)).ravel()
    notes = list(below.notes)
    if ((limits < 0) | (limits > 1)).any():
        notes.append("The interval of a quantile runs past the least or greatest value, so its error is too small.")
    if (upper == lower).any():
        notes.append("A quantile is the greatest value, or many rows tie at it, so its error is too small.")
    return below._replace(estimate=estimate, covariance=below.covariance * np.outer(slopes, slopes), notes=notes)


def find_quantiles(sample: Sample, shares: Doubles) -> Doubles:
    """[group, quantile]: the least y at which the group's weighted distribution function reaches each share.

    A radix selection, which is exact and never holds or sorts the rows: each pass settles the next few bits.
    """
    groups, count = shares.shape
    bits = 16 if groups <= 8 else 8
    prefixes, remaining, slack = np.zeros(shares.shape, np.uint64), shares, np.zeros(shares.shape)
    for settled in range(0, 64, bits):
        weights = np.zeros((count, groups << bits))
        for frame in sample.used():
            group, weight = frame["group"].to_numpy(), frame["weight"].to_numpy()
            keys = _ordered_bits(frame["y"].to_numpy()) >> (64 - settled - bits)
            bins = (group.astype(np.intp) << bits) + (keys & (2**bits - 1)).astype(np.intp)
            for at in range(count):
                inside = keys >> bits == prefixes[group, at]
                np.add.at(weights[at], bins[inside], weight[inside])
        weights = weights.reshape(count, groups, -1).swapaxes(0, 1)
        running = weights.cumsum(axis=2)
        if not settled:
            remaining, slack = shares * running[..., -1], TIE * running[..., -1]
        reached = (running >= np.minimum(remaining - slack, running[..., -1])[..., None]) & (weights > 0)
        digits = reached.argmax(axis=2)[..., None]
        remaining = remaining - np.take_along_axis(running - weights, digits, axis=2)[..., 0]
        prefixes = prefixes << bits | digits[..., 0].astype(np.uint64)
    return np.where(prefixes & SIGN, prefixes ^ SIGN, ~prefixes).view(np.float64)


def _ordered_bits(values: Doubles) -> NDArray[np.uint64]:
    """Whole numbers in the order of the floats."""
    bits = (values + 0.0).view(np.uint64)  # adding 0 turns -0 into 0
    return np.where(bits & SIGN, ~bits, bits | SIGN)
