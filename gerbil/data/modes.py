"""Separate modes of a continuous item: where its density falls to a deep valley between two peaks."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

Doubles = NDArray[np.float64]

BINS = 256
MOST_MODES = 4
DEEP = 0.5  # a valley over the lower of its peaks. Two equal normal laws have that 3.3 deviations apart.
BEYOND_CHANCE = 4.0  # standard errors between a valley and that peak
SMALLEST_SHARE, FEWEST_ANSWERS = 0.05, 100  # of a mode
HEAP = 0.2  # a value with more of a mode's answers makes it a heap, as rounding does


def find_valleys(values: Doubles, counts: NDArray[Any]) -> tuple[float, ...]:
    """The values that part the modes, in order. Positive answers are looked at by their logarithms too."""
    values, counts = values[counts > 0], counts[counts > 0]
    if counts.sum() < 2 * FEWEST_ANSWERS or len(values) < 2 / HEAP:
        return ()
    starts = _first_values(values, counts) or (_first_values(np.log(values), counts) if values[0] > 0 else [])
    return tuple(float(values[k - 1] / 2 + values[k] / 2) for k in starts)


def within_modes(mode: NDArray[np.intp], counts: NDArray[Any]) -> Doubles:
    """By code: the normal score of its rank within its mode."""
    weights = counts + 1e-9
    totals = np.bincount(mode, weights)
    below = np.cumsum(weights) - weights / 2 - (np.cumsum(totals) - totals)[mode]
    return ndtri((below + 0.5) / (totals[mode] + 1))


def _first_values(values: Doubles, counts: NDArray[Any]) -> list[int]:
    """The position of each later mode's first value, from a kernel density with Silverman's bandwidth."""
    total = counts.sum()
    low, high = values[np.cumsum(counts).searchsorted([0.005 * total, 0.995 * total])] / 2  # halves cannot overflow
    if not low < high:
        return []
    places = (values.clip(2 * low, 2 * high) / 2 - low) / (high - low) * (BINS - 1)
    bins = places.round().astype(np.intp)
    spread = np.sqrt(np.average((places - np.average(places, weights=counts)) ** 2, weights=counts))
    distances = np.subtract.outer(np.arange(BINS), np.arange(BINS)) / (max(0.9 * total**-0.2, 0.1) * spread)
    density = np.exp(-(distances**2) / 2) @ np.bincount(bins, counts, BINS)  # about as precise as a count of its size
    edges, fewest = [0, BINS], max(SMALLEST_SHARE * total, FEWEST_ANSWERS)
    while len(edges) <= MOST_MODES:
        for _, valley in sorted(each for ends in pairwise(edges) for each in _valleys(density, *ends)):
            modes = np.split(counts, bins.searchsorted(sorted([*edges[1:-1], valley])))
            if all(each.sum() >= max(fewest, each.max(initial=0) / HEAP) for each in modes):
                edges = sorted([*edges, valley])
                break
        else:
            break
    return [int(k) for k in bins.searchsorted(edges[1:-1])]


def _valleys(density: Doubles, first: int, end: int) -> Iterator[tuple[float, int]]:
    """The deep ones between two bins: each one's height over the lower of its peaks, and its bin."""
    own = density[first:end]
    peaks = np.minimum(np.maximum.accumulate(own), np.maximum.accumulate(own[::-1])[::-1])
    deep = (own < DEEP * peaks) & (peaks - own > BEYOND_CHANCE * np.sqrt(peaks + own))
    for k in 1 + np.flatnonzero(deep[1:-1] & (own[1:-1] <= own[:-2]) & (own[1:-1] < own[2:])):
        yield own[k] / peaks[k], first + int(k)
