"""A pool of donors from the whole file, and predictive mean matching against it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...data.cells import Codes
from ..compiling import compiled
from ..predictors import Indices

NEIGHBOURS, WIDEST = 5, 200
# Donors that travel in one round, over all its equations. A file with more gives each equation a random sample.
ROUND_POOL = 2**20
SMALLEST_POOL = 2**15
KEPT_POOL = 2**11  # what each equation keeps between its draws, for new respondents


class Donors(NamedTuple):
    scores: NDArray[np.float32]  # increasing predicted values
    codes: Codes  # their answers

    def where(self, which: NDArray[np.bool_] | Indices) -> "Donors":
        return Donors(self.scores[which], self.codes[which])

    def thinned(self) -> "Donors":
        """An evenly spaced sample, so that it spans the same scores."""
        count = len(self.codes)
        return self.where((2 * np.arange(KEPT_POOL) + 1) * count // (2 * KEPT_POOL)) if count > KEPT_POOL else self


def pool_size(equations: int) -> int:
    return max(ROUND_POOL // equations, SMALLEST_POOL)


def bootstrap(scores: NDArray[np.float32], codes: Codes, rng: np.random.Generator) -> Donors:
    """Resample the donors, in order of score.

    Matching on drawn coefficients leaves out the uncertainty about which answers go with a score. This puts it in.
    """
    chosen = rng.integers(len(codes), size=len(codes))
    # One sort of (score, position) in a single integer breaks ties the same way on every machine, and at random.
    bits = scores[chosen].view(np.int32).astype(np.int64)
    keys = np.where(bits < 0, -(bits & 0x7FFFFFFF), bits) << 32 | np.arange(len(chosen))
    return Donors(scores, codes).where(chosen[np.sort(keys) & 0xFFFFFFFF])


def match(donors: Donors, scores: NDArray[np.float32], rng: np.random.Generator) -> Donors:
    """For each score, one of the nearest donors. Donors with equal scores have equal chances."""
    ranks = rng.integers(min(NEIGHBOURS, len(donors.codes)), size=len(scores))
    return donors.where(_neighbours(donors.scores, scores, ranks, rng.random(len(scores))))


def match_widely(donors: Donors, scores: NDArray[np.float32], rng: np.random.Generator) -> Donors:
    """For each score, one of the donors around its rank. Beyond the pool, all would share the same few residuals."""
    width = min(max(len(donors.codes) // 10, NEIGHBOURS), WIDEST, len(donors.codes))
    first = (donors.scores.searchsorted(scores) - width // 2).clip(0, len(donors.codes) - width)
    return donors.where(first + rng.integers(width, size=len(scores)))


@compiled()
def _first_from(pool: NDArray[np.float32], score: float) -> int:
    first, length = 0, len(pool)
    while length > 1:  # without a branch on the data
        half = length // 2
        first += half * (pool[first + half - 1] < score)
        length -= half
    return first + (pool[first] < score)


@compiled()
def _neighbours(
    pool: NDArray[np.float32], scores: NDArray[np.float32], ranks: Indices, uniforms: NDArray[np.float64]
) -> Indices:
    chosen = np.empty(len(scores), np.int64)
    for i, score in enumerate(scores):
        above = at = _first_from(pool, score)
        below = above - 1
        for _ in range(ranks[i] + 1):
            if above == len(pool) or (below >= 0 and score - pool[below] < pool[above] - score):
                at, below = below, below - 1
            else:
                at, above = above, above + 1
        first, end = at, at + 1
        while first > 0 and pool[first - 1] == pool[at] and at - first < 8:
            first -= 1
        while end < len(pool) and pool[end] == pool[at] and end - at < 8:
            end += 1
        if end - first >= 8:  # a long run of ties, whose ends are found sooner by bisection
            first, end = _first_from(pool, pool[at]), _first_from(pool, np.nextafter(pool[at], np.float32(np.inf)))
        chosen[i] = first + int(uniforms[i] * (end - first))
    return chosen
