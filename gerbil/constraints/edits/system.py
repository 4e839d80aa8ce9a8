"""A plan's edits at every wave, as flat tables for the kernels.

A slot is one quantity of a respondent: a column of the plan, or something that is known from the row. An atom compares
a weighted sum of slots with 0, and a clause holds unless all its atoms are false. Text counts by its level's position.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from itertools import accumulate
from operator import eq, le, lt, ne
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...data.edits import FLOAT32_TOLERANCE, TOLERANCE, EditRule
from ...data.plan import Column, Plan
from ...spec.clauses import Clause, Comparison, Sum, Term
from .expanding import equality, expanded, substituted

LESS, AT_MOST, EQUAL, UNEQUAL = range(4)
RELATIONS = {"<": (LESS, lt), "<=": (AT_MOST, le), "=": (EQUAL, eq), "<>": (UNEQUAL, ne)}

Doubles = NDArray[np.float64]
Indices = NDArray[np.intp]

_INDICES = ("column", "start", "codes", "mass", "first_link", "end_link")
_FLAGS = ("discrete", "closed", "integer", "gate", "tilted", "unfitted", "computed", "drawn")
SLOT = np.dtype(
    [(name, np.intp) for name in _INDICES]
    + [(name, np.float64) for name in ("otherwise", "floor", "least", "greatest")]
    + [(name, np.bool_) for name in _FLAGS],
    align=True,
)
ATOM = np.dtype(
    [("first", np.intp), ("end", np.intp), ("relation", np.intp), ("constant", float), ("tolerance", float)]
)
TERM = np.dtype([("slot", np.intp), ("weight", float)])
LINK = np.dtype([("clause", np.intp), ("holes", np.intp)])  # 1 if the clause can forbid values amid the slot's others


class System(NamedTuple):
    slots: NDArray[Any]
    grid: Doubles  # the value of each code of each slot, from its `start`, and one spare place
    atoms: NDArray[Any]
    terms: NDArray[Any]
    clauses: Indices  # where the atoms of each begin, and the last one's end
    links: NDArray[Any]  # the clauses of each slot


class Known(NamedTuple):
    """A slot that no method imputes. A comparison's value is 1 where it is false."""

    source: Term | Comparison
    wave: int


