"""A cell's draw within its domain, for methods that give their conditional as weighted options: chances, or donors."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...data.cells import Codes
from ...data.edits import INFORMED
from .admitting import Sets, admit, count_below, value_within
from .normal import MOST_SHIFT, area, draw_within, mean_keeping_shift
from .propagation import Status, Work, assign, drawing_entry, entry, inner
from .scales import Scales
from .system import Doubles, Indices, System

RETRIES = 16  # of a draw that falls between two runs of admissible codes


class Conditionals(NamedTuple):
    """By cell. The normal law is that of the options' normal scores, without the mass."""

    options: Codes  # [cell, option]
    weights: Doubles  # [cell, option]; 0 for the mass
    at_mass: Doubles
    mean: Doubles
    sd: float


class Recipients(NamedTuple):
    slot: int
    rows: Indices  # among the domains
    marks: Codes
    sets: Sets
    codes: Codes  # changed in place


@entry
def fix_cells(
    system: System, domains: Doubles, statuses: Status, work: Work, chosen: Sets, codes: Codes, values: Doubles
) -> None:
    """Give the chosen cells these values or, for NaN, those of their codes. All three are [respondent, slot]."""
    for r in range(len(domains)):
        for slot in range(chosen.shape[1]):
            if chosen[r, slot]:
                value = values[r, slot]
                value = value if value == value else value_within(system, domains[r], slot, np.intp(codes[r, slot]))
                assign(system, domains[r], statuses[r], work, slot, value)


@entry
def settle_plain(
    system: System, domains: Doubles, statuses: Status, work: Work, cells: Recipients, pending: NDArray[np.bool_]
) -> None:
    """A cell with every code admissible keeps its draw, and one with a single code takes it. The rest are `pending`."""
    slot, codes = cells.slot, system.slots[cells.slot].codes
    for i, r in enumerate(cells.rows):
        first, last, masked = admit(system, domains[r], statuses[r], work, slot, cells.marks[i], cells.sets)
        free = first == 0 and last == codes - 1
        for code in range(codes if free and masked else 0):
            free &= work.mask[code]
        pending[i] = first < last and not free
        if not pending[i]:
            code = int(np.intp(cells.codes[i])) if free else first
            cells.codes[i] = code
            assign(system, domains[r], statuses[r], work, slot, value_within(system, domains[r], slot, code))


@inner
def _pick_option(options: Codes, weights: Doubles, scores: Doubles, mean: float, most: float, uniform: float) -> int:
    """By weight times exp(tilt * score), with the tilt, up to `most`, that gives the scores this mean."""
    tilt = 0.0
    for step in range(7):
        total = first = second = 0.0
        for k in range(len(options)):
            gap = scores[options[k]] - mean
            weight = weights[k] * np.exp(min(tilt * gap, 50.0))
            total, first, second = total + weight, first + weight * gap, second + weight * gap * gap
        if step == 6 or not most or abs(first) < 1e-3 * total:
            break
        variance = max(second / total - (first / total) ** 2, 1e-9)
        tilt = min(max(tilt - min(max(first / total / variance, -most / 2), most / 2), -most), most)
    left, chosen = uniform * total, 0
    for k in range(len(options)):
        if weights[k] > 0 and left >= 0:
            left, chosen = left - weights[k] * np.exp(min(tilt * (scores[options[k]] - mean), 50.0)), k
    return int(options[chosen])


@drawing_entry
def draw_pending(
    system: System, scales: Scales, domains: Doubles, statuses: Status, work: Work, cells: Recipients,
    given: Conditionals, rng: np.random.Generator,
) -> None:  # fmt: skip
    """The mass or not; then an admissible option; or, if there is none, a draw from the normal law.

    An informed cell's interval is often narrow or beyond all donors, so its amount always comes from that law.
    """
    slot, described, sd = cells.slot, system.slots[cells.slot], given.sd
    edges, scores, mass = scales.edges[described.start :], scales.scores[described.start :], described.mass
    weights, mask = np.empty(given.weights.shape[1]), work.mask
    for i, r in enumerate(cells.rows):
        first, last, masked = admit(system, domains[r], statuses[r], work, slot, cells.marks[i], cells.sets)
        informed, mean = statuses[r, slot] & INFORMED > 0, given.mean[i]
        tilted = described.tilted and not informed
        low, high = (edges[first] - mean) / sd, (edges[last + 1] - mean) / sd
        elsewhere = (1 - given.at_mass[i]) * (area(low, high) if informed else 1.0)
        for k, option in enumerate(given.options[i]):
            weights[k] = given.weights[i, k] * (first <= option <= last and (not masked or mask[option]))
        at_mass = first <= mass <= last and (not masked or mask[mass])
        if at_mass and rng.random() * (given.at_mass[i] + elsewhere) < given.at_mass[i]:
            code = mass
        elif weights.sum() > 0 and (described.discrete or not informed):
            code = _pick_option(given.options[i], weights, scores, mean, tilted * MOST_SHIFT / sd, rng.random())
        else:
            shift, code = mean_keeping_shift(low, high) if tilted else 0.0, last if first == mass else first
            for _ in range(RETRIES):
                score = mean + sd * (shift + draw_within(low - shift, high - shift, rng.random()))
                drawn = first + count_below(edges[first + 1 : last + 1], score)
                if drawn != mass and (not masked or mask[drawn]):
                    code = drawn
                    break
        cells.codes[i] = code
        assign(system, domains[r], statuses[r], work, slot, value_within(system, domains[r], slot, code))
