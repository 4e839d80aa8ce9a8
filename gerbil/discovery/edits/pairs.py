"""Pairs of levels that never meet: rectangles of empty cells in the table of two items, or of two successive waves.

A corner may be empty merely because the items are related. So the rows to expect in it are the fewest under three
degrees of dependence: a moderate one, the one in the rest of the table, and the one that a third item suggests.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...data.entries import Mask
from ...spec.clauses import Term
from .. import sql
from ..sample import Answers, Sample, count_bits, to_bits
from ..splits import condition
from . import copula
from .candidate import CHANCE, ERRORS, Candidate, Level, log_choices, universes
from .orders import REVERSE

MODERATE = 0.3  # the latent correlation that any two items are allowed
MOST_LEVELS = 60
FEWEST = 5  # rows that independence would put at a level of a rectangle


@dataclass(frozen=True, eq=False)
class Side:
    """A discrete item; or a semicontinuous one, as its mass and the rest."""

    answers: Answers
    term: Term
    level: NDArray[np.int32]
    count: int

    @classmethod
    def of(cls, answers: Answers) -> "Side | None":
        item, term = answers.item, Term(answers.name)
        if item.discrete:
            return (
                cls(answers, term, answers.level, len(answers.levels))
                if 1 < len(answers.levels) <= MOST_LEVELS
                else None
            )
        if item.mass is None or item.mass not in answers.levels:
            return None
        level = np.where(answers.answered, answers.level != answers.levels.index(item.mass), answers.level)
        return cls(answers, term, level, 2)

    def holds(self, chosen: Mask) -> Mask:
        return np.r_[chosen, False, False, False][self.level]

    def text(self, chosen: Mask) -> str:
        term = sql.previous(self.term.name) if self.term.kind == "previous" else sql.column(self.term.name)
        if self.answers.item.discrete:
            return condition(self.answers, chosen, term)
        return f"{term} {'=' if chosen[0] else '<>'} {sql.literal(self.answers.item.mass)}"

    def levels(self, chosen: Mask) -> list[Level]:
        values, mass = self.answers.levels, self.answers.item.mass
        if not self.answers.item.discrete:
            others = [value for value in values if value != mass]
            values = [mass, (others[0], others[-1])]
        return [(self.term, value) for value, at in zip(values, chosen, strict=True) if at]

    def supported(self, empty: Mask, expected: NDArray[Any]) -> Mask:
        """Of the levels that are empty, those where that means something; and in an ordered item, any beyond them."""
        kept = empty & (expected >= FEWEST)
        for end in (slice(None), slice(None, None, -1)) if self.answers.item.kind == "ordinal" else ():
            tail = np.logical_and.accumulate(empty[end])
            kept[end] |= np.logical_or.accumulate((tail & kept[end])[::-1])[::-1]
        return kept

    def log_choices(self, chosen: Mask) -> float:
        is_tail = self.answers.item.kind == "ordinal" and np.count_nonzero(np.diff(chosen)) == 1
        return math.log(2 * self.count - 2) if is_tail else log_choices(self.count, int(chosen.sum()))


class ThirdItems:
    """Every ordered item, cut in two near its median. Items that both go with a third go with each other."""

    def __init__(self, sample: Sample) -> None:
        items = [each for each in sample.items.values() if each.item.kind != "categorical" and each.answered.any()]
        self._names = np.array([each.name for each in items], object)
        self._seen = to_bits(np.array([each.answered for each in items] or [sample.present]))[: len(items)]
        self._high = to_bits(np.array([self._upper_half(each) for each in items] or [sample.present]))[: len(items)]
        self._known: dict[tuple[str, bytes], tuple[NDArray[Any], Mask]] = {}

    @staticmethod
    def _upper_half(answers: Answers) -> Mask:
        shares = np.cumsum(np.bincount(answers.level[answers.answered])) / answers.answered.sum()
        return answers.level > np.abs(shares - 0.5).argmin()

    def _with_each(self, side: Side, chosen: Mask) -> tuple[NDArray[Any], Mask]:
        """The latent correlation of some levels with each item, and whether that table has an empty cell itself."""
        if (key := (side.term.name, chosen.tobytes())) not in self._known:
            groups = to_bits(side.holds(chosen)), to_bits(side.holds(~chosen))
            cells = np.array(
                [count_bits(half & each) for each in groups for half in (self._high, self._seen & ~self._high)]
            )
            joint, first_only, second_only, _ = (cells + 0.5) / (cells.sum(0) + 2)
            first, second = joint + first_only, joint + second_only
            rarest = np.minimum(first, 1 - first) * np.minimum(second, 1 - second) * cells.sum(0)
            informative = (rarest >= FEWEST) | (cells.min(0) >= FEWEST)
            correlation = copula.tetrachoric(first, second, joint) * informative * (self._names != side.term.name)
            self._known[key] = correlation, cells.min(0) <= ERRORS * rarest
        return self._known[key]

    def repulsion(self, first: Side, rows: Mask, second: Side, columns: Mask) -> float:
        """How strongly one third item draws the two sets of levels apart, unless a rule ties it to both."""
        (one, tied), (other, tied_too) = self._with_each(first, rows), self._with_each(second, columns)
        return float(np.minimum(abs(one), abs(other))[(one * other < 0) & ~(tied & tied_too)].max(initial=0))


def _rectangles(first: Side, second: Side, empty: Mask, expected: NDArray[Any]) -> Iterator[tuple[Mask, Mask]]:
    """The largest empty rectangle through each row's empty cells, and through each column's."""
    widest: list[tuple[Any, Any]] = [(empty[:, row].all(1), row) for row in empty & (expected.sum(0) > 0)]
    widest += [(column, empty[column].all(0)) for column in empty.T & (expected.sum(1) > 0)]
    for rows, columns in widest:
        kept = first.supported(rows, expected[:, columns].sum(1))
        if (across := second.supported(columns, expected[kept].sum(0))).any():
            yield kept, across


def _forbidden(first: Side, second: Side, tried: float, sample: Sample, thirds: ThirdItems) -> Iterator[Candidate]:
    seen = (first.level >= 0) & (second.level >= 0)
    table = np.bincount(first.level[seen] * second.count + second.level[seen], minlength=first.count * second.count)
    table, size = table.reshape(first.count, second.count), int(seen.sum())
    expected = np.outer(table.sum(1), table.sum(0)) / max(size, 1)
    nearly, used = table <= ERRORS * expected, np.ix_(table.any(1), table.any(0))
    found = (each for empty in (table == 0, nearly) for each in _rectangles(first, second, empty, expected))
    fitted = None
    for rows, columns in {(rows.tobytes(), columns.tobytes()): (rows, columns) for rows, columns in found}.values():
        shares, cells = (table[rows].sum() / size, table[:, columns].sum() / size), np.ix_(rows, columns)
        rarer = first.holds(rows) if shares[0] < shares[1] else second.holds(columns)
        independence, rate = sample.independence(rarer & seen), copula.both(*shares, -MODERATE)
        candidate = Candidate(
            f"NOT ({first.text(rows)} AND {second.text(columns)})",
            rate * independence,
            tried + first.log_choices(rows) + second.log_choices(columns),
            universes(first.answers, second.answers),
            frozenset(map(frozenset, product(first.levels(rows), second.levels(columns)))),
        )
        if not candidate.is_beyond_chance(size / sample.share):
            continue
        if first.term.kind == "previous":  # an item that seldom changes has few moves in either direction
            rate = min(rate * independence, REVERSE * table.T[cells].sum() / size) / independence
        else:
            rate = min(rate, copula.both(*shares, -thirds.repulsion(first, rows, second, columns)))
        if fitted is None:
            fitted = np.zeros(table.shape)
            fitted[used] = copula.extend_to_empty_cells(table[used], nearly[used])
        yield replace(candidate, rate=min(rate, fitted[cells].sum()) * independence)


def forbidden_pairs(sample: Sample) -> Iterator[Candidate]:
    sides = [side for answers in sample.items.values() if (side := Side.of(answers))]
    if not sides:
        return
    thirds = ThirdItems(sample)
    if sample.shape[0] > 1:
        # Orders cover the items with more levels.
        moving = [
            side
            for side in sides
            if side.answers.changes and (side.count == 2 or side.answers.item.kind == "categorical")
        ]
        for side in moving:
            before = replace(side, term=Term(side.term.name, "previous"), level=sample.previous(side.level))
            yield from _forbidden(before, side, math.log(len(moving)), sample, thirds)
    tried = log_choices(len(sides), 2)
    bits = np.concatenate([to_bits(side.level == np.arange(side.count)[:, None]) for side in sides])
    counts = np.array([side.count for side in sides])
    ends = np.cumsum(counts)
    for k, first in enumerate(sides[:-1]):
        # This item's tables with all later ones, side by side.
        tables = np.array([count_bits(bits[ends[k] :] & row) for row in bits[ends[k] - first.count : ends[k]]])
        starts = ends[k:-1] - ends[k]
        margins = np.add.reduceat(tables, starts, axis=1).repeat(counts[k + 1 :], axis=1)
        expected = margins * tables.sum(0) / np.maximum(margins.sum(0), 1)
        lacking = np.add.reduceat((expected * (tables <= ERRORS * expected)).sum(0), starts)
        for at in np.flatnonzero(lacking >= max(FEWEST, sample.share * (tried - math.log(CHANCE)))):
            if first.answers.incomplete or sides[k + 1 + at].answers.incomplete:
                yield from _forbidden(first, sides[k + 1 + at], tried, sample, thirds)
