"""How far one column's imputed cells may be moved, once a chain has drawn them."""

import numpy as np
from numpy.typing import NDArray

from ..data.cells import RESTRICTED, Cells, Codes
from ..data.entries import Mask
from ..data.plan import Plan
from .joint_gates import best_codes
from .rule_inputs import unpack


def _own_marks(cells: Cells, index: int) -> Codes:
    """What the rules allow each cell, whatever the others hold."""
    marks = cells.codes[index].copy()
    if len(cells.joint):
        marks[cells.joint] = np.where(cells.own_marks[index] != 0, cells.own_marks[index], marks[cells.joint])
    return marks


def admissible_range(plan: Plan, cells: Cells, index: int) -> NDArray[np.intp]:
    """[(lowest, highest), respondent]: the outermost codes that the rules admit."""
    marks, count = _own_marks(cells, index), len(plan.columns[index].support)
    ends = np.tile([[0], [count - 1]], len(marks))
    if (restricted := marks <= RESTRICTED).any():
        sets = cells.admissible[:, :count]
        outermost = np.array([sets.argmax(1), sets.shape[1] - 1 - sets[:, ::-1].argmax(1)])
        ends[:, restricted] = outermost[:, RESTRICTED - marks[restricted]]
    if len(cells.bounded):
        from .edits.system import ground  # on demand, as its package brings compiled kernels

        grounding = ground(plan)
        # Where levels are not in the order of their numbers, decoding still keeps the edits.
        if index in grounding.slot_of and (np.diff(values := grounding.values(plan.columns[index])) > 0).all():
            low, high = cells.domains[:, grounding.slot_of[index]].T
            middles, own = values[:-1] / 2 + values[1:] / 2, ends[:, cells.bounded]
            limits = middles.searchsorted(np.fmax(low, -np.inf)), middles.searchsorted(np.fmin(high, np.inf))
            ends[:, cells.bounded] = np.clip(limits, *own)
    return ends


def nearest_admissible(plan: Plan, cells: Cells, codes: Codes, index: int, wanted: Codes) -> Codes:
    """The codes nearest to `wanted` that the rules admit in a column, beside the present `codes` of other gates."""
    wanted = wanted.clip(*admissible_range(plan, cells, index)).astype(np.int16)
    marks, found, count = _own_marks(cells, index), wanted.copy(), len(plan.columns[index].support)
    for mark in np.unique(marks[marks <= RESTRICTED]):
        found[marks == mark] = _nearest(cells.admissible[RESTRICTED - mark, :count], wanted[marks == mark])
    if len(cells.joint) and len(linked := np.flatnonzero(cells.own_marks[index])):
        rule_inputs = unpack(cells.rule_inputs, plan).about(cells.joint)
        best = best_codes(plan, rule_inputs, cells, codes[:, cells.joint], np.full(len(linked), index), linked)
        distances = np.abs(np.arange(best.shape[1]) - wanted[cells.joint[linked], None])
        found[cells.joint[linked]] = np.where(best, distances, best.shape[1]).argmin(1)
    return found


def _nearest(admitted: Mask, wanted: Codes) -> NDArray[np.intp]:
    options = np.flatnonzero(admitted)
    return options[((options[:-1] + options[1:]) / 2).searchsorted(wanted)]
