"""Metropolis moves that share a known total out among its missing parts.

No part can move alone, so a move takes two of them and keeps their weighted sum. It proposes that the first is at its
mass, that the second is, or that the first takes an observed value; the other takes the rest. The method's model is
given as a normal law of some rows, with precision W. Each part has two factors, its mass and its value, and each factor
has a latent and perhaps an indicator. The ratio of densities telescopes over the four factors,

    p(new) / p(old) = product of P(a factor's new state | all others) / P(its old state | all others),

where each factor is redrawn within its new state before the next is looked at, in one order or its reverse.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...data.edits import SPLIT, UNKNOWN
from .admitting import count_below, nearest_code
from .normal import area, draw_within
from .propagation import Status, drawing_entry, entry, inner, is_false, tidy
from .scales import DECAY
from .system import Doubles, Indices, System

MOVES = 6  # in a sweep, for each missing part
MASS, VALUE = range(2)


class Law(NamedTuple):
    """A normal law of some rows. Arrays by code are laid out as `System.grid` is."""

    rows: Indices  # [slot, factor, (latent, indicator)]; -1 where there is none
    precision: Doubles
    edges: Doubles  # by code: the lower cut of its value's latent; the mass has none of its range
    mass_cuts: Doubles  # by slot: the mass's latent is below it at the mass
    shares: Doubles  # by code: the share of the amounts that lie below it
    widths: Doubles  # by code: the length of the item's scale that it stands for


@entry
def mark_splits(
    system: System, totals: Indices, domains: Doubles, statuses: Status, ordered: NDArray[np.bool_]
) -> None:
    """Mark the missing parts of known totals. No pair could move in two totals that overlap, unless they are nested."""
    for r in range(len(domains)):
        domain, status = domains[r], statuses[r]
        for total in totals:
            count = _open_parts(system, total, domain, status, ordered)
            for other in totals if count > 1 else totals[:0]:
                if (
                    0
                    < _shared(system, total, other, domain)
                    < min(count, _open_parts(system, other, domain, status, ordered))
                ):
                    count = 0
            for t in range(system.atoms[total].first, system.atoms[total].end if count > 1 else 0):
                slot = system.terms[t].slot
                status[slot] |= SPLIT * (domain[slot, 0] < domain[slot, 1])


@inner
def _open_parts(system: System, total: int, domain: Doubles, status: Status, ordered: NDArray[np.bool_]) -> int:
    """How many there are; 0 if one of them cannot move, or if a term is null."""
    count = 0
    for t in range(system.atoms[total].first, system.atoms[total].end):
        slot = system.terms[t].slot
        if domain[slot, 0] != domain[slot, 1]:
            if status[slot] & ~SPLIT != UNKNOWN or not ordered[slot]:
                return 0
            count += 1
    return count


@inner
def _shared(system: System, total: int, other: int, domain: Doubles) -> int:
    count = 0
    for t in range(system.atoms[total].first, system.atoms[total].end):
        slot = system.terms[t].slot
        for u in range(system.atoms[other].first, system.atoms[other].end):
            count += system.terms[u].slot == slot and domain[slot, 0] < domain[slot, 1]
    return count


@inner
def _set_row(law: Law, x: Doubles, sums: Doubles, row: int, value: float) -> None:
    change, x[row] = value - x[row], value
    for other in range(len(x)):
        sums[other] += law.precision[row, other] * change


@inner
def _move_factor(
    system: System, law: Law, x: Doubles, sums: Doubles, slot: int, factor: int, old: int, new: int, uniform: float
) -> float:
    """Redraw a factor within the state of its new code. Returns P(new state) / P(old state)."""
    described, latent, indicator = system.slots[slot], law.rows[slot, factor, 0], law.rows[slot, factor, 1]
    if latent < 0:
        return 1.0
    root = np.sqrt(law.precision[latent, latent])
    mean, ratio = x[latent] - sums[latent] / root**2, 1.0
    for is_new in range(2):
        code = new if is_new else old
        at_mass, at = code == described.mass, described.start + code
        if factor == MASS:
            low, high = (-1e15, law.mass_cuts[slot]) if at_mass else (law.mass_cuts[slot], 1e15)
        else:
            low, high = (-1e15, 1e15) if at_mass else (law.edges[at], law.edges[at + 1])
        chance = max(area((low - mean) * root, (high - mean) * root), 1e-100)
        ratio *= chance if is_new else 1 / chance
    drawn = mean + draw_within((low - mean) * root, (high - mean) * root, uniform) / root
    if indicator >= 0:  # of the upper of two states
        change = (drawn > (law.mass_cuts[slot] if factor == MASS else _cut(law, described))) - x[indicator]
        ratio *= np.exp(min(-change * sums[indicator] - change**2 * law.precision[indicator, indicator] / 2, 100.0))
        _set_row(law, x, sums, indicator, x[indicator] + change)
    _set_row(law, x, sums, latent, drawn)
    return float(ratio)


@inner
def _cut(law: Law, described: NDArray[np.void]) -> float:
    """The only cut of a value with two states."""
    return float(law.edges[described.start + 1 + (described.mass == 0)])  # type: ignore[attr-defined]


@inner
def _fits(system: System, static: Doubles, domain: Doubles, status: Status, slot: int) -> bool:
    described, value = system.slots[slot], domain[slot, 0]
    if not static[slot, 0] <= value <= static[slot, 1] or (described.integer and value % 1):
        return False
    if described.discrete and system.grid[described.start + nearest_code(system, slot, value)] != value:
        return False
    for link in range(described.first_link, described.end_link):
        if is_false(system, domain, status, system.links[link].clause):
            return False
    return True


@inner
def _weight(system: System, law: Law, a: int, b: int, code_a: int, code_b: int, ratio: float, within: float) -> float:
    """What turns the chance of two codes into a density along the line, over that of proposing them."""
    at_a, at_b = system.slots[a].start + code_a, system.slots[b].start + code_b
    if code_b == system.slots[b].mass:
        return float(1 / law.widths[at_a] / abs(ratio))
    if code_a == system.slots[a].mass:
        return float(1 / law.widths[at_b])
    return float(within / (law.shares[at_a + 1] - law.shares[at_a]) / law.widths[at_b])


@inner
def _beyond(system: System, slot: int, value: float) -> float:
    """How many times the range of a slot's codes a value lies above the first; at least 1."""
    start = system.slots[slot].start
    first, last = system.grid[start], system.grid[start + system.slots[slot].codes - 1]
    return float(max((value - first) / (last - first), 1.0))


