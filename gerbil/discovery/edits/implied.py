"""Leave out the rules that others imply, given the range of each item's answers."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ...data.plan import Plan
from ...spec.clauses import Comparison, Term
from ...spec.edits import parse_edit
from .candidate import Candidate, Cell

Ranges = dict[Term, tuple[float, float]]


def _linear(text: str) -> list[Comparison]:
    """The comparisons of numbers that an edit demands outright."""
    alone = (clause[0] for clause in parse_edit(text).clauses if len(clause) == 1)
    return [each for each in alone if each.relation != "<>" and each.level is None]


def _is_equation(rule: Candidate) -> bool:
    return not rule.cells and any(each.relation == "=" for each in _linear(rule.text))


def _connected(terms: set[Term], system: Sequence[Comparison]) -> list[Comparison]:
    """The part of a system that bears on some terms."""
    while True:
        part = [each for each in system if any(term in terms for term, _ in each.left.terms)]
        if (reached := terms.union(term for each in part for term, _ in each.left.terms)) == terms:
            return part
        terms = reached


class Implications:
    def __init__(self, plan: Plan) -> None:
        self._levels = {item.name: item.levels for item in plan.items if item.discrete}
        self._ranges: dict[str, tuple[float, float]] = {}
        for item in plan.items:
            ends = [value for index in plan.indices[item.name] for value in plan.columns[index].support[[0, -1]]]
            values: Sequence[Any] = item.levels or ends
            if not isinstance(values[0], str):
                self._ranges[item.name] = float(min(values)), float(max(values))

    def _most(self, goal: dict[Term, float], system: Sequence[Comparison], fixed: Ranges) -> float:
        """The highest value of a weighted sum, by linear programming; minus infinity if nothing is feasible."""
        from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import, and seldom needed

        terms = list({**goal, **fixed, **{term: 0 for each in system for term, _ in each.left.terms}})
        rows = [[dict(each.left.terms).get(term, 0) for term in terms] for each in system]
        highest = np.array([-each.left.constant for each in system])
        lowest = np.where([each.relation == "=" for each in system], highest, -np.inf)
        ranges = np.array([fixed.get(term) or self._ranges.get(term.name, (-np.inf, np.inf)) for term in terms])
        costs = [-goal.get(term, 0) for term in terms]
        found = milp(costs, constraints=LinearConstraint(rows, lowest, highest), bounds=Bounds(*ranges.T))
        return -found.fun if found.success else -np.inf if found.status == 2 else np.inf

    def _follows(self, comparison: Comparison, system: Sequence[Comparison]) -> bool:
        weights, constant = dict(comparison.left.terms), comparison.left.constant
        part = _connected(set(weights), system)
        return bool(part) and all(
            abs(most := self._most({term: sign * weight for term, weight in weights.items()}, part, {})) < np.inf
            and most + sign * constant <= 1e-7
            for sign in ((1, -1) if comparison.relation == "=" else (1,))
        )

    def _is_ruled_out(self, cell: Cell, forbidden: set[Cell], system: Sequence[Comparison]) -> bool:
        """By another rule on the same levels, by way of a third item, or by the linear rules."""
        if cell in forbidden:
            return True
        terms = {term for term, _ in cell}
        opposed = {level for other in forbidden if len(other & cell) == 1 for level in other - cell}
        for term in {term for term, _ in opposed if term.name in self._levels} - terms:
            if all((term, level) in opposed for level in self._levels[term.name]):
                return True
        fixed = {term: _as_range(value) for term, value in sorted(cell, key=str) if not isinstance(value, str)}
        part = _connected(set(fixed), system)
        return len(fixed) == 2 and bool(part) and self._most({}, part, fixed) == -np.inf

    def implies(self, premises: Iterable[Candidate], rule: Candidate) -> bool:
        """A premise says nothing where one of its items was not asked."""
        usable = [each for each in premises if each.universes <= rule.universes]
        system = [comparison for each in usable if not each.cells for comparison in _linear(each.text)]
        if not rule.cells:
            demands = _linear(rule.text)
            return bool(demands) and all(self._follows(comparison, system) for comparison in demands)
        forbidden = {cell for each in usable for cell in each.cells}
        return all(self._is_ruled_out(cell, forbidden, system) for cell in rule.cells)


def _as_range(value: Any) -> tuple[float, float]:
    return value if isinstance(value, tuple) else (float(value), float(value))


def without_implied(rules: Sequence[Candidate], given: Sequence[Candidate], plan: Plan) -> list[Candidate]:
    """Pairs of levels are the first to go, then inequalities; and the weaker before the stronger."""
    implications, kept = Implications(plan), list(rules)
    for rule in sorted(rules, key=lambda rule: (not rule.cells, _is_equation(rule), rule.rate)):
        others = [other for other in kept if other is not rule]
        if implications.implies([*given, *others], rule):
            kept = others
    return kept
