"""Columns of codes as the terms of a regression, for methods that regress each column on the others.

A term is a look-up table over one column's codes. A cell without a value counts as the column's mean, and a
"not asked" term beside it gives those respondents a level of their own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..data.cells import ABSENT, RESTRICTED, SKIPPED, Codes
from ..data.interactions import Factor
from ..data.markers import estimable_terms
from ..data.plan import Column, Plan
from .compiling import compiled

Indices = NDArray[np.int64]

TILE = 4096  # respondents whose terms are held at once
KNOTS = (0.25, 0.5, 0.75)
MOST_STEPS = 12  # a longer ordinal scale predicts by its score alone


class Term(NamedTuple):
    values: NDArray[np.float64]  # by code
    level: int = -1  # the category that it indicates, in an unordered item


def standardised(values: NDArray[np.float64], counts: NDArray[np.int64]) -> NDArray[np.float64]:
    """Values by code, shifted and scaled to mean 0 and variance 1 among the answers."""
    shares = counts / max(counts.sum(), 1)
    scaled = values / (np.abs(values).max() or 1)  # squares of huge values would overflow
    centred = scaled - shares @ scaled
    return centred / (np.sqrt(shares @ centred**2) or 1)


def column_terms(column: Column) -> list[Term]:
    """Indicators stay on their 0-1 scale; numbers get the spread of an even indicator, so that one prior fits both."""
    kind, counts = column.item.kind, column.counts
    seen = np.flatnonzero(counts)
    if column.role == "fixed" or len(seen) < 2:
        return []

    def indicator(code: int | np.integer) -> NDArray[np.float64]:
        return (np.arange(len(counts)) == code) - counts[code] / counts.sum()

    if len(seen) == 2:
        return [Term(indicator(seen[1]))]
    if kind == "categorical":
        return [Term(indicator(code), int(code)) for code in seen]
    terms = [Term(standardised(column.scale, counts) / 2)]
    if kind == "ordinal":
        return terms + [Term(indicator(code)) for code in seen[1:-1] if len(seen) <= MOST_STEPS]
    if column.mass_code is not None:
        terms.append(Term(indicator(column.mass_code)))
    if column.role == "complete" and column.scores is None:
        knots = np.unique(np.searchsorted(np.cumsum(counts) / counts.sum(), KNOTS))
        hinges = [np.maximum(terms[0].values - terms[0].values[k], 0) for k in knots if seen[0] < k < seen[-1]]
        terms += [Term(hinge - counts @ hinge / counts.sum()) for hinge in hinges]
    return terms


@dataclass(frozen=True, order=True)
class _Side:
    """A factor at one wave."""

    column: int
    factor: Factor
    values: NDArray[np.float64] = field(compare=False)  # by code


def _products(plan: Plan) -> dict[tuple[_Side, _Side], set[int]]:
    """The columns that each product predicts. Every item of an interaction gets the product of the other two."""
    found: dict[tuple[_Side, _Side], set[int]] = {}
    for each in plan.interactions:
        factors = each.target, each.first, each.second
        indices = [plan.indices[factor.item] for factor in factors]
        for wave in range(max(map(len, indices))):
            columns = [own[min(wave, len(own) - 1)] for own in indices]
            if all(plan.columns[k].role != "fixed" for k in columns):
                sides = [
                    _Side(k, factor, factor.values(plan.columns[k].counts, plan.columns[k].mass_code) / 2)
                    for k, factor in zip(columns, factors, strict=True)
                ]
                for k in range(1 if each.first == each.second else 3):
                    first, second = sorted(sides[:k] + sides[k + 1 :])
                    found.setdefault((first, second), set()).add(columns[k])
    return found


class Predictors:
    """Every term of a plan. `column` and `level` describe them; `unasked` marks the "not asked" terms.

    Products come last. Each is the look-up of its `column` times that of its `partner`, which is -1 in other terms.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        described, tables = [], []
        patterns: dict[tuple[int | None, str | None, int], int] = {}
        for k, column in enumerate(plan.columns):
            for term in column_terms(column):
                described.append((k, term.level, -1))
                tables.append(np.r_[np.zeros(-RESTRICTED), term.values])
            blank = plan.respondents - int(column.counts.sum()) - column.missing
            if column.role == "imputed" and (blank or column.item.gates):
                # Columns behind one rule, or in one missed wave, share a pattern; an equation needs it once.
                pattern = patterns.setdefault((column.wave, column.item.asked_if, blank), len(patterns))
                described.append((k, -1, pattern))
                tables.append(np.isin(np.arange(RESTRICTED, len(column.counts)), (SKIPPED, ABSENT)))
        products, plain = _products(plan), len(described)
        described += [(first.column, -1, -1) for first, _ in products]
        tables += [np.r_[np.zeros(-RESTRICTED), side.values] for sides in zip(*products, strict=True) for side in sides]
        self.partner = np.array([-1] * plain + [second.column for _, second in products], np.int64)
        self._holders, self._pairs = list(products.values()), [(a.factor, b.factor) for a, b in products]
        self.column, self.level, self._pattern = np.array(described, np.int64).reshape(-1, 3).T.copy()
        self.unasked = self._pattern >= 0
        self._table = np.concatenate([np.zeros(0), *tables], dtype=np.float32)
        self._origin = np.cumsum([-RESTRICTED, *map(len, tables)])[:-1]  # where each term keeps code 0
        self._item = np.array([column.item.name for column in plan.columns])
        self._wave = np.array([-1 if column.wave is None else column.wave for column in plan.columns])

    def terms_of(self, column: int) -> Indices:
        """Those that are functions of its answers alone."""
        return np.flatnonzero((self.column == column) & ~self.unasked & (self.partner < 0))

    def pairs_among(self, terms: Indices) -> list[tuple[Factor, Factor]]:
        return [self._pairs[term - len(self.column)] for term in terms[self.partner[terms] >= 0]]

    def same_wave(self, target: int) -> NDArray[np.bool_]:
        """The columns that share rows of the long table with the target."""
        return (self._wave == self._wave[target]) | (self._wave < 0) | (self._wave[target] < 0)

    def same_item(self, target: int) -> NDArray[np.bool_]:
        return self._item == self._item[target]

    def candidates(self, target: int) -> Indices:
        """The terms that may predict a column.

        A gate is not predicted by what lies behind it: being asked would give its answer away, and hold it for ever.
        For the same reason, an absorbing item is not predicted by its own future. Terms that markers leave without
        a coefficient are left out; `routes_of` leaves out more for the respondents whom they mark.
        """
        item = self.plan.columns[target].item
        gated = np.array([item.name in column.item.gates for column in self.plan.columns])
        allowed = self.plan.may_predict[target] & ~(gated & self.same_wave(target))
        if item.absorbing is not None:
            allowed &= ~((gated | self.same_item(target)) & (self._wave > self._wave[target]))
        allowed[target] = False
        usable = allowed[self.column]
        for marker in self.plan.markers_of.get(target, ()):
            allowed[marker.column] = False
        products = np.flatnonzero(self.partner >= 0)
        usable[products] = allowed[self.column[products]] & allowed[self.partner[products]]
        usable[products] &= np.array([target in holders for holders in self._holders], bool)
        for marker in self.plan.markers_of.get(target, ()):
            own = self.terms_of(marker.column)
            if marker.span and len(own):
                column = self.plan.columns[marker.column]
                values = np.array([term.values for term in column_terms(column)])
                usable[own] &= estimable_terms(values, column.counts, marker.span)
            usable[own] &= not marker.whole
        terms = np.flatnonzero(usable)
        once = np.zeros(len(terms), bool)
        once[np.unique(self._pattern[terms], return_index=True)[1]] = True
        return terms[once | ~self.unasked[terms]]

    def design(self, codes: Codes, terms: Indices, rows: Indices) -> NDArray[np.float32]:
        """[1 + term, row]: a constant, then the terms. Any negative code is allowed."""
        out = np.empty((1 + len(terms), len(rows)), np.float32)
        _look_up(codes, self.column[terms], self._origin[terms], self._table, rows, out)
        if len(at := np.flatnonzero(self.partner[terms] >= 0)):
            others = np.empty((1 + len(at), len(rows)), np.float32)
            _look_up(
                codes, self.partner[terms[at]], self._origin[terms[at] + len(self._holders)], self._table, rows, others
            )
            out[1 + at] *= others[1:]
        return out

    def tiles(self, codes: Codes, terms: Indices, rows: Indices) -> Iterator[tuple[slice, NDArray[np.float32]]]:
        """The design a few thousand rows at a time, each part with its slice of `rows`."""
        for start in range(0, len(rows), TILE):
            part = slice(start, start + TILE)
            yield part, self.design(codes, terms, rows[part])

    def score(self, codes: Codes, terms: Indices, rows: Indices, weights: NDArray[np.float64]) -> NDArray[np.float32]:
        """`weights @ design`, with equal results for equal respondents, which BLAS does not promise."""
        out = np.empty(len(rows), np.float32)
        for part, design in self.tiles(codes, terms, rows):
            _add_up(design, weights.astype(np.float32), out[part])
        return out


@compiled()
def _look_up(
    codes: Codes,
    columns: Indices,
    origins: Indices,
    table: NDArray[np.float32],
    rows: Indices,
    out: NDArray[np.float32],
) -> None:
    positions = np.empty(len(rows), np.uint16)  # unsigned indices spare the test for wrap-around
    for i in range(len(rows)):
        out[0, i] = 1
    for t in range(len(columns)):
        if t == 0 or columns[t] != columns[t - 1]:
            source = codes[columns[t]]
            for i in range(len(rows)):
                positions[i] = max(source[np.uint64(rows[i])], RESTRICTED) - RESTRICTED
        values, line = table[origins[t] + RESTRICTED :], out[t + 1]
        for i in range(len(rows)):
            line[i] = values[positions[i]]


@compiled()
def _add_up(design: NDArray[np.float32], weights: NDArray[np.float32], out: NDArray[np.float32]) -> None:
    for i in range(len(out)):
        out[i] = 0
    for t in range(len(weights)):
        weight, line = weights[t], design[t]
        for i in range(len(out)):
            out[i] += weight * line[i]
