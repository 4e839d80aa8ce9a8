"""What blank follow-ups say about a missing gate.

An answered follow-up shows that its gate was open. If such answers were merely to restrict it, and blanks as no news,
open gates would be counted twice: once where they show, and again at the usual rate among the rest. How much a blank
says depends on the survey. It says nothing if interviews skip on after a refused gate, and nearly "closed" if gates
were lost afterwards. So this is learnt, as coarsening that is not at random (Heitjan and Rubin 1991).

A missing gate shows a sign: one of the admissible sets, or none. The chance of each sign given the gate's value has a
Dirichlet posterior in each chunk, and weighs the values of the cells that show it. A slice variable (Neal 2003) turns
those weights into admissible sets for one sweep, which every method honours.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..data.admissible import admissible_codes, stack_sets
from ..data.cells import MISSING, RESTRICTED, Cells, Codes, is_wanted
from ..data.entries import Mask
from ..data.plan import Plan

SIGNS = 6  # a column's commonest admissible sets; rarer ones stay as they are
NEIGHBOURS = 8  # other items that tell a gap in an interview from one that did not take place
PRIOR = 0.5

Current = Callable[[int, NDArray[np.intp]], Codes]  # the present codes of one column, for some respondents


def weigh_blanks(
    plan: Plan, cells: Cells, current: Current, rng: np.random.Generator, first: bool, only: Iterable[int] | None = None
) -> Cells:
    """Narrow the admissible codes of missing gates for one sweep. With `first`, the present codes are a start."""
    codes, blocks = None, [cells.admissible]
    for index in plan.follow_ups if only is None else (index for index in only if index in plan.follow_ups):
        answers = plan.columns[index].counts
        linked = np.zeros(cells.codes.shape[1], np.bool_)
        if len(cells.joint):
            linked[cells.joint] = cells.own_marks[index] != 0
        for who in _strata(plan, cells, index):
            # Jointly constrained cells and rare sets share one last sign. They count, but keep their sets.
            joint, own = linked[who], cells.codes[index, who]
            marks, seen = np.unique(own[~joint], return_counts=True)
            marks = np.sort(marks[np.argsort(-seen, kind="stable")[:SIGNS]])
            if len(marks) < 2:
                continue
            plain = (own == marks[:, None]).any(0) & ~joint
            sign = np.where(plain, marks.searchsorted(own), len(marks))
            sets = admissible_codes(np.r_[marks, MISSING], cells.admissible, len(answers))
            narrowed, which = _slice(sets, sign, current(index, who), rng, answers / answers.sum() if first else None)
            codes = cells.codes.copy() if codes is None else codes
            codes[index, who[plain]] = RESTRICTED - sum(map(len, blocks)) - which[plain]
            blocks.append(narrowed)
    return cells if codes is None else replace(cells, codes=codes, admissible=stack_sets(blocks))


def _strata(plan: Plan, cells: Cells, index: int) -> list[NDArray[np.intp]]:
    """The missing cells that could have shown a sign, apart by whether the items around them were answered."""
    marks = cells.codes[index]
    if marks.min(initial=0) > RESTRICTED:
        return []
    who, follow_ups = np.flatnonzero(is_wanted(marks)), plan.follow_ups[index]
    who = who[(marks[who] != MISSING) | is_wanted(cells.codes[follow_ups].take(who, axis=1)).any(0)]
    around = [
        k
        for k in range(max(index - NEIGHBOURS, 0), min(index + NEIGHBOURS + 1, len(plan.columns)))
        if plan.columns[k].role == "imputed" and plan.columns[k].wave == plan.columns[index].wave
        if k != index and k not in follow_ups
    ]
    present = (cells.codes[around].take(who, axis=1) >= 0).any(0)
    return [who[present], who[~present]]


def _slice(
    sets: Mask, sign: NDArray[np.intp], codes: Codes, rng: np.random.Generator, margin: NDArray[np.float64] | None
) -> tuple[Mask, NDArray[np.intp]]:
    """New sets, and each cell's position among them. `sets` is [sign, code]. `margin` is given for a start."""
    # Codes that fit the same signs form one kind.
    _, example, kind_of = np.unique((1 << np.arange(len(sets))) @ sets, return_index=True, return_inverse=True)
    fits, kind = sets[:, example], kind_of[codes]
    counts = np.bincount(sign * len(example) + kind, minlength=fits.size).reshape(fits.shape).astype(float)
    if margin is not None and fits[-2].all():
        # Start at half the blanks that the observed margin implies: the chain climbs quickly, but falls slowly.
        shown = counts.sum(0) - counts[-2]
        counts[-2] = np.maximum(len(sign) * np.bincount(kind_of, margin) - shown, 0) / 2
    prior = np.r_[np.full(len(sets) - 1, PRIOR), 1e-3][:, None]
    chances = (rng.standard_gamma(counts + prior) + 1e-12) * fits
    chances /= chances.sum(0)
    # A start owes nothing to the present codes, and neither does a cell whose code is no longer admissible.
    afresh = (margin is not None) | ~fits[sign, kind]
    height = np.where(afresh, chances.max(1)[sign], chances[sign, kind]) * rng.random(len(sign))
    above = (chances[sign] > height[:, None]).sum(1)
    _, cell, which = np.unique(sign * (len(example) + 1) + above, return_index=True, return_inverse=True)
    return (chances[sign[cell]] > height[cell, None])[:, kind_of], which