@inner
def _move_pair(
    system: System, law: Law, static: Doubles, domain: Doubles, status: Status, x: Doubles, sums: Doubles,
    a: int, b: int, ratio: float, uniforms: Doubles,
) -> bool:  # fmt: skip
    """Keeps ratio * a + b. Returns whether the move is accepted; if not, the caller restores all that has changed."""
    first, second, old_a, old_b = system.slots[a], system.slots[b], domain[a, 0], domain[b, 0]
    total, size = ratio * old_a + old_b, abs(ratio * old_a) + abs(old_b)
    grid, shares = system.grid[first.start : first.start + first.codes], law.shares[first.start :]
    ends = (total - static[b, 0]) / ratio, (total - static[b, 1]) / ratio
    low = count_below(grid, max(static[a, 0], min(ends)) - 1e-9 * size)
    end = count_below(grid, np.nextafter(min(static[a, 1], max(ends)) + 1e-9 * size, np.inf))
    within = shares[end] - shares[low]
    masses = (first.mass >= 0) + (second.mass >= 0)
    kind = int(uniforms[0] * (2 + masses))  # an observed value is proposed twice as often as either mass
    if kind >= 2 and (kind == 3 or first.mass < 0):
        new_b = system.grid[second.start + second.mass]
        new_a = tidy(total - new_b, size, 1e-12 * size) / ratio
    else:
        code = first.mass if kind >= 2 else count_below(shares[1 : len(grid)], shares[low] + uniforms[1] * within)
        new_a = grid[code]
        new_b = tidy(total - ratio * new_a, size, 1e-12 * size)
    codes_a = nearest_code(system, a, old_a), nearest_code(system, a, new_a)
    codes_b = nearest_code(system, b, old_b), nearest_code(system, b, new_b)
    domain[a, 0], domain[a, 1], domain[b, 0], domain[b, 1] = new_a, new_a, new_b, new_b
    strays = kind < 2 and not first.discrete and not second.discrete and codes_b[1] == second.mass
    if strays or not (_fits(system, static, domain, status, a) and _fits(system, static, domain, status, b)):
        return False
    odds = _weight(system, law, a, b, codes_a[1], codes_b[1], ratio, within / 2)
    odds /= _weight(system, law, a, b, codes_a[0], codes_b[0], ratio, max(within / 2, 1e-9))
    odds *= (
        _beyond(system, a, old_a) * _beyond(system, b, old_b) / _beyond(system, a, new_a) / _beyond(system, b, new_b)
    ) ** DECAY
    for turn in range(4):
        step = turn if uniforms[2] < 0.5 else 3 - turn
        slot, (old, new) = (a, codes_a) if step < 2 else (b, codes_b)
        odds *= _move_factor(system, law, x, sums, slot, step % 2, old, new, uniforms[3 + turn])
    return bool(uniforms[7] < odds)


@drawing_entry
def split_totals(
    system: System, law: Law, totals: Indices, static: Doubles, domains: Doubles, statuses: Status,
    rows: Doubles, sums: Doubles, rng: np.random.Generator,
) -> None:  # fmt: skip
    """Changes the `domains`, in which all but computed cells are fixed, and the `rows` with their `sums` W x."""
    uniforms, parts = np.empty(8), np.empty(len(system.slots), np.intp)
    kept_rows, kept_sums = np.empty(rows.shape[1]), np.empty(rows.shape[1])
    for r in range(len(domains)):
        domain, status, x, s = domains[r], statuses[r], rows[r], sums[r]
        for total in totals:
            count, movable = 0, True
            for t in range(system.atoms[total].first, system.atoms[total].end):
                slot = system.terms[t].slot
                parts[count] = t
                count += status[slot] & SPLIT > 0
                movable &= domain[slot, 0] == domain[slot, 1]
            for _ in range(MOVES * count if count > 1 and movable else 0):
                one = int(rng.random() * count)
                a, b = (
                    system.terms[parts[one]],
                    system.terms[parts[(one + 1 + int(rng.random() * (count - 1))) % count]],
                )
                old_a, old_b = domain[a.slot, 0], domain[b.slot, 0]
                for k in range(len(uniforms)):
                    uniforms[k] = rng.random()
                for k in range(len(x)):
                    kept_rows[k], kept_sums[k] = x[k], s[k]
                ratio = a.weight / b.weight
                if not _move_pair(system, law, static[r], domain, status, x, s, a.slot, b.slot, ratio, uniforms):
                    domain[a.slot, 0] = domain[a.slot, 1] = old_a
                    domain[b.slot, 0] = domain[b.slot, 1] = old_b
                    for k in range(len(x)):
                        x[k], s[k] = kept_rows[k], kept_sums[k]
