"""Giving each recipient the answer of a donor from its pool."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...data.cells import RESTRICTED, Codes
from ..compiling import compiled
from ..predictors import Indices
from .pools import Pools


class DonorOffset(NamedTuple):
    """All chunks assign donors from the same shuffle of a pool, each from a starting point of its own."""

    shuffle: int
    share: float  # of the pool, which lies before this chunk's start


def find_routes(pools: Pools, strata: Indices) -> Indices:
    """Each recipient's row of `pools.routes`. Where a stratum has no donor at all, the largest must stand in."""
    at = pools.strata.searchsorted(strata).clip(max=len(pools.strata) - 1)
    largest = np.diff(pools.running[pools.starts[np.r_[0, pools.routes.max(1) + 1]]]).argmax()
    return np.where(pools.strata[at] == strata, at, largest)


def draw_between(running: NDArray[np.float64], first: Indices, end: Indices, rng: np.random.Generator) -> Indices:
    """An entry from each range, with replacement and in proportion to weight."""
    low, high = running[first], running[end]
    points = np.minimum(low + rng.random(len(first)) * (high - low), np.nextafter(high, 0))
    return running.searchsorted(points, "right") - 1


def assign_in_rotation(pools: Pools, pool: Indices, offset: DonorOffset, rng: np.random.Generator) -> Indices:
    """An entry for each recipient, using each donor once before any is used twice. All weights must be 1."""
    bounds = pools.running[pools.starts].astype(np.int64)
    sizes, queue = np.diff(bounds), rng.permutation(len(pool))
    positions = np.empty(len(pool), np.int64)
    positions[queue] = _next_donors(
        pool[queue], sizes, (sizes * offset.share).astype(np.int64), np.uint64(offset.shuffle)
    )
    return pools.running.searchsorted(bounds[pool] + positions, "right") - 1


def assign_within(
    pools: Pools, route: Indices, pool: Indices, admissible: NDArray[np.bool_], rng: np.random.Generator
) -> Indices:
    """For recipients with the same admissible codes: from the pool, else the stratum, else the whole column."""
    if admissible.sum() == 1:
        return np.full(len(pool), admissible.argmax())
    running = np.r_[0, (np.diff(pools.running) * admissible[pools.codes]).cumsum()]
    if not running[-1]:
        return rng.choice(np.flatnonzero(admissible), len(pool))
    first, end = pools.starts[pool], pools.starts[pool + 1]
    stratum = pools.starts[pools.routes.min(1)[route]], pools.starts[pools.routes.max(1)[route] + 1]
    for wider in (stratum, (0, len(pools.codes))):
        empty = running[first] == running[end]
        first, end = np.where(empty, wider[0], first), np.where(empty, wider[1], end)
    return pools.codes[draw_between(running, first, end, rng)].astype(np.int64)


def assign(
    pools: Pools,
    strata: Indices,
    cells: Indices,
    marks: Codes,
    admissible: NDArray[np.bool_],
    offset: DonorOffset | None,
    rng: np.random.Generator,
) -> Codes:
    """A code for each recipient. `marks` are their cells as encoded, and `admissible` has one column for each code."""
    route = find_routes(pools, strata)
    pool, free = pools.routes[route, cells], marks > RESTRICTED
    codes = np.empty(len(marks), np.int16)
    if offset is None:
        first, end = pools.starts[pool[free]], pools.starts[pool[free] + 1]
        codes[free] = pools.codes[draw_between(pools.running, first, end, rng)]
    else:
        codes[free] = pools.codes[assign_in_rotation(pools, pool[free], offset, rng)]
    for mark in np.unique(marks[~free]):
        who = marks == mark
        codes[who] = assign_within(pools, route[who], pool[who], admissible[RESTRICTED - mark], rng)
    return codes


@compiled()
def _shuffled(position: int, size: int, key: np.uint64) -> int:
    """Where a random permutation of `size` donors puts one of them, without making the permutation.

    A Feistel network permutes the numbers below a power of 4; it is repeated until the result is below `size`.
    """
    bits = 2
    while 1 << 2 * bits < size:
        bits += 1
    mask = (1 << bits) - 1
    while True:
        left, right = position >> bits, position & mask
        for stage in range(8):
            mixed = (key + np.uint64(8 * right + stage)) * np.uint64(0x9E3779B97F4A7C15)
            mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
            left, right = right, left ^ (int(mixed >> np.uint64(33)) & mask)
        position = (left << bits) | right
        if position < size:
            return position


@compiled()
def _next_donors(pool: Indices, sizes: Indices, used: Indices, shuffle: np.uint64) -> Indices:
    positions = np.empty(len(pool), np.int64)
    for i, k in enumerate(pool):
        positions[i] = _shuffled(used[k] % sizes[k], sizes[k], shuffle + (np.uint64(k) << np.uint64(32)))
        used[k] += 1
    return positions
