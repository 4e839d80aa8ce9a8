"""States that are never left."""

import numpy as np

from ..data.admissible import Restrictions
from ..data.cells import MISSING, Codes, is_wanted
from ..data.entries import Mask
from ..data.plan import Plan


def _after(event: Mask) -> Mask:
    """[wave, respondent]: whether the event happened at an earlier wave."""
    return np.vstack([np.zeros_like(event[:1]), np.logical_or.accumulate(event[:-1])])


def deduce(plan: Plan, restrictions: Restrictions) -> None:
    """Give a code to each missing cell that the other waves make certain, and limit those before a later refusal."""
    for item in plan.items:
        if item.absorbing is None:
            continue
        indices, state = plan.indices[item.name], np.arange(len(item.levels)) == item.absorbing
        inside = np.array([restrictions.lies_within(index, state) for index in indices])
        outside = np.array([restrictions.lies_within(index, ~state) for index in indices])
        entered, not_yet = _after(inside), _after(outside[::-1])[::-1]
        for wave, index in enumerate(indices):
            missing = restrictions.codes[index] == MISSING
            restrictions.narrow(index, np.flatnonzero(missing & not_yet[wave] & ~entered[wave]), ~state[None])
            restrictions.codes[index, missing & entered[wave]] = item.absorbing
            restrictions.settle_certain(index)


def spare_early_waves(plan: Plan, restrictions: Restrictions) -> None:
    """Impute no onset before the first that anybody reported: a cohort often starts outside the state by design."""
    for item in plan.items:
        for index in plan.indices[item.name] if item.absorbing is not None else ():
            counts = plan.columns[index].counts
            if counts[item.absorbing] or not counts.any():
                break
            outside = np.arange(len(counts)) != item.absorbing
            restrictions.narrow(index, np.flatnonzero(restrictions.codes[index] == MISSING), outside[None])


def never_revert(absorbing: int, encoded: Codes, completed: Codes) -> Codes:
    """One item's completed codes, [wave, respondent], with every imputation after the state was reached set to it."""
    wanted = is_wanted(encoded)
    reached = np.where(wanted, completed, encoded) == absorbing
    return np.where(wanted & _after(reached), np.int16(absorbing), completed)


def count_reversals(absorbing: int, encoded: Codes) -> int:
    """Respondents whose own answers leave the state."""
    return int((_after(encoded == absorbing) & (encoded >= 0) & (encoded != absorbing)).any(0).sum())
