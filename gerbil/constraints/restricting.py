"""What methods ask of the rules while they sample. Every function takes the cells as they were encoded."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..data.cells import Cells, Codes, is_wanted
from ..data.entries import BLANK, OTHERWISE, Mask
from ..data.logic import Routing
from ..data.plan import Plan
from .coarsening import weigh_blanks
from .joint_gates import ColumnIndices, best_codes, consistent, first_admissible, hold_others
from .rule_inputs import unpack
from .scan import scheduled

Current = Callable[[NDArray[np.intp]], Codes]  # the present codes of some respondents: [column, respondent]


class Imputations(NamedTuple):
    """How to read a chain's present codes, as if everything had been asked."""

    of_respondents: Current  # at least of the columns that rules read or govern
    of_column: Callable[[int, NDArray[np.intp]], Codes]  # of one column, for some respondents

    @classmethod
    def held_in(cls, codes: Codes) -> "Imputations":
        return cls(lambda who: codes[:, who], lambda index, who: codes[index, who])


def restrict_sweep(
    plan: Plan,
    cells: Cells,
    present: Imputations,
    sweep: int,
    rng: np.random.Generator,
    first: bool,
    only: Sequence[int] | None = None,
) -> Cells:
    """The admissible codes of every cell, or of `only` some columns, for one sweep.

    `first` says that the present codes are a mere start.
    """
    if only is None or (len(cells.joint) and cells.own_marks[list(only)].any()):
        cells = scan_joint_gates(plan, cells, sweep, present.of_respondents)
    return weigh_blanks(plan, cells, present.of_column, rng, first, only)


def scan_joint_gates(plan: Plan, cells: Cells, sweep: int, current: Current) -> Cells:
    """Admissible codes for one sweep. Of jointly constrained gates, one is free, and the others keep their codes.

    Which one is free depends on `sweep` alone, so each sweep is an exact Gibbs step on the region that the rules allow.
    """
    if not len(cells.joint):
        return cells
    imputed = np.array([column.role == "imputed" for column in plan.columns])[:, None]
    codes = first_admissible(cells, cells.joint)
    codes = np.where(imputed & is_wanted(cells.codes[:, cells.joint]), current(cells.joint), codes)
    free = scheduled(plan, (cells.own_marks != 0) & imputed, sweep)
    rule_inputs = unpack(cells.rule_inputs, plan).about(cells.joint)
    freed: list[tuple[ColumnIndices, NDArray[np.intp], Mask]] = []
    for item in plan.items:
        # Asking Polars costs more than its work, so the waves of a discrete item go together.
        for indices in [plan.indices[item.name]] if item.discrete else [[index] for index in plan.indices[item.name]]:
            wave, chosen = free[indices].nonzero()
            if len(chosen):
                at = np.array(indices)[wave]
                freed.append((at, chosen, best_codes(plan, rule_inputs, cells, codes, at, chosen)))
    return hold_others(cells, codes, freed)


def closed_by(plan: Plan, cells: Cells, current: Current) -> Mask:
    """[column, respondent]: the cells without an answer that are not asked, given these codes of their gates."""
    shut = np.zeros(cells.codes.shape, np.bool_)
    if not len(cells.rule_inputs):
        return shut
    rule_inputs = unpack(cells.rule_inputs, plan)
    entries = rule_inputs.completed(plan, current(rule_inputs.respondents))
    for name, asked in Routing(plan.logic, entries).possibly.items():
        if name not in plan.indices:
            continue
        indices, state = plan.indices[name], rule_inputs.entries[name].state.reshape(rule_inputs.waves, -1)
        blank, asked = (state == BLANK) | (state == OTHERWISE), asked.reshape(rule_inputs.waves, -1)
        unasked = blank & ~asked
        if len(indices) < rule_inputs.waves:  # a constant item is needed if any wave asks for it
            unasked = unasked.any(0) & ~(blank & asked).any(0) & (cells.codes[indices[0], rule_inputs.respondents] < 0)
        shut[np.array(indices)[:, None], rule_inputs.respondents] = unasked
    return shut


def closed(plan: Plan, cells: Cells, current: Current) -> Mask:
    """[column, respondent]: the missing cells that the present imputations of their gates would skip."""
    return closed_by(plan, cells, lambda who: consistent(plan, cells.codes[:, who], current(who))) & cells.wanted
