"""The donors of the whole file, as counts.

A donor gives nothing but an answer, so a cell's donors are a histogram of codes, and histograms add over chunks. A
census is such a histogram over (stratum, cell, code), without its zeros. Two further codes count the recipients and
those who were not asked.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..predictors import Indices
from .partition import CELLS, Predictions

RECIPIENT, UNASKED = 2**15, 2**15 + 1
SLOTS = 2**15 + 2

FEWEST_DONORS = 5
# A cell is thin, too, if its donors are not plenty and each has this many times the usual number of recipients.
CROWDING, PLENTY = 3, 50


class Census(NamedTuple):
    keys: Indices  # increasing
    totals: NDArray[np.float64]  # [2, key]: respondents, and their weight


class Pools(NamedTuple):
    """A pool holds the donors of one cell of one stratum, with those of the thin cells that joined it."""

    strata: Indices  # increasing: those that have donors
    routes: Indices  # [stratum, cell]: the pool to draw from; a stratum's pools are consecutive
    starts: Indices  # [pool + 1]: where each begins among the entries
    codes: NDArray[np.int16]  # by entry
    running: NDArray[np.float64]  # [entry + 1]: the weight of all entries before
    unasked: Indices  # the strata in which nobody answered, and some were not asked
    strays: Indices  # [1]: recipients who were asked, in a stratum without a donor


def _summed(keys: Indices, totals: NDArray[np.float64]) -> Census:
    distinct, which = np.unique(keys, return_inverse=True)
    return Census(distinct, np.array([np.bincount(which, total, len(distinct)) for total in totals], np.float64))


def take_census(strata: Indices, cells: Indices, slots: Indices, weights: NDArray[np.float32]) -> Census:
    return _summed((strata * CELLS + cells) * SLOTS + slots, np.array([np.ones(len(slots)), weights]))


def add(a: Census, b: Census) -> Census:
    return _summed(np.r_[a.keys, b.keys], np.c_[a.totals, b.totals])


def join_thin_cells(
    donors: NDArray[np.float64], recipients: NDArray[np.float64], distance: NDArray[np.float32]
) -> Indices:
    """The pool of each cell of one stratum. The thinnest pool joins its nearest neighbour until none is thin."""
    crowded = CROWDING * max(1, recipients.sum() / donors.sum())
    pools = distance[:, donors > 0].argmin(1)
    pools[donors > 0] = np.arange(np.count_nonzero(donors))
    while pools.any():
        have, need = np.bincount(pools, donors), np.bincount(pools, recipients)
        thin = (have < FEWEST_DONORS) | ((have < PLENTY) & (need > crowded * have))
        if not thin.any():
            break
        thinnest = np.where(thin, have, np.inf).argmin()
        joining = pools == thinnest
        pools[joining] = pools[np.where(joining, np.inf, distance[joining].min(0)).argmin()]
        pools -= pools > thinnest
    return pools


def stack_pools(census: Census, centres: Predictions) -> Pools:
    positions, slots = np.divmod(census.keys, SLOTS)
    stratum, cell = np.divmod(positions, CELLS)
    count, weight = census.totals
    giving = slots < RECIPIENT
    strata = np.unique(stratum[giving])
    supplied = np.isin(stratum, strata)
    unasked = np.unique(stratum[~supplied & (slots == UNASKED)])
    strays = count[~supplied & ~np.isin(stratum, unasked)].sum(keepdims=True).astype(np.int64)

    distance = np.square(centres[:, :, None] - centres[:, None]).sum(0)
    position, shape = strata.searchsorted(stratum) * len(distance) + cell, (len(strata), len(distance))
    donors, recipients = (
        np.bincount(position[chosen], count[chosen], shape[0] * shape[1]).reshape(shape)
        for chosen in (giving, supplied & (slots == RECIPIENT))
    )
    routes, pools = np.zeros(shape, np.int64), 0
    for k in range(len(strata)):
        routes[k] = pools + join_thin_cells(donors[k], recipients[k], distance)
        pools = routes[k].max() + 1
    pool = routes.ravel()[position[giving]]
    order = pool.argsort(kind="stable")
    starts = pool[order].searchsorted(np.arange(pools + 1))
    running = np.r_[0, weight[giving][order].cumsum()]
    return Pools(strata, routes, starts, slots[giving][order].astype(np.int16), running, unasked, strays)
