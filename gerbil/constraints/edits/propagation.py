"""Interval propagation: what one respondent's known and drawn values leave to the other cells.

Each slot has a domain [low, high]: one point if its value is known, NaN if it is null. A clause with a single atom that
can still hold narrows that atom's slots, which wakes their other clauses. A narrowing that would leave nothing is a
conflict, and is not made, so a domain is never empty. The trail of changes has a fixed length, which bounds the work.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...compiling import compiled
from ...data.edits import OPTIONAL
from .system import AT_MOST, EQUAL, LESS, UNEQUAL, Doubles, Indices, System

Status = NDArray[np.int8]

ROUNDING = 1e-14

# Infinities and NaN have meanings here, so no caller's fast arithmetic may be inherited.
_OPTIONS: Any = {"fastmath": False, "error_model": "numpy", "no_cfunc_wrapper": True}
entry = compiled(**_OPTIONS, _nrt=False)
drawing_entry = compiled(**_OPTIONS, _nrt=True)
inner = compiled(**_OPTIONS, _nrt=False, no_cpython_wrapper=True)


class Work(NamedTuple):
    trail: Doubles  # [change, (slot, its former low, its former high)]
    used: Indices  # [1]: the changes on the trail
    mask: NDArray[np.bool_]  # by code of one slot, with a spare place

    @classmethod
    def of(cls, system: System) -> "Work":
        codes = system.slots["codes"].max(initial=0)
        return cls(np.zeros((256 + 64 * len(system.slots), 3)), np.zeros(1, np.intp), np.zeros(codes + 1, np.bool_))


@inner
def is_possible(system: System, domain: Doubles, status: Status, number: int) -> bool:
    """Whether an atom is not yet false."""
    atom = system.atoms[number]
    least = most = atom.constant
    size = 0.0
    for t in range(atom.first, atom.end):
        slot, weight = system.terms[t].slot, system.terms[t].weight
        low, high = weight * domain[slot, 0], weight * domain[slot, 1]
        if low != low or (status[slot] & OPTIONAL and low != high):
            return True
        least, most = least + min(low, high), most + max(low, high)
        size += abs(low) if low == high else 0
    slack = atom.tolerance * size
    if atom.relation == UNEQUAL:
        return bool(least < -slack or most > slack)
    if atom.relation == LESS:
        return bool(least < -slack)
    return bool(least <= slack and (atom.relation == AT_MOST or most >= -slack))


@inner
def is_false(system: System, domain: Doubles, status: Status, clause: int) -> bool:
    for atom in range(system.clauses[clause], system.clauses[clause + 1]):
        if is_possible(system, domain, status, atom):
            return False
    return True


@inner
def confine(system: System, domain: Doubles, work: Work, slot: int, low: float, high: float, slack: float) -> int:
    """Narrow a domain to the values of its kind within [low, high], give or take `slack`. Returns 1 for a conflict."""
    described, least, most = system.slots[slot], domain[slot, 0], domain[slot, 1]
    if low - slack > most or high + slack < least:
        return 1
    if described.closed:
        first, last = np.inf, -np.inf
        for code in range(described.codes + 1):
            value = system.grid[described.start + code] if code < described.codes else described.otherwise
            if max(least, low - slack) <= value <= min(most, high + slack):
                first, last = min(first, value), max(last, value)
    elif described.integer:
        first, last = max(least, np.ceil(low - slack)), min(most, np.floor(high + slack))
    else:
        first, last = min(max(least, low), most), max(min(most, high), least)
    if first > last:
        return 1
    if (first > least or last < most) and work.used[0] < len(work.trail):
        change = work.trail[work.used[0]]
        change[0], change[1], change[2] = slot, least, most
        work.used[0] += 1
        domain[slot, 0], domain[slot, 1] = first + 0.0, last + 0.0  # no -0.0
    return 0


@inner
def tidy(value: float, size: float, slack: float) -> float:
    """A difference of numbers of about this size, without its rounding error."""
    if abs(value) <= slack:
        return 0.0
    scale = 10.0 ** min(13 - math.floor(math.log10(size + abs(value))), 22)
    return float(np.rint(value * scale) / scale) if scale >= 1 else value


@inner
def _narrow(system: System, domain: Doubles, status: Status, work: Work, number: int) -> int:
    """Make an atom hold: each of its open slots is confined to what the extremes of the others leave."""
    atom, terms = system.atoms[number], system.terms
    fixed, size, least, most, reach = atom.constant, 0.0, 0.0, 0.0, 0.0
    open_slots = optional = unbounded_below = unbounded_above = 0
    for t in range(atom.first, atom.end):
        low, high = terms[t].weight * domain[terms[t].slot, 0], terms[t].weight * domain[terms[t].slot, 1]
        if low != low:
            return 0
        if low == high:
            fixed, size = fixed + low, size + abs(low)
            continue
        low, high = min(low, high), max(low, high)
        open_slots, optional = open_slots + 1, optional + (status[terms[t].slot] & OPTIONAL > 0)
        reach += (abs(low) if low > -np.inf else 0.0) + (abs(high) if high < np.inf else 0.0)
        unbounded_below, least = (unbounded_below + 1, least) if low == -np.inf else (unbounded_below, least + low)
        unbounded_above, most = (unbounded_above + 1, most) if high == np.inf else (unbounded_above, most + high)
    conflicts = 0
    for t in range(atom.first, atom.end):
        slot, weight = terms[t].slot, terms[t].weight
        if domain[slot, 0] == domain[slot, 1] or optional > (status[slot] & OPTIONAL > 0):
            continue
        low = min(weight * domain[slot, 0], weight * domain[slot, 1])
        high = max(weight * domain[slot, 0], weight * domain[slot, 1])
        # The range of the rest of the sum.
        rest_low = -np.inf if unbounded_below > (low == -np.inf) else fixed + (least - (0 if low == -np.inf else low))
        rest_high = np.inf if unbounded_above > (high == np.inf) else fixed + (most - (0 if high == np.inf else high))
        slack = atom.tolerance * (size + abs(atom.constant))
        margin = 8 * slack + 1e-12
        if open_slots == 1:
            rest_low = rest_high = tidy(fixed, size, slack) if size + abs(atom.constant) > abs(fixed) else fixed
        else:  # rounding must not cost a cell the end of its range, which may be its mass
            blur = ROUNDING * (size + abs(atom.constant) + reach)
            rest_low, rest_high = rest_low - blur, rest_high + blur
        if atom.relation == UNEQUAL:
            low, high = (
                -rest_low + margin if open_slots == 1 and abs(low + rest_low) <= slack else -np.inf,
                -rest_low - margin if open_slots == 1 and abs(high + rest_low) <= slack else np.inf,
            )
        else:
            low, high = -rest_high if atom.relation == EQUAL else -np.inf, -rest_low - margin * (atom.relation == LESS)
        low, high, slack = min(low / weight, high / weight), max(low / weight, high / weight), slack / abs(weight)
        conflicts += confine(system, domain, work, slot, low, high, slack) * (optional == 0)
    return min(conflicts, 1)


@inner
def revise(system: System, domain: Doubles, status: Status, work: Work, clause: int) -> int:
    """Narrow by one clause. Returns 1 for a conflict."""
    only = -1
    for atom in range(system.clauses[clause], system.clauses[clause + 1]):
        if is_possible(system, domain, status, atom):
            if only >= 0:
                return 0
            only = atom
    return 1 if only < 0 else _narrow(system, domain, status, work, only)


@inner
def propagate(system: System, domain: Doubles, status: Status, work: Work, change: int) -> int:
    """Follow up the changes on the trail, from this one on. Returns the number of conflicts."""
    conflicts = 0
    while change < work.used[0]:
        slot = system.slots[int(work.trail[change, 0])]
        for link in range(slot.first_link, slot.end_link):
            conflicts += revise(system, domain, status, work, system.links[link].clause)
        change += 1
    return conflicts


@inner
def assign(system: System, domain: Doubles, status: Status, work: Work, slot: int, value: float) -> int:
    """Give a slot its value, on a fresh trail. Returns the number of conflicts."""
    if domain[slot, 0] == domain[slot, 1]:
        work.used[0] = 0
        return 0
    work.used[0] = 1
    work.trail[0, 0], work.trail[0, 1], work.trail[0, 2] = slot, domain[slot, 0], domain[slot, 1]
    domain[slot, 0] = domain[slot, 1] = value
    return int(propagate(system, domain, status, work, np.intp(0)))


@inner
def undo(domain: Doubles, work: Work) -> None:
    for change in range(work.used[0] - 1, -1, -1):
        slot = int(work.trail[change, 0])
        domain[slot, 0], domain[slot, 1] = work.trail[change, 1], work.trail[change, 2]
    work.used[0] = 0
