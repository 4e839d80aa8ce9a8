"""The values of an imputation that no code stands for: what edits leave, fitted tails, and `values: any`."""

import zlib

import numpy as np

from ..constraints.edits.completing import by_slot, complete, own_marks
from ..constraints.edits.system import Doubles, Indices, ground
from ..constraints.restricting import closed_by
from ..data.cells import RESTRICTED, Cells, Codes
from ..data.coding import count_decimals
from ..data.edits import UNKNOWN
from ..data.plan import Column, Plan
from ..data.series import repeated_waves
from ..data.tails import FARTHEST, Tail

EXTREMES = 5  # the outermost values, whose spacing says how far a value may lie beyond them

Exact = dict[int, tuple[Indices, Doubles]]  # by column: respondents, and their values


def _between(column: Column, codes: Codes, domains: Doubles, rng: np.random.Generator) -> Doubles:
    """A value from the stretch that is nearer to each code's than to any other. The outermost stretches decay."""
    values = np.delete(column.support, [] if column.mass_code is None else [column.mass_code])
    if len(values) < 2:
        return np.full(len(codes), np.nan)
    at, last = values.searchsorted(column.support[codes]).clip(max=len(values) - 1), len(values) - 1
    near, middles = min(EXTREMES, last), values[:-1] / 2 + values[1:] / 2
    reach = rng.standard_exponential(len(codes))
    low = np.where(at, middles[at - 1 - (at > last)], values[0] - reach * (values[1 : near + 1] - values[0]).mean())
    high = np.where(
        at < last, middles[at.clip(max=last - 1)], values[-1] + reach * (values[-1] - values[-near - 1 : -1]).mean()
    )
    low, high = np.maximum(low, domains[:, 0]), np.minimum(high, domains[:, 1])
    drawn = low + rng.random(len(codes)) * (high - low)
    return np.where((codes == column.mass_code) | (low > high), np.nan, drawn)


def _in_tail(
    tail: Tail, draw: int, column: Column, codes: Codes, domains: Doubles, rng: np.random.Generator
) -> Doubles:
    """A code gives a cell its rank within its own limits. One draw of the tail's parameters turns that into a value."""
    order = tail.codes(column.support)
    place = np.minimum(np.abs(codes - order[0]), len(order) - 1)
    margin = column.margin[order] + 1e-9
    beyond = tail.share(tail.start) * (1 - np.r_[0, margin.cumsum()] / margin.sum()).clip(0)
    inner, outer = domains.T[:: tail.side]
    inner = tail.side * np.maximum(tail.side * inner, tail.side * tail.start)
    first, last = tail.share(inner), tail.share(outer)
    low, high = np.minimum(beyond[place], first), np.maximum(beyond[place + 1], last)
    low, high = np.where(low > high, low, first), np.where(low > high, high, last)
    rank = ((first - low + rng.random(len(codes)) * (low - high)) / (first - last).clip(1e-300)).clip(0, 1 - FARTHEST)
    first, last = tail.share(inner, draw), tail.share(outer, draw)
    inside = np.isin(codes, order) & (codes != column.mass_code) & (first > last)
    return np.where(inside, tail.quantile(first - rank * (first - last), draw), np.nan)


def _proposals(plan: Plan, cells: Cells, codes: Codes, imputation: int) -> Doubles:
    """[respondent, slot]: values within the cells of the codes; NaN where a code's own value is meant."""
    grounding, seed = ground(plan), plan.settings.seed
    proposals, marks = np.full(codes.shape, np.nan), own_marks(grounding, cells, cells.bounded)
    chunk = zlib.crc32(codes.tobytes())
    for index, slot in grounding.slot_of.items():
        column, loose = plan.columns[index], plan.columns[index].item.name in plan.edits.loose
        if not loose and not column.tails:
            continue
        # Skip rules know a gate's codes only, so one that its follow-ups restrict keeps its code's value.
        free = marks[:, slot] > RESTRICTED
        free[~free] = np.asarray(cells.admissible[:, : len(column.support)].all(1))[RESTRICTED - marks[~free, slot]]
        rows = np.flatnonzero((cells.status[:, slot] & UNKNOWN > 0) & free & (codes[:, slot] >= 0))
        own, domains, rng = (
            codes[rows, slot],
            cells.domains[rows, slot],
            np.random.default_rng([seed, imputation, index, chunk]),
        )
        drawn = _between(column, own, domains, rng) if loose else np.full(len(rows), np.nan)
        for tail in column.tails:
            draw = int(np.random.default_rng([seed, imputation, index]).integers(1, len(tail.shapes)))  # for all chunks
            beyond = _in_tail(tail, draw, column, own, domains, rng)
            drawn = np.where(np.isnan(beyond), drawn, beyond)
        decimals = count_decimals(column.support[column.counts > 0])
        proposals[rows, slot] = drawn if decimals is None else drawn.round(decimals)
    for indices in (plan.indices[name] for name in plan.repeating):
        if slots := [grounding.slot_of[index] for index in indices if index in grounding.slot_of]:
            answered = marks[:, slots] >= 0
            source = repeated_waves(codes[:, slots].T, answered.T).T
            values = np.where(answered, cells.domains[:, slots, 0], proposals[:, slots])
            proposals[:, slots] = np.where(answered, np.nan, np.take_along_axis(values, source, 1))
    return proposals


def _without_blur(column: Column, values: Doubles) -> Doubles:
    """Propagation widens a domain by its rounding error, which a part that takes the domain's end must not show."""
    if (decimals := count_decimals(column.support[column.counts > 0])) is None:
        return values
    rounded = values.round(decimals) + 0.0
    return np.where(np.abs(rounded - values) < 10.0 ** (-6 - decimals), rounded, values)


def keep_edits(plan: Plan, cells: Cells, codes: Codes, imputation: int) -> Exact:
    """Bring complete `codes` into line with the edits, in place. Returns the values that differ from their codes'."""
    grounding, who = ground(plan), cells.bounded
    proposals = _proposals(plan, cells, by_slot(grounding, codes, who), imputation)
    closed = closed_by(plan, cells, lambda respondents: codes[:, respondents])
    for _ in range(3):  # an edit may move a gate, and so change what is asked
        found = complete(grounding, cells, codes, closed, proposals)
        for index, slot in grounding.slot_of.items():
            own = found.codes[:, slot] >= 0
            codes[index, who[own]] = found.codes[own, slot]
        before, closed = closed, closed_by(plan, cells, lambda respondents: codes[:, respondents])
        if (before == closed).all():
            break
    for index in grounding.parts & grounding.slot_of.keys():
        slot = grounding.slot_of[index]
        found.values[:, slot] = _without_blur(plan.columns[index], found.values[:, slot])
    slots = grounding.system.slots
    differs = (found.codes >= 0) & (grounding.system.grid[slots["start"] + found.codes.clip(0)] != found.values)
    differs &= ~slots["closed"]
    return {
        index: (who[differs[:, slot]], found.values[differs[:, slot], slot])
        for index, slot in grounding.slot_of.items()
        if differs[:, slot].any()
    }
