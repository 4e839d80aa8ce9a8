"""States that are never left."""

import numpy as np

from ..cells import MISSING, Codes, is_wanted
from ..plan import Plan
from .confinement import Confinement
from .entries import Mask


def _after(event: Mask) -> Mask:
    """[wave, respondent]: whether the event happened at an earlier wave."""
    return np.vstack([np.zeros_like(event[:1]), np.logical_or.accumulate(event[:-1])])


def deduce(plan: Plan, limits: Confinement) -> None:
    """Give a code to each missing cell that the other waves make certain, and limit those before a later refusal."""
    for item in plan.items:
        if item.absorbing is None:
            continue
        places, state = plan.places[item.name], np.arange(len(item.levels)) == item.absorbing
        inside = np.array([limits.lies_within(place, state) for place in places])
        outside = np.array([limits.lies_within(place, ~state) for place in places])
        entered, not_yet = _after(inside), _after(outside[::-1])[::-1]
        for wave, place in enumerate(places):
            missing = limits.codes[place] == MISSING
            limits.narrow(place, np.flatnonzero(missing & not_yet[wave] & ~entered[wave]), ~state[None])
            limits.codes[place, missing & entered[wave]] = item.absorbing
            limits.settle_certain(place)


def spare_early_waves(plan: Plan, limits: Confinement) -> None:
    """Impute no onset before the first that anybody reported: a cohort often starts outside the state by design."""
    for item in plan.items:
        for place in plan.places[item.name] if item.absorbing is not None else ():
            counts = plan.columns[place].counts
            if counts[item.absorbing] or not counts.any():
                break
            outside = np.arange(len(counts)) != item.absorbing
            limits.narrow(place, np.flatnonzero(limits.codes[place] == MISSING), outside[None])


def never_revert(absorbing: int, encoded: Codes, completed: Codes) -> Codes:
    """One item's completed codes, [wave, respondent], with every imputation after the state was reached set to it."""
    wanted = is_wanted(encoded)
    reached = np.where(wanted, completed, encoded) == absorbing
    return np.where(wanted & _after(reached), np.int16(absorbing), completed)


def count_reversals(absorbing: int, encoded: Codes) -> int:
    """Respondents whose own answers leave the state."""
    return int((_after(encoded == absorbing) & (encoded >= 0) & (encoded != absorbing)).any(0).sum())