class Grounding:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.edits = plan, plan.edits
        self.sources: dict[int | Known, int] = {}  # the slot of each column or known quantity
        self.origins: list[tuple[EditRule, int]] = []  # the rule and wave of each clause
        self._clauses: dict[tuple[Any, ...], None] = {}
        for name in self.edits.loose:
            for index in plan.indices[name]:
                self._slot(index)
        for rule, clause in self._all_clauses():
            for wave in range(self.edits.waves):
                if (atoms := self._at_wave(clause, wave)) and atoms not in self._clauses:
                    self._clauses[atoms] = None
                    self.origins.append((rule, wave))
        self.system = self._tabulate()
        self.columns: Indices = self.system.slots["column"]
        self.slot_of = {source: slot for source, slot in self.sources.items() if isinstance(source, int)}
        self.drawn_items = {plan.columns[k].item.name for k in self.columns[self.system.slots["drawn"]]}

    def _all_clauses(self) -> Iterator[tuple[EditRule, Clause]]:
        for name in self.edits.limited:
            for end, sign in ((Term(name, "lowest"), 1), (Term(name, "highest"), -1)):
                yield EditRule(name), (Comparison(Sum(((end, sign), (Term(name), -sign))), "<="),)
        clauses = [(rule, clause) for rule in self.edits.rules for clause in expanded(rule.text, self.plan.logic)]
        yield from clauses
        # A total of totals is also a total of their parts, and those are what can move.
        sums = [(rule, total) for rule, clause in clauses if (total := equality(clause))]
        solved = {Term(rule.solved_for): total for rule, total in sums if rule.solved_for and not total.spans_waves}
        for rule, total in sums:
            others = {term: each for term, each in solved.items() if term.name != rule.solved_for}
            if (parts := substituted(total, others)) != total and parts.terms:
                yield EditRule(rule.text, implied=True), (Comparison(parts, "="),)

    def _slot(self, source: int | Known) -> int:
        return self.sources.setdefault(source, len(self.sources))

    def _source(self, term: Term, wave: int) -> int | Known:
        name, wave = term.name, wave - (term.kind == "previous")
        if term.kind not in ("column", "previous"):
            return Known(term, wave)
        if name not in self.plan.indices or name in self.edits.constants:
            return Known(Term(name), wave)
        return self.plan.indices[name][min(wave, len(self.plan.indices[name]) - 1)]

    def _at_wave(self, clause: Clause, wave: int) -> tuple[Any, ...]:
        """The clause's atoms; none if it could never limit a missing cell."""
        spans = any(each.left.spans_waves for each in clause)
        sources = [[self._source(term, wave) for term, _ in each.left.terms] for each in clause]
        columns = [self.plan.columns[k] for each in sources for k in each if isinstance(k, int)]
        if (spans and not wave) or not columns:  # even a complete column may have gaps among new respondents
            return ()
        atoms: list[Any] = []
        for comparison, read in zip(clause, sources, strict=True):
            if all(isinstance(source, Known) for source in read):
                atoms.append((((self._slot(Known(comparison, wave)), 1),), EQUAL, 0, 0))
            elif comparison.level is not None:
                atoms += self._levels(comparison, self._slot(read[0]))
            else:
                terms = tuple(zip(map(self._slot, read), (weight for _, weight in comparison.left.terms), strict=True))
                single = any(name in self.edits.single for term, _ in comparison.left.terms for name in term.inputs)
                tolerance = FLOAT32_TOLERANCE if single else TOLERANCE
                atoms.append((terms, RELATIONS[comparison.relation][0], comparison.left.constant, tolerance))
        if any(len({slot for slot, _ in atom[0]}) < len(atom[0]) for atom in atoms):
            return ()  # a constant item against itself at the wave before
        dated = len(columns) < sum(map(len, sources)) or any(column.wave is not None for column in columns)
        if self.edits.absences and dated and not spans:
            atoms.append((((self._slot(Known(Term("", "absent"), wave)), 1),), UNEQUAL, 0, 0))
        return tuple(atoms)

    def _levels(self, comparison: Comparison, slot: int) -> list[Any]:
        """A comparison with text, as atoms of which one must hold."""
        [(term, weight)] = comparison.left.terms
        labels, order = self.labels(term.name), list(self.edits.orders[term.name])
        level = order.index(comparison.level) if comparison.level in order else len(order)
        holds = [RELATIONS[comparison.relation][1](weight * (order.index(label) - level), 0) for label in labels]
        if holds.count(False) <= 1:
            return [(((slot, 1),), UNEQUAL, 1 if all(holds) else -holds.index(False), 0)]
        return [(((slot, 1),), EQUAL, -position, 0) for position in np.flatnonzero(holds).tolist() or [-1]]

    def labels(self, name: str) -> list[Any]:
        """The values of a text item, by position."""
        rule, levels = self.plan.logic.rules.get(name), self.plan.columns[self.plan.indices[name][0]].item.levels
        return list(dict.fromkeys([*levels, *([] if rule is None or rule.otherwise is None else [rule.otherwise])]))

    def values(self, column: Column) -> Doubles:
        """Of each code."""
        by_position = not column.item.discrete or column.item.name in self.edits.orders
        return column.support if by_position else np.array(column.item.levels, float)

    def _describe(self, slot: Any, index: int, fitted: bool) -> None:
        column = self.plan.columns[index]
        name, own, rule = column.item.name, self.values(column), self.plan.logic.rules.get(column.item.name)
        every = np.concatenate([self.values(self.plan.columns[k]) for k in self.plan.indices[name]])
        otherwise = None if rule is None else rule.otherwise
        if otherwise is not None:
            slot["otherwise"] = self.labels(name).index(otherwise) if name in self.edits.orders else otherwise
        held = np.r_[own, slot["otherwise"]]
        sides = {tail.side for tail in column.tails} | ({1, -1} if name in self.edits.loose else set())
        slot["floor"] = 0 if np.nanmin(np.r_[every, held]) >= 0 else -np.inf
        slot["least"] = slot["floor"] if column.computed or -1 in sides else np.nanmin(held)
        slot["greatest"] = np.inf if column.computed or 1 in sides else np.nanmax(held)
        slot["column"], slot["codes"], slot["computed"] = index, len(own), column.computed
        slot["mass"] = -1 if column.mass_code is None else column.mass_code
        slot["discrete"], slot["closed"] = column.item.discrete, name in self.edits.closed
        slot["integer"] = not (every % 1).any() and not slot["otherwise"] % 1 > 0
        slot["gate"], slot["tilted"] = name in self.plan.logic.columns, fitted and column.item.kind != "categorical"
        slot["unfitted"] = not fitted
        linked = slot["end_link"] > slot["first_link"]
        slot["drawn"] = linked and column.role == "imputed" and column.item.absorbing is None

    def _tabulate(self) -> System:
        atoms = [atom for clause in self._clauses for atom in clause]
        ends = list(accumulate((len(atom[0]) for atom in atoms), initial=0))
        links: list[list[tuple[int, int]]] = [[] for _ in self.sources]
        for number, clause in enumerate(self._clauses):
            weights: dict[int, int] = {}
            for terms, relation, *_ in clause:
                for slot, _ in terms:
                    weights[slot] = weights.get(slot, 0) + 1 + (relation == UNEQUAL)
            for slot, weight in weights.items():
                links[slot].append((number, weight > 1))
        slots = np.zeros(len(self.sources), SLOT)
        slots["column"], slots["otherwise"] = -1, np.nan
        slots["end_link"] = np.cumsum([len(each) for each in links])
        slots["first_link"][1:] = slots["end_link"][:-1]
        grids = [np.zeros(0)]
        for source, slot in self.sources.items():
            if isinstance(source, int):
                self._describe(slots[slot], source, all(self.origins[clause][0].fitted for clause, _ in links[slot]))
            grids.append(np.r_[self.values(self.plan.columns[source]) if isinstance(source, int) else (), 0.0])
        slots["start"] = np.cumsum([len(grid) for grid in grids])[:-1]
        return System(
            slots,
            np.concatenate(grids),
            np.array([(ends[k], ends[k + 1], *atom[1:]) for k, atom in enumerate(atoms)], ATOM),
            np.array([term for atom in atoms for term in atom[0]], TERM),
            np.array(list(accumulate(map(len, self._clauses), initial=0)), np.intp),
            np.array([link for each in links for link in each], LINK),
        )

    def slots_of(self, clause: int) -> Indices:
        atoms = self.system.atoms[self.system.clauses[clause] : self.system.clauses[clause + 1]]
        return self.system.terms["slot"][atoms["first"][0] : atoms["end"][-1]]

    @cached_property
    def totals(self) -> Indices:
        """The atoms that are equalities of several slots, and hold wherever the respondent has a row."""
        absent = {slot for key, slot in self.sources.items() if isinstance(key, Known) and key[0] == Term("", "absent")}
        return np.array(
            [
                first
                for first, (atom, *others) in zip(self.system.clauses, self._clauses, strict=False)
                if atom[1] == EQUAL and len(atom[0]) > 1 and all(other[0][0][0] in absent for other in others)
            ],
            np.intp,
        )

    @cached_property
    def parts(self) -> set[int]:
        """The columns in those equalities."""
        atoms, slots = self.system.atoms[self.totals], self.system.terms["slot"]
        return {int(column) for atom in atoms for column in self.columns[slots[atom["first"] : atom["end"]]]}


@lru_cache(maxsize=4)
def ground(plan: Plan) -> Grounding:
    return Grounding(plan)
