"""Panel items whose changes between waves are far from normal: they often stay exactly the same, or jump."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .cells import Codes
from .interactions import Factor

BIN, MOST_BINS = 20, 200  # answers at a wave, over which its counts are smoothed


@dataclass(frozen=True)
class Driver:
    """Another item's answer at the same wave, or the fact that it has changed, as a predictor of staying."""

    factor: Factor
    changed: bool


@dataclass(frozen=True)
class Series:
    """If it has stayers, all its waves share one support."""

    item: str
    stayers: float  # about the share of successive answers at the point mass; 0 if there is none
    spread: float  # of the movers' changes, in normal scores
    direction: int = 0  # 1 if an edit keeps it from falling, -1 from rising
    drivers: tuple[Driver, ...] = ()

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Series":
        drivers = tuple(Driver(Factor(**each["factor"]), each["changed"]) for each in stored["drivers"])
        return cls(stored["item"], stored["stayers"], stored["spread"], stored["direction"], drivers)


def smoothed_counts(counts: NDArray[np.float64], fullest: NDArray[np.int64]) -> NDArray[np.float64]:
    """One wave's counts, spread over the values nearby that other waves have. Heaps keep theirs.

    Otherwise a gap could hardly take the value that the next wave stays at, for nobody gave it at this one. `fullest`
    has each value's largest count at any wave.
    """
    size, codes = max(BIN, counts.sum() / MOST_BINS), np.arange(len(counts))
    lowest, highest = np.flatnonzero(counts)[[0, -1]]
    beyond = (codes < lowest) | (codes > highest)
    spread = (counts < size / 2) & ~beyond
    bins = ((counts.cumsum() - counts / 2) // size).astype(np.intp)
    weights = spread * fullest.clip(1, size / 2)
    shares = (np.bincount(bins, counts * spread) + 0.1) / np.bincount(bins, weights).clip(1)
    return np.select([spread, beyond], [weights * shares[bins], 0.5 / max(beyond.sum(), 1)], counts)


def repeated_waves(codes: Codes, answered: NDArray[np.bool_]) -> NDArray[np.intp]:
    """[wave, respondent]: the wave whose exact value a cell repeats, as one code may stand for many values.

    In a run of equal codes, that is the last answer before it; or else the first after it; or else the run's start.
    """
    source = np.arange(len(codes))[:, None].repeat(codes.shape[1], axis=1)
    anchored = answered.copy()
    for wave in range(1, len(codes)):
        follows = (codes[wave] == codes[wave - 1]) & ~answered[wave]
        source[wave, follows], anchored[wave, follows] = source[wave - 1, follows], anchored[wave - 1, follows]
    for wave in reversed(range(len(codes) - 1)):
        leads = (codes[wave] == codes[wave + 1]) & ~anchored[wave]
        source[wave, leads] = source[wave + 1, leads]
    return source
