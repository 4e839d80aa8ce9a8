"""How one gate divides some rows into those that were asked a follow-up and those that were not.

A level is *closed* if next to nobody at it answered, though many would have at the rate of the other levels.
A *route* is a set of levels at which many more answered than elsewhere, though some answered elsewhere too.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy

from ..data.cells import MISSING, SKIPPED
from ..data.entries import Mask
from . import sql
from .sample import Answers

Counts = NDArray[Any]

MOST_LEVELS = 30  # an amount with more can only be cut at a threshold
LEAK = 0.01  # answers behind a closed gate, as a share of those expected
SHARP = 0.4  # the least rate of answers just inside a threshold, as a share of the rate further in
EDGE = 15  # the answers expected of the rows that count as just inside
USUAL = 0.3  # the least rate of answers that a question usually has among those who are asked
ROUTE = 0.75  # the highest rate of answers outside a route, as a share of the rate inside


@dataclass(frozen=True, eq=False)
class Split:
    gate: str
    text: str
    met: Mask  # by cell
    unknown: Mask  # the gate is missing
    is_route: bool
    evidence: float  # the log of the likelihood ratio against a gate without effect
    rate: float  # of answers, where the condition is met


def log_ratio(given: Counts, size: Counts, all_given: float, all_size: float) -> Counts:
    """The log likelihood of one rate in a group and another in the rest, less that of one rate for all."""

    def fit(k: Any, n: Any) -> Any:
        return xlogy(k, k) + xlogy(n - k, n - k) - xlogy(n, n)

    return fit(given, size) + fit(all_given - given, all_size - size) - fit(all_given, all_size)


def tabulate(gate: Answers, rows: Mask, asked: Mask) -> tuple[Counts, Counts]:
    """Rows and answers at each level. Being negative, SKIPPED and MISSING index the last two places."""
    level = gate.level[rows] - SKIPPED
    size, given = (np.bincount(at, minlength=len(gate.levels) - SKIPPED) for at in (level, level[asked[rows]]))
    return np.roll(size, SKIPPED), np.roll(given, SKIPPED)


def _closed_levels(size: Counts, given: Counts) -> tuple[Mask, float]:
    """The closed levels, and the lowest rate among the open ones."""
    rate = (given**2 / np.maximum(size, 1)).sum() / given.sum()  # near that of the open levels, however few
    expected = size * rate
    closed = (given <= np.maximum(LEAK * expected, expected >= 30)) & ((expected >= 2) | (size == 0))
    return closed, float((given / np.maximum(size, 1))[~closed & (expected >= 10)].min(initial=rate))


def closed_tails(size: Counts, given: Counts, sharp: float = SHARP, near: float = EDGE) -> tuple[Mask, float] | None:
    """The closed levels at either end, and the lowest rate just inside. A gradual fall is non-response, not a skip."""
    first, last = np.cumsum(given).searchsorted(np.array([0.05, 0.95]) * given.sum())
    rate = given[first : last + 1].sum() / size[first : last + 1].sum()
    gain = (size - given) * -np.log1p(-min(rate, 0.9)) + given * np.log(LEAK / 2)  # of calling a level closed
    closed, edges = np.zeros(len(size), np.bool_), []
    for side in (slice(None), slice(None, None, -1)):
        middle = np.cumsum(given[side]).searchsorted(given.sum() / 2)
        gains = np.r_[0, np.cumsum(gain[side][:middle])]
        cut = int(gains.argmax())
        inside = slice(cut, cut + int(np.cumsum(size[side][cut:] * rate).searchsorted(near)) + 1)
        edge = given[side][inside].sum() / max(size[side][inside].sum(), 1)
        if gains[cut] > np.log(1 / LEAK) and edge >= sharp * rate:
            closed[side][:cut] = True
            edges.append(min(edge, rate))
    return (closed, min(edges)) if edges else None


def _explains_answers_without_gate(size: Counts, given: Counts, rate: float) -> bool:
    """An answer under a missing gate opens the gate. If nearly all such rows answer, they came by another route."""
    usual = given[:SKIPPED].sum() / size[:SKIPPED].sum()
    most = size[MISSING] * (usual + rate) / 2
    return bool(given[MISSING] <= max(most + 2 * np.sqrt(most), 0.05 * given.sum()))


def close(gate: Answers, rows: Mask, asked: Mask) -> Split | None:
    """The condition on this gate outside which next to none of the rows were asked."""
    every_size, every_given = tabulate(gate, rows, asked)
    size, given = every_size[:SKIPPED], every_given[:SKIPPED]
    if not given.any():
        return None
    # Each way to close levels, with the gain that it must show over the other: a list of levels is the less likely.
    options = [(*tails, 0.0)] if gate.is_ordered_number and (tails := closed_tails(size, given)) else []
    if gate.item.discrete or len(size) <= MOST_LEVELS:
        options.append((*_closed_levels(size, given), 2 + len(size) / 4))
    best, most = None, -np.inf
    for closed, edge, cost in options:
        shut, leaked = size[closed].sum(), given[closed].sum()
        if not shut or leaked == given.sum():
            continue
        rate = given[~closed].sum() / size[~closed].sum()
        # Where few answer even behind an open gate, a stray answer shows a rarer event, not an error.
        tolerated = max(1, 2 * LEAK * (shut + every_size[SKIPPED]) * edge) if rate > USUAL else 0
        fits = leaked + every_given[SKIPPED] <= tolerated and _explains_answers_without_gate(
            every_size, every_given, rate
        )
        if fits and (gain := shut * rate + leaked * np.log(LEAK / 2) - cost) > most:
            evidence = log_ratio(leaked, shut, given.sum(), size.sum()) * min(1, edge / rate)
            best, most = _split(gate, ~closed, False, float(evidence), rate), gain
    return best


def route(gate: Answers, rows: Mask, asked: Mask) -> Split | None:
    """The condition on this gate that best sets apart rows that were asked."""
    every_size, every_given = tabulate(gate, rows, asked)
    size, given = every_size[:SKIPPED], every_given[:SKIPPED]
    all_size, all_given = every_size[:MISSING].sum(), every_given[:MISSING].sum()
    seen = np.flatnonzero(size)
    if len(seen) < 2:
        return None
    by_level = gate.item.discrete or len(size) <= MOST_LEVELS
    orders = [seen[np.argsort(-given[seen] / size[seen], kind="stable")]] if by_level else [seen, seen[::-1]]
    best = None
    for order in orders:
        inside, answers = np.cumsum(size[order])[:-1], np.cumsum(given[order])[:-1]
        stands_out = (all_given - answers) / (all_size - inside) <= ROUTE * answers / inside
        evidence = log_ratio(answers, inside, all_given, all_size) * stands_out
        at = int(evidence.argmax())
        if evidence[at] > (best.evidence if best else 0) and (by_level or _is_step(size[order], given[order], at + 1)):
            taken = np.isin(np.arange(len(size)), order[: at + 1])
            if not by_level:
                taken = (
                    np.logical_or.accumulate(taken[::-1])[::-1] if order is seen else np.logical_or.accumulate(taken)
                )
            best = _split(gate, taken, True, float(evidence[at]), answers[at] / inside[at])
    return best


def _is_step(size: Counts, given: Counts, cut: int) -> bool:
    """Whether the rate of answers drops at a threshold, and does not just fall through it."""
    rates = []
    for side in (slice(cut - 1, None, -1), slice(cut, None)):
        near = int(np.cumsum(size[side]).searchsorted(max(2 * EDGE, size[side].sum() / 10))) + 1
        rates.append(given[side][:near].sum() / size[side][:near].sum())
    return bool(rates[1] <= ROUTE * rates[0])


def _split(gate: Answers, opened: Mask, is_route: bool, evidence: float, rate: float) -> Split:
    met = np.r_[opened, False, False, False][gate.level]
    return Split(gate.name, condition(gate, opened), met, gate.level == MISSING, is_route, evidence, float(rate))


def condition(gate: Answers, opened: Mask, term: str = "") -> str:
    """SQL that is true at just these levels of an item."""
    term, levels = term or sql.column(gate.name), gate.levels
    first, last = np.flatnonzero(opened)[[0, -1]]
    in_order = gate.is_ordered_number and levels == sorted(levels)
    is_range = in_order and opened[first : last + 1].all() and last > first
    if not is_range or (gate.item.discrete and (last - first < 3 or (~opened).sum() == 1)):
        chosen, others = ([level for level, at in zip(levels, side, strict=True) if at] for side in (opened, ~opened))
        return sql.among(term, chosen, others)
    ends = [sql.beyond(term, levels[first], levels[first - 1])] if first else []
    return " AND ".join(ends + ([sql.beyond(term, levels[last], levels[last + 1])] if not opened[-1] else []))
