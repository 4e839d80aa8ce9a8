"""The domains with which a respondent starts, and values near given codes that keep every edit."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...data.cells import Codes
from ...data.edits import HIDDEN, OPTIONAL, SPLIT, UNKNOWN
from .admitting import Sets, admit, nearest_code, value_within
from .propagation import Status, Work, assign, confine, entry, inner, is_false, propagate, revise, undo
from .system import Doubles, Indices, System

NEAR_CODES, OTHER_VALUES = 48, 16  # tried for one cell
RESTARTS = 12


class Targets(NamedTuple):
    """[respondent, slot]"""

    codes: Codes
    values: Doubles  # to try before the code's own, or NaN
    marks: Codes  # what the skip rules allow
    order: Indices  # the slots, in the order in which they get their values


@entry
def narrow_all(system: System, domains: Doubles, statuses: Status, work: Work) -> None:
    """Propagate what is known. Earlier clauses come first, so they prevail in a conflict."""
    for r in range(len(domains)):
        work.used[0] = 0
        for clause in range(len(system.clauses) - 1):
            revise(system, domains[r], statuses[r], work, clause)
        propagate(system, domains[r], statuses[r], work, np.intp(0))


@entry
def prefer_observed(system: System, domains: Doubles, statuses: Status, work: Work) -> None:
    """Keep each cell to the sign of its item's answers, and then to their range, wherever the edits allow it."""
    for r in range(len(domains)):
        domain, status = domains[r], statuses[r]
        for ranged in range(2):
            for slot in range(len(domain)):
                if not status[slot] & UNKNOWN or (ranged and status[slot] & OPTIONAL):
                    continue
                described, work.used[0] = system.slots[slot], 0
                low, high = (described.least, described.greatest) if ranged else (described.floor, np.inf)
                # A total beyond all answers is mostly one large part, and must not be spread over the others.
                high = np.inf if status[slot] & SPLIT and not described.discrete else high
                confine(system, domain, work, slot, low, high, 0.0)
                if propagate(system, domain, status, work, np.intp(0)):
                    undo(domain, work)


@inner
def _other_value(system: System, domain: Doubles, slot: int, near: float, attempt: int) -> float:
    """A value that need not be any code's: an end of the domain, or whole steps to either side of `near`."""
    value = domain[slot, attempt] if attempt < 2 else near + (attempt // 2) * (1 if attempt % 2 else -1)
    usable = np.isfinite(value) and domain[slot, 0] <= value <= domain[slot, 1] and not system.slots[slot].closed
    return float(value) if usable else np.nan


@inner
def _give_value(
    system: System, domain: Doubles, status: Status, work: Work, slot: int, targets: Targets, r: int, sets: Sets
) -> int:
    """The admissible value nearest to the target that raises the fewest conflicts. Returns their number."""
    first, last, masked = admit(system, domain, status, work, slot, targets.marks[r, slot], sets)
    centre = min(max(np.intp(targets.codes[r, slot]), first), last)
    best, fewest = value_within(system, domain, slot, centre), 1 << 30
    tried = step = 0
    while tried <= NEAR_CODES + OTHER_VALUES:
        if not tried:
            value = targets.values[r, slot] if domain[slot, 0] <= targets.values[r, slot] <= domain[slot, 1] else np.nan
        elif tried <= NEAR_CODES and step <= 2 * (last - first):
            code, step = centre + (step + 1) // 2 * (1 if step % 2 else -1), step + 1
            if code < first or code > last or (masked and not work.mask[code]):
                continue
            value = value_within(system, domain, slot, code)
        else:
            tried = max(tried, NEAR_CODES + 1)
            value = _other_value(system, domain, slot, best, tried - NEAR_CODES - 1)
        tried += 1
        if value == value:
            conflicts = assign(system, domain, status, work, slot, value)
            if not conflicts:
                return 0
            undo(domain, work)
            best, fewest = (value, conflicts) if conflicts < fewest else (best, fewest)
    return int(assign(system, domain, status, work, slot, best))


@inner
def _breaks(system: System, domain: Doubles, status: Status, clause: int) -> bool:
    """Whether a clause is false, and not by answers alone."""
    first, end = system.atoms[system.clauses[clause]].first, system.atoms[system.clauses[clause + 1] - 1].end
    imputed = False
    for t in range(first, end):
        imputed |= status[system.terms[t].slot] & UNKNOWN > 0
    return imputed and is_false(system, domain, status, clause)


@inner
def _is_hopeless(system: System, domain: Doubles, status: Status) -> bool:
    for clause in range(len(system.clauses) - 1):  # noqa: SIM110
        if _breaks(system, domain, status, clause):
            return True
    return False


@entry
def solve(
    system: System, domains: Doubles, statuses: Status, work: Work, targets: Targets, sets: Sets, broken: Sets
) -> None:
    """Fix every unknown cell that is not optional, in place. `broken` is [respondent, clause].

    Cells take values in turn. One that finds none moves to the front, and the search starts again. The last row of
    `domains` is spare.
    """
    before = domains[-1]
    for r in range(len(statuses)):
        domain, status, order = domains[r], statuses[r], targets.order[r]
        for slot in range(len(domain)):
            before[slot, 0], before[slot, 1] = domain[slot, 0], domain[slot, 1]
        for restart in range(RESTARTS + 1):
            stuck = -1
            for turn in range(len(order)):
                slot = order[turn]
                if status[slot] & (UNKNOWN | OPTIONAL | HIDDEN) != UNKNOWN or domain[slot, 0] == domain[slot, 1]:
                    continue
                if _give_value(system, domain, status, work, slot, targets, r, sets) and stuck < 0 < turn:
                    stuck = turn
            if stuck < 0 or restart == RESTARTS or _is_hopeless(system, before, status):
                break
            for turn in range(stuck, 0, -1):
                order[turn], order[turn - 1] = order[turn - 1], order[turn]
            for slot in range(len(domain)):
                domain[slot, 0], domain[slot, 1] = before[slot, 0], before[slot, 1]
        for clause in range(broken.shape[1]):
            broken[r, clause] = _breaks(system, domain, status, clause)


@entry
def nearest_codes(system: System, values: Doubles, codes: NDArray[np.int16]) -> None:
    """Both are [respondent, slot]. A NaN leaves its code as it is."""
    for r in range(len(values)):
        for slot in range(len(system.slots)):
            if system.slots[slot].column >= 0 and np.isfinite(values[r, slot]):
                codes[r, slot] = nearest_code(system, slot, values[r, slot])
