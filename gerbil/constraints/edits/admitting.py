"""From a slot's domain to the codes that a method may draw, and back."""

import numpy as np
from numpy.typing import NDArray

from ...data.cells import RESTRICTED
from .propagation import Status, Work, inner, is_false, is_possible
from .system import Doubles, System

Sets = NDArray[np.bool_]


@inner
def count_below(values: Doubles, value: float) -> int:
    first, end = 0, len(values)
    while first < end:
        middle = (first + end) // 2
        first, end = (middle + 1, end) if values[middle] < value else (first, middle)
    return first


@inner
def nearest_code(system: System, slot: int, value: float) -> int:
    """Never that of the mass, for any other value."""
    described = system.slots[slot]
    grid, best = system.grid[described.start : described.start + described.codes], -1
    above = count_below(grid, value)
    for code in range(len(grid)) if described.discrete else range(max(above - 2, 0), min(above + 2, len(grid))):
        usable = code != described.mass or grid[code] == value
        if usable and (best < 0 or abs(grid[code] - value) < abs(grid[best] - value)):
            best = code
    return max(best, 0)


@inner
def value_within(system: System, domain: Doubles, slot: int, code: int) -> float:
    """A code's value. If the domain lacks it: the domain's middle, or its end if it has only one."""
    described, low, high = system.slots[slot], domain[slot, 0], domain[slot, 1]
    value = system.grid[described.start + code]
    if low <= value <= high:
        return float(value)
    if described.closed or np.isinf(high - low):
        return float(low if value < low else high)
    return float(np.floor(low / 2 + high / 2) if described.integer else low + (high - low) / 2)


@inner
def _rests_on(system: System, domain: Doubles, status: Status, slot: int, clause: int) -> bool:
    """Whether only atoms that read this slot can still make a clause hold."""
    for atom in range(system.clauses[clause], system.clauses[clause + 1]):
        reads = False
        for t in range(system.atoms[atom].first, system.atoms[atom].end):
            reads |= system.terms[t].slot == slot
        if not reads and is_possible(system, domain, status, atom):
            return False
    return True


@inner
def admit(
    system: System, domain: Doubles, status: Status, work: Work, slot: int, mark: int, sets: Sets
) -> tuple[int, int, bool]:
    """The first and last admissible code, and whether `work.mask` says which of those between them are.

    `mark` and `sets` give what the skip rules allow, and take precedence. If no code fits, the nearest one stands in.
    """
    described, low, high, mask = system.slots[slot], domain[slot, 0], domain[slot, 1], work.mask
    grid = system.grid[described.start : described.start + described.codes]
    ruled = described.gate and mark <= RESTRICTED
    unasked = low == high == described.otherwise  # then the draw is only as if it had been asked
    first, last, masked = 0, len(grid) - 1, described.discrete or ruled
    if not described.discrete and not unasked:
        first, last = count_below(grid, low), count_below(grid, np.nextafter(high, np.inf)) - 1
    for code in range(first, last + 1 if masked else 0):
        mask[code] = (unasked or low <= grid[code] <= high) and (not ruled or sets[RESTRICTED - mark, code])
    for link in range(described.first_link, described.end_link if low < high else 0):
        clause = system.links[link].clause
        if system.links[link].holes and _rests_on(system, domain, status, slot, clause):
            for code in range(first, last + 1):
                domain[slot, 0] = domain[slot, 1] = grid[code]
                mask[code] = (mask[code] or not masked) and not is_false(system, domain, status, clause)
            domain[slot, 0], domain[slot, 1], masked = low, high, True
    while masked and first <= last and not mask[first]:
        first += 1
    while masked and first <= last and not mask[last]:
        last -= 1
    if first <= last:
        return first, last, masked
    value = value_within(system, domain, slot, np.intp(0))
    code = nearest_code(system, slot, value)
    if ruled and not sets[RESTRICTED - mark, code]:
        for other in range(len(grid)):
            closer = not sets[RESTRICTED - mark, code] or abs(grid[other] - value) < abs(grid[code] - value)
            code = other if sets[RESTRICTED - mark, other] and closer else code
    return code, code, False
