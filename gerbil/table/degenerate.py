"""Fill the columns that no method can: those with a single value, and those without any answer at their wave."""

import zlib

import numpy as np
from numpy.typing import NDArray

from ..data.cells import RESTRICTED, Cells, Codes, is_wanted
from ..data.plan import Plan

ENOUGH_DONORS = 20  # with real answers at both waves; below that, completed ones give too


def _matched(keys: NDArray, among: NDArray, generator: np.random.Generator) -> NDArray[np.intp]:
    """For each key, the position of a random donor with that key, or -1."""
    order = np.argsort(among, kind="stable")
    low, high = among[order].searchsorted(keys, "left"), among[order].searchsorted(keys, "right")
    return np.where(high > low, order[generator.integers(low, np.maximum(high, low + 1)).clip(max=len(order) - 1)], -1)


def _by_rank(keys: NDArray, among: NDArray, generator: np.random.Generator) -> NDArray[np.intp]:
    """For each key, the position of a donor at about the same rank. Ties are broken at random."""
    rank = np.empty(len(keys))
    rank[np.argsort(keys + generator.random(len(keys)))] = np.arange(len(keys)) + generator.random(len(keys))
    blur = generator.uniform(-2, 2, len(keys))  # donors to either side, so that imputations differ
    chosen = (rank * len(among) / len(keys) + blur).clip(0, len(among) - 1).astype(np.intp)
    return np.argsort(among + generator.random(len(among)))[chosen]


def _bridged(scores: NDArray, series: Codes, answered: list[int], target: int, generator: np.random.Generator) -> Codes:
    """A smooth series as a random walk: a Brownian bridge between the answered waves, and free beyond them."""
    first, second = sorted(sorted(answered, key=lambda wave: abs(wave - target))[:2])
    if answered[0] < target < answered[-1]:
        first, second = max(w for w in answered if w < target), min(w for w in answered if w > target)
    start, end = scores[series[first].clip(0)], scores[series[second].clip(0)]
    known = (series[first] >= 0) & (series[second] >= 0)
    start, end = np.where(series[first] < 0, end, start), np.where(series[second] < 0, start, end)
    along = (target - first) / (second - first)
    share = along * (1 - along) if 0 < along < 1 else max(-along, along - 1)  # of the variance of a change
    deviation = np.sqrt(share * (end - start)[known].var()) if known.any() else 0
    drawn = start + np.clip(along, 0, 1) * (end - start) + deviation * generator.standard_normal(len(start))
    return ((scores[1:] + scores[:-1]) / 2).searchsorted(drawn).astype(np.int16)


def _moved(plan: Plan, index: int, cells: Cells, codes: Codes, generator: np.random.Generator) -> Codes:
    """The nearest answered wave's codes, changed as much as they change between that wave and its own nearest."""
    column = plan.columns[index]
    indices = plan.indices[column.item.name]
    target = indices.index(index)
    answered = [wave for wave, at in enumerate(indices) if plan.columns[at].counts.any()]
    source = min(answered, key=lambda wave: abs(wave - target))
    near = codes[indices[source]]
    if len(answered) == 1:
        return near
    other = min((wave for wave in answered if wave != source), key=lambda wave: abs(wave - source))
    donors = (cells.codes[indices[source]] >= 0) & (cells.codes[indices[other]] >= 0)
    if column.scores is not None:
        return _bridged(column.scores, codes[indices], answered, target, generator)
    donors |= donors.sum() < ENOUGH_DONORS
    before, after = codes[indices[other], donors], near[donors]
    if not column.item.discrete:
        # The column's support is that of the source wave, so the donors' ranks at the other wave are what is matched.
        return after[_by_rank(near, before, generator)]
    if (other > source) == (target > source):
        before, after = after, before
    donor = _matched(near, before, generator)
    return np.where(donor >= 0, after[donor], near)


def _within_limits(codes: Codes, encoded: Codes, admissible: NDArray[np.bool_]) -> Codes:
    """Each restricted cell takes the nearest code that it may."""
    codes = codes.copy()
    for mark in np.unique(encoded[encoded <= RESTRICTED]):
        cells, options = encoded == mark, np.flatnonzero(admissible[RESTRICTED - mark])
        codes[cells] = options[((options[:-1] + options[1:]) / 2).searchsorted(codes[cells])]
    return codes


def fill_fixed(plan: Plan, cells: Cells, codes: Codes, imputation: int) -> None:
    """Complete the `fixed` columns of `codes` in place, those with answers first, as the others start from them."""
    fixed = [index for index, column in enumerate(plan.columns) if column.role == "fixed"]
    for index in sorted(fixed, key=lambda index: not plan.columns[index].counts.any()):
        encoded, counts = cells.codes[index], plan.columns[index].counts
        if counts.any():
            filled = np.full_like(encoded, counts.argmax())
        elif is_wanted(encoded).any():
            chunk = zlib.crc32(cells.codes[plan.indices[plan.columns[index].item.name]].tobytes())
            filled = _moved(
                plan, index, cells, codes, np.random.default_rng([plan.settings.seed, imputation, index, chunk])
            )
        else:
            filled = np.zeros_like(encoded)
        codes[index] = np.where(encoded >= 0, encoded, _within_limits(filled, encoded, cells.admissible))
