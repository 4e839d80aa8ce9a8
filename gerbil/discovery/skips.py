"""Skip rules that the data suggests: answers to one item after which another is never answered.

Every item is tried as the gate of every other. A gate's level is *closed* if next to nobody at that level answered the
follow-up, though many would have at the rate of the other levels. The gate that accounts for the most blanks wins,
and a second round looks among the rows it leaves open for a condition to join with AND.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ..spec.expressions import quoted

Mask = NDArray[np.bool_]

MOST_LEVELS = 30  # a gate with more is a quantity, and can only be cut at a threshold
BINS = 100
LEAK = 0.01  # answers behind a closed gate, as a share of those expected
EVIDENCE = 16  # minus the log of the chance that the closed rows are all blank by accident
SQL_WORDS = re.compile(
    r"(?i)all|and|any|array|as|between|by|case|cast|current_\w+|date|distinct|else|end|exists|extract|false|from|group"
    r"|in|interval|is|left|like|limit|not|null|or|order|position|right|select|table|then|time|top|trim|true|user|when"
    r"|where|with"
)


@dataclass(frozen=True)
class FollowUp:
    name: str
    asked: Mask  # it holds an answer, or a refusal
    counted: Mask  # rows that say anything about it


@dataclass(frozen=True)
class SkipRule:
    condition: str
    gates: tuple[str, ...]
    explained: int  # rows without an answer that the rule leaves unasked
    unanswered: int
    contradictions: int


@dataclass(frozen=True)
class _Gate:
    name: str
    values: pl.Series  # null where it has no answer
    level: NDArray[np.intp]  # 0 where it has no answer
    levels: list[Any] | None  # None for a quantity in bins


def find_rules(gates: Mapping[str, pl.Series], follow_ups: Sequence[FollowUp]) -> list[SkipRule | None]:
    """A rule, or None, for each follow-up. No rule leads back to its own item."""
    rules: list[SkipRule | None] = [None] * len(follow_ups)
    usable = [gate for name, values in gates.items() if (gate := _gate(name, values))]
    if not follow_ups or not usable:
        return rules
    asked = np.column_stack([each.asked for each in follow_ups])
    open_rows = np.column_stack([each.counted for each in follow_ups])
    unanswered = (open_rows & ~asked).sum(0)
    above: dict[str, set[str]] = {}
    for _ in range(2):
        rows, answers = open_rows.astype(np.float32), (open_rows & asked).astype(np.float32)
        scores, closed = zip(*(_score(gate, rows, answers) for gate in usable), strict=True)
        by_gate = np.array(scores)
        for k, follow_up in enumerate(follow_ups):
            ranked = np.argsort(-by_gate[:, k], kind="stable")[: (by_gate[:, k] > 0.02 * unanswered[k]).sum()]
            at = next((at for at in ranked if not _leads_to(usable[at].name, follow_up.name, above)), None)
            if at is None:
                open_rows[:, k] = False
                continue
            gate, before = usable[at], rules[k] or SkipRule("", (), 0, int(unanswered[k]), 0)
            shut = closed[at][gate.level, k] & open_rows[:, k]
            condition = _condition(gate, closed[at][1:, k], open_rows[:, k] & asked[:, k] & ~shut)
            rules[k] = SkipRule(
                f"{before.condition} AND {condition}".removeprefix(" AND "),
                (*before.gates, gate.name),
                before.explained + int((shut & ~asked[:, k]).sum()),
                before.unanswered,
                before.contradictions + int((shut & asked[:, k]).sum()),
            )
            above.setdefault(follow_up.name, set()).add(gate.name)
            open_rows[:, k] &= ~shut
    return rules


def _leads_to(name: str, target: str, above: Mapping[str, set[str]]) -> bool:
    reached, frontier = {name}, {name}
    while frontier := {gate for each in frontier for gate in above.get(each, ())} - reached:
        reached |= frontier
    return target in reached


def _gate(name: str, values: pl.Series) -> _Gate | None:
    levels = values.drop_nulls().unique().sort()
    if len(levels) < 2 or (len(levels) > MOST_LEVELS and not values.dtype.is_numeric()):
        return None
    if len(levels) == len(values) and (not values.dtype.is_float() or (levels == levels.round()).all()):
        return None  # a serial number
    rank = values.rank("dense").fill_null(0).to_numpy().astype(np.intp)
    if len(levels) > BINS:  # the lowest value, often a heap at zero, keeps a bin to itself
        rank = np.where(rank > 1, 2 + (rank - 2) * (BINS - 1) // (len(levels) - 1), rank)
    return _Gate(name, values, rank, levels.to_list() if len(levels) <= MOST_LEVELS else None)


def _score(gate: _Gate, rows: NDArray[np.float32], answers: NDArray[np.float32]) -> tuple[NDArray[Any], Mask]:
    """For each follow-up, the blanks that this gate accounts for, and which levels are closed [level, follow-up]."""
    members = csr_array((np.ones(len(rows), np.float32), (gate.level, np.arange(len(rows)))))
    size, given = members @ rows, members @ answers
    # Weighted by answers, this is near the rate at the open levels however many are closed.
    rate = (given[1:] ** 2 / np.maximum(size[1:], 1)).sum(0) / np.maximum(given[1:].sum(0), 1)
    closed = given <= LEAK * size * rate
    if gate.levels is None:
        empty = given[1:] == 0
        closed[1:] = np.logical_and.accumulate(empty) | np.logical_and.accumulate(empty[::-1])[::-1]
    else:
        closed[1:] &= (size[1:] * rate >= 2) | (size[1:] == 0)
    shut = (size * closed)[1:].sum(0)
    opened = size[1:].sum(0) - shut
    # Had the gate no effect, answers would fall among its closed and open rows by chance.
    smaller, larger = np.minimum(shut, given[1:].sum(0)), np.maximum(shut, given[1:].sum(0))
    evidence = -smaller * np.log1p(-np.minimum(larger / np.maximum(shut + opened, 1), 1 - 1e-6))
    # Among thousands of pairs, a gate that explains little needs more to rule out luck.
    needed = np.where(shut > 0.25 * (size - given).sum(0), EVIDENCE, 3 * EVIDENCE)
    sound = (evidence > needed) & (given[1:].sum(0) > 0.3 * opened)
    return ((size - given) * closed).sum(0) * sound, closed


def _condition(gate: _Gate, closed: Mask, answered: Mask) -> str:
    is_plain = re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", gate.name) and not SQL_WORDS.fullmatch(gate.name)
    name = gate.name if is_plain else quoted(gate.name)
    first, last = np.flatnonzero(~closed)[[0, -1]]
    is_run = not closed[first : last + 1].any() and gate.values.dtype.is_numeric()
    if gate.levels is None or (is_run and last - first > 2 and closed.sum() > 1):
        seen = gate.values.filter(answered)
        lowest = f"{name} > {_literal(gate.values.min())}" if first == 1 else f"{name} >= {_literal(seen.min())}"
        return " AND ".join([lowest] * bool(closed[0]) + [f"{name} <= {_literal(seen.max())}"] * bool(closed[-1]))
    opened = [_literal(level) for level, shut in zip(gate.levels, closed, strict=True) if not shut]
    if len(opened) > 2 and closed.sum() == 1:
        return f"{name} <> {_literal(gate.levels[closed.argmax()])}"
    return f"{name} = {opened[0]}" if len(opened) == 1 else f"{name} IN ({', '.join(opened)})"


def _literal(value: Any) -> str:
    return "'" + value.replace("'", "''") + "'" if isinstance(value, str) else str(value).removesuffix(".0").lower()
