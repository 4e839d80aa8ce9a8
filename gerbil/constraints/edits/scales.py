"""Where each code of a slot lies in its column's margin. All are laid out as `System.grid` is."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from .system import Doubles, Grounding

DECAY = 3  # beyond an item's greatest answer, its density falls as this power
HEAP = 10  # answers, of which a code needs this many to tell the density by itself


class Scales(NamedTuple):
    shares: Doubles  # of the values other than the mass that lie below the code
    edges: Doubles  # the normal score of that share
    scores: Doubles  # and of the code's middle
    widths: Doubles  # the length of the item's scale that the code stands for
    ordered: NDArray[np.bool_]  # by slot: whether it is drawn, and its codes are increasing numbers


def _widths(values: Doubles, counts: Doubles) -> Doubles:
    """Each code's count over the density around it. Gaps between single answers would be far too noisy."""
    if len(values) < 2:
        return np.ones(len(values))
    ends = np.r_[1.5 * values[0] - values[1] / 2, values[:-1] / 2 + values[1:] / 2, 1.5 * values[-1] - values[-2] / 2]
    below, spare = np.r_[0, counts.cumsum()], (HEAP - counts).clip(0)
    low, high = (below[:-1] - spare).clip(0), (below[1:] + spare).clip(max=below[-1])
    widths = counts * (np.interp(high, below, ends) - np.interp(low, below, ends)) / (high - low)
    widths[-1] += (values[-1] - values[0]) / (DECAY - 1)  # the last code stands for all values beyond it too
    return np.asarray(widths)


@lru_cache(maxsize=4)
def scales_of(grounding: Grounding) -> Scales:
    system = grounding.system
    shares, widths = np.full(len(system.grid), 0.5), np.ones(len(system.grid))
    ordered = np.zeros(len(system.slots), np.bool_)
    for index, slot in grounding.slot_of.items():
        column, start = grounding.plan.columns[index], system.slots["start"][slot]
        values, amounts = grounding.values(column), np.arange(len(column.support)) != column.mass_code
        counts = np.maximum(column.margin, 0.5) * amounts
        shares[start : start + len(counts) + 1] = np.r_[0, counts.cumsum()] / max(counts.sum(), 0.5)
        ordered[slot] = column.item.kind != "categorical" and (np.diff(values) > 0).all()
        if not column.item.discrete:
            widths[start + np.flatnonzero(amounts)] = _widths(values[amounts], counts[amounts])
        if column.mass_code == 0 and len(values) > 1:  # the first amount stands for all down to the mass
            widths[start + 1] += values[1] - values[0]
    middles = np.r_[shares[:-1] / 2 + shares[1:] / 2, 0.5][: len(shares)]
    edges, scores = ndtri(shares.clip(0, 1)).clip(-1e15, 1e15), ndtri(middles.clip(1e-9, 1 - 1e-9))
    return Scales(shares, edges, scores, widths.clip(1e-300), ordered & system.slots["drawn"])
