"""From a method's codes to exact values that keep the edits.

A code stands for the observed value nearest to its cell's. Where the cell's own value is another, as for the last part
of a total, it follows from the other cells. Here those values are worked out, and so are the items that left the model.
"""

from typing import NamedTuple

import numpy as np

from ...data.cells import MISSING, Cells, Codes
from ...data.edits import HIDDEN, OPTIONAL, UNKNOWN
from .admitting import Sets
from .propagation import Status, Work
from .search import Targets, nearest_codes, solve
from .system import Doubles, Grounding, Indices

BATCH = 1 << 22  # respondents times clauses or slots, at once


class Solution(NamedTuple):
    """[respondent, slot]"""

    values: Doubles  # NaN where none was fixed
    codes: Codes
    breaches: Indices  # [breach, (respondent, clause)]


def by_slot(grounding: Grounding, codes: Codes, respondents: Indices) -> Codes:
    """[respondent, slot]. A slot that is no column gets any code."""
    return np.ascontiguousarray(codes[np.ix_(grounding.columns, respondents)].T)


def own_marks(grounding: Grounding, cells: Cells, respondents: Indices) -> Codes:
    """What the skip rules allow each cell, whatever the others hold."""
    marks = cells.codes
    if len(cells.joint):
        marks = marks.copy()
        marks[:, cells.joint] = np.where(cells.own_marks != 0, cells.own_marks, marks[:, cells.joint])
    return by_slot(grounding, marks, respondents)


def _order(grounding: Grounding, codes: Codes) -> Indices:
    """Levels and masses are exact, so they come first. Rounding then falls on the largest amount, or on one whose code
    is its item's first or last, and so may stand for any value beyond."""
    slots = grounding.system.slots
    size = np.abs(grounding.system.grid[slots["start"] + codes.clip(0, slots["codes"])])
    rank = np.where((codes == 0) | (codes == slots["codes"] - 1), 4, 3)
    rank[(codes == slots["mass"]) | slots["discrete"]] = 2
    rank[:, slots["gate"] & slots["discrete"]] = 1
    rank[:, ~slots["drawn"]] = 5 + slots["computed"][~slots["drawn"]]
    rank[:, [grounding.plan.columns[k].item.absorbing is not None for k in grounding.columns]] = 0
    return np.lexsort((size * (rank > 2), rank))


def solved(
    grounding: Grounding,
    domains: Doubles,
    status: Status,
    codes: Codes,
    marks: Codes,
    sets: Sets,
    proposals: Doubles | None = None,
) -> Solution:
    """Values as near to `codes` as the edits allow. If these codes keep the edits, they are those codes' values."""
    system, work = grounding.system, Work.of(grounding.system)
    values, breaches = np.empty(codes.shape), [np.zeros((0, 2), np.intp)]
    step, sets = max(BATCH // max(len(system.clauses), len(system.slots)), 1), np.array(sets, order="C")
    for first in range(0, len(codes), step):
        part = slice(first, first + step)
        own, tried = np.concatenate([domains[part], domains[:1]]), np.full(codes[part].shape, np.nan)
        tried = tried if proposals is None else proposals[part].copy()
        targets = Targets(codes[part].copy(), tried, marks[part].copy(), _order(grounding, codes[part]))
        broken = np.zeros((len(tried), len(system.clauses) - 1), np.bool_)
        solve(system, own, status[part].copy(), work, targets, sets, broken)
        values[part] = np.where(own[:-1, :, 0] == own[:-1, :, 1], own[:-1, :, 0], np.nan)
        breaches.append(np.argwhere(broken) + np.array([first, 0]))
    values[status & (UNKNOWN | HIDDEN) != UNKNOWN] = np.nan
    codes = codes.copy()
    nearest_codes(system, values, codes)
    return Solution(values, codes, np.concatenate(breaches))


def typical_codes(grounding: Grounding, respondents: int) -> Codes:
    """Each column's median, as targets that owe nothing to a method."""
    margins = [grounding.plan.columns[k].margin.cumsum() for k in grounding.columns]
    return np.tile(np.array([each.searchsorted(each[-1] / 2) for each in margins], np.int16), (respondents, 1))


def complete(grounding: Grounding, cells: Cells, codes: Codes, closed: Sets, proposals: Doubles | None) -> Solution:
    """For the respondents of `cells.bounded`. `closed` is [column, respondent]: the cells that were not asked."""
    who, otherwise = cells.bounded, grounding.system.slots["otherwise"]
    domains, status, marks = cells.domains.copy(), cells.status.copy(), own_marks(grounding, cells, who)
    unasked = by_slot(grounding, closed, who) & (status & UNKNOWN > 0)  # type: ignore[arg-type]
    unasked &= np.isnan(otherwise) | (status & OPTIONAL > 0)  # for the others, an edit ties `otherwise` to the gate
    domains[unasked] = np.broadcast_to(otherwise, unasked.shape)[unasked, None]
    status = np.where(unasked, 0, status & ~OPTIONAL).astype(np.int8)
    found = solved(grounding, domains, status, by_slot(grounding, codes, who), marks, cells.admissible, proposals)
    # The search is not exhaustive. Where it fails, the one that was tried when the chunk was encoded may do better.
    again = np.unique(found.breaches[:, 0])
    second = solved(
        grounding, domains[again], status[again], typical_codes(grounding, len(again)), marks[again], cells.admissible
    )
    better = np.bincount(second.breaches[:, 0], minlength=len(again)) < np.bincount(found.breaches[:, 0])[again]
    found.values[again[better]], found.codes[again[better]] = second.values[better], second.codes[better]
    found.codes[np.isnan(found.values)] = MISSING
    return found
