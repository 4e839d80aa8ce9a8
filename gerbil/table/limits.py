"""What methods ask of the skip rules while they sample. Both functions take the cells as they were encoded."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..cells import Cells, Codes, is_wanted
from ..plan import Plan
from .clues import unpack
from .entries import BLANK, OTHERWISE, Mask
from .knots import Places, best_codes, confine, consistent, first_allowed
from .logic import Routing
from .turns import whose_turn

Current = Callable[[NDArray[np.intp]], Codes]  # the present codes of some respondents: [column, respondent]


def untangle(plan: Plan, cells: Cells, turn: int, current: Current) -> Cells:
    """Limits for one sweep. Of the gates that limit one another, one is free given the others, which keep their codes.

    Which one is free depends on `turn` alone, so each sweep is an exact Gibbs step on the region that the rules allow.
    """
    if not len(cells.tangled):
        return cells
    imputed = np.array([column.role == "imputed" for column in plan.columns])[:, None]
    codes = first_allowed(cells, cells.tangled)
    codes = np.where(imputed & is_wanted(cells.codes[:, cells.tangled]), current(cells.tangled), codes)
    free = whose_turn(plan, (cells.knots != 0) & imputed, turn)
    clues = unpack(cells.clues, plan).about(cells.tangled)
    freed: list[tuple[Places, NDArray[np.intp], Mask]] = []
    for item in plan.items:
        # Asking Polars costs more than its work, so the waves of a discrete item go together.
        for places in [plan.places[item.name]] if item.discrete else [[place] for place in plan.places[item.name]]:
            wave, chosen = free[places].nonzero()
            if len(chosen):
                at = np.array(places)[wave]
                freed.append((at, chosen, best_codes(plan, clues, cells, codes, at, chosen)))
    return confine(cells, codes, freed)


def closed_by(plan: Plan, cells: Cells, current: Current) -> Mask:
    """[column, respondent]: the cells without an answer that are not asked, given these codes of their gates."""
    shut = np.zeros(cells.codes.shape, np.bool_)
    if not len(cells.clues):
        return shut
    clues = unpack(cells.clues, plan)
    entries = clues.completed(plan, current(clues.respondents))
    for name, asked in Routing(plan.logic, entries).possibly.items():
        if name not in plan.places:
            continue
        places, state = plan.places[name], clues.entries[name].state.reshape(clues.waves, -1)
        blank, asked = (state == BLANK) | (state == OTHERWISE), asked.reshape(clues.waves, -1)
        unasked = blank & ~asked
        if len(places) < clues.waves:  # a constant item is needed if any wave asks for it
            unasked = unasked.any(0) & ~(blank & asked).any(0) & (cells.codes[places[0], clues.respondents] < 0)
        shut[np.array(places)[:, None], clues.respondents] = unasked
    return shut


def closed(plan: Plan, cells: Cells, current: Current) -> Mask:
    """[column, respondent]: the missing cells that the present imputations of their gates would skip."""
    return closed_by(plan, cells, lambda who: consistent(plan, cells.codes[:, who], current(who))) & cells.wanted
