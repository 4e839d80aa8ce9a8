"""Giving each beggar the answer of a donor from its pile."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...cells import LIMITED, Codes
from ..compiling import compiled
from ..predictors import Indices
from .piles import Piles


class Turn(NamedTuple):
    """All chunks deal from the same shuffle of a pile, each from a starting point of its own."""

    shuffle: int
    share: float  # of the pile, which lies before this chunk's start


def find_routes(piles: Piles, strata: Indices) -> Indices:
    """Each beggar's row of `piles.routes`. Where a stratum has no donor at all, the largest must stand in."""
    at = piles.strata.searchsorted(strata).clip(max=len(piles.strata) - 1)
    largest = np.diff(piles.running[piles.starts[np.r_[0, piles.routes.max(1) + 1]]]).argmax()
    return np.where(piles.strata[at] == strata, at, largest)


def draw_between(running: NDArray[np.float64], first: Indices, end: Indices, rng: np.random.Generator) -> Indices:
    """An entry from each range, with replacement and in proportion to weight."""
    low, high = running[first], running[end]
    points = np.minimum(low + rng.random(len(first)) * (high - low), np.nextafter(high, 0))
    return running.searchsorted(points, "right") - 1


def deal_in_turn(piles: Piles, pile: Indices, turn: Turn, rng: np.random.Generator) -> Indices:
    """An entry for each beggar, using each donor once before any is used twice. All weights must be 1."""
    bounds = piles.running[piles.starts].astype(np.int64)
    sizes, queue = np.diff(bounds), rng.permutation(len(pile))
    places = np.empty(len(pile), np.int64)
    places[queue] = _next_donors(pile[queue], sizes, (sizes * turn.share).astype(np.int64), np.uint64(turn.shuffle))
    return piles.running.searchsorted(bounds[pile] + places, "right") - 1


def deal_within(
    piles: Piles, route: Indices, pile: Indices, allowed: NDArray[np.bool_], rng: np.random.Generator
) -> Indices:
    """Codes for beggars with the same limits: from the pile, else from the stratum, else from the whole column."""
    if allowed.sum() == 1:
        return np.full(len(pile), allowed.argmax())
    running = np.r_[0, (np.diff(piles.running) * allowed[piles.codes]).cumsum()]
    if not running[-1]:
        return rng.choice(np.flatnonzero(allowed), len(pile))
    first, end = piles.starts[pile], piles.starts[pile + 1]
    stratum = piles.starts[piles.routes.min(1)[route]], piles.starts[piles.routes.max(1)[route] + 1]
    for wider in (stratum, (0, len(piles.codes))):
        empty = running[first] == running[end]
        first, end = np.where(empty, wider[0], first), np.where(empty, wider[1], end)
    return piles.codes[draw_between(running, first, end, rng)].astype(np.int64)


def deal(
    piles: Piles,
    strata: Indices,
    cells: Indices,
    marks: Codes,
    allowed: NDArray[np.bool_],
    turn: Turn | None,
    rng: np.random.Generator,
) -> Codes:
    """A code for each beggar. `marks` are their cells as encoded, and `allowed` has one column for each code."""
    route = find_routes(piles, strata)
    pile, free = piles.routes[route, cells], marks > LIMITED
    codes = np.empty(len(marks), np.int16)
    if turn is None:
        first, end = piles.starts[pile[free]], piles.starts[pile[free] + 1]
        codes[free] = piles.codes[draw_between(piles.running, first, end, rng)]
    else:
        codes[free] = piles.codes[deal_in_turn(piles, pile[free], turn, rng)]
    for mark in np.unique(marks[~free]):
        who = marks == mark
        codes[who] = deal_within(piles, route[who], pile[who], allowed[LIMITED - mark], rng)
    return codes


@compiled()
def _shuffled(place: int, size: int, key: np.uint64) -> int:
    """Where a random permutation of `size` donors puts one of them, without making the permutation.

    A Feistel network permutes the numbers below a power of 4; it is repeated until the result is below `size`.
    """
    bits = 2
    while 1 << 2 * bits < size:
        bits += 1
    mask = (1 << bits) - 1
    while True:
        left, right = place >> bits, place & mask
        for stage in range(8):
            mixed = (key + np.uint64(8 * right + stage)) * np.uint64(0x9E3779B97F4A7C15)
            mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
            left, right = right, left ^ (int(mixed >> np.uint64(33)) & mask)
        place = (left << bits) | right
        if place < size:
            return place


@compiled()
def _next_donors(pile: Indices, sizes: Indices, used: Indices, shuffle: np.uint64) -> Indices:
    places = np.empty(len(pile), np.int64)
    for i, k in enumerate(pile):
        places[i] = _shuffled(used[k] % sizes[k], sizes[k], shuffle + (np.uint64(k) << np.uint64(32)))
        used[k] += 1
    return places
