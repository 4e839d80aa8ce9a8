"""Take out of the model what an equality gives exactly.

An equation with no noise holds a chain where it began. So a total, one of a full set of dummies, and an item that moves
by a fixed step after its first wave get no equation, and are computed from the others. Their answers still count, by
what they leave to those others.
"""

from dataclasses import replace
from functools import reduce

import numpy as np
import polars as pl

from ...constraints.edits.expanding import equality, expanded
from ...data.plan import Change, Column, Plan
from ...spec.clauses import Sum, Term
from ..model import Model
from ..profiling.profile import Profile
from ..profiling.tally import Tally, add


def _mean(columns: list[Column]) -> float:
    values = [np.array(each.item.levels or each.support, float) for each in columns]
    return float(np.concatenate(values) @ (counts := np.concatenate([each.counts for each in columns])) / counts.sum())


class _Solver:
    def __init__(self, model: Model, profile: Profile) -> None:
        self.model, self.plan, self.profile = model, model.plan, profile
        self.columns, self.may_predict = list(model.plan.columns), model.plan.may_predict.copy()
        self.needs: dict[str, set[str]] = {}  # all that each computed item is computed from

    def _of(self, name: str) -> list[Column]:
        return [self.columns[index] for index in self.plan.indices[name]]

    def _is_number(self, name: str) -> bool:
        edits = self.plan.edits
        return name in self.plan.indices and name not in edits.orders and name not in edits.constants

    def _has_value(self, name: str, beside: str) -> bool:
        """Whether an item is never null where another one is asked."""
        own, other = (self.model.survey.variable(each) for each in (name, beside))
        skipped, others = (self.profile.items[each].skipped.total() for each in (name, beside))
        if own.otherwise is not None or not (own.asked_if or skipped):
            return True
        return own.asked_if == other.asked_if and skipped == others

    def _leave_out(self, indices: list[int]) -> None:
        for index in indices:
            self.columns[index] = replace(self.columns[index], role="fixed", computed=True)

    def total(self, total: Sum) -> str | None:
        """The item that an equality within one wave is solved for."""
        weights = {
            term.name: weight for term, weight in total.terms if term.kind == "column" and self._is_number(term.name)
        }
        known = [term for term, _ in total.terms if term.name not in (*weights, self.model.survey.wave)]
        varying = [name for name in weights if self._of(name)[0].wave is not None]
        if len(weights) < 2 or not any(each.role == "imputed" for name in weights for each in self._of(name)):
            return None
        per_respondent = len(varying) == 1  # as an age is, given the year of birth
        discrete = all(self._of(name)[0].item.discrete for name in weights)
        gapped = sum(any(each.missing for each in self._of(name)) for name in weights)
        if not per_respondent and (known or (gapped < 2 and not discrete)):
            return None  # nothing is ever drawn under it, or the model lacks one of its terms

        def is_usable(name: str) -> bool:
            others = weights.keys() - {name}
            free = name not in self.needs and not any(name in self.needs.get(other, ()) for other in others)
            whole = (
                all(weight % weights[name] == 0 for weight in weights.values()) or (self._of(name)[0].support % 1).any()
            )
            plain = self._of(name)[0].item.absorbing is None and name not in self.plan.edits.limited
            return bool(free and whole and plain) and all(self._has_value(other, name) for other in others)

        def merit(name: str) -> tuple[bool, float]:
            """A total stands alone on its side. Among shares or dummies, the largest is most rarely squeezed to 0."""
            alone = sum(weight * weights[name] > 0 for weight in weights.values()) == 1
            gaps = sum(each.missing for each in self._of(name))
            return alone, gaps if len(weights) == 2 else _mean(self._of(name))

        chosen = max(filter(is_usable, varying or weights), key=merit, default=None)
        if chosen is not None:
            needs = {each for other in weights.keys() - {chosen} for each in (other, *self.needs.get(other, ()))}
            self.needs = {name: each | needs if chosen in each else each for name, each in self.needs.items()}
            self.needs[chosen] = needs
            self._leave_out(self.plan.indices[chosen])
        return chosen

    def steps(self, total: Sum) -> str | None:
        """The item that an equality moves from wave to wave by steps that are the same for all."""
        weights, wave = dict(total.terms), self.model.survey.wave or ""
        [name, *others] = list(dict.fromkeys(term.name for term in weights if term.name != wave)) or [""]
        weight = weights.get(Term(name), 0)
        if others or not self._is_number(name) or not weight or weights.get(Term(name, "previous")) != -weight:
            return None
        columns, (first, *later) = self._of(name), self.plan.indices[name]
        skips = self.profile.items[name].skipped.total() or columns[0].item.asked_if
        if skips or not later or name in self.needs or not columns[0].counts.any():
            return None
        if all(column.role == "complete" for column in columns):
            return None
        steps = np.full(len(later), float(total.constant))
        if len(weights) > 2:
            if not self.profile.schema[wave].is_numeric():
                return None
            labels = pl.Series(self.model.waves).cast(pl.Float64).to_numpy()
            steps += weights.get(Term(wave), 0) * labels[1:] + weights.get(Term(wave, "previous"), 0) * labels[:-1]
        self.columns[first] = self._at_first_wave(columns, np.r_[0, (-steps / weight).cumsum()])
        self.may_predict[:, first] |= self.may_predict[:, later].any(1)
        self.may_predict[first, first] = self.plan.may_predict[first, first]
        self.needs[name] = set()
        self._leave_out(later)
        return name

    def _at_first_wave(self, columns: list[Column], offsets: np.ndarray) -> Column:
        """The first wave's column, with the margin that the answers of all waves give it."""
        first, tallies = columns[0], []
        for column, offset in zip(columns, offsets, strict=True):
            values, counts = np.array(column.item.levels or column.support, float), column.counts
            order = np.argsort(values)[counts[np.argsort(values)] > 0]
            tallies.append(Tally((values[order] - offset).round(9), counts[order], counts[order], np.zeros(len(order))))
        pooled = reduce(add, tallies)
        counts = np.ceil(pooled.counts * min(self.plan.respondents / pooled.total, 1)).astype(np.int64)
        if first.item.discrete:
            nearest = np.abs(pooled.values[:, None] - np.array(first.item.levels, float)).argmin(1)
            first = replace(first, coarse=(np.bincount(nearest, counts, len(first.counts)) - first.counts).clip(0))
        elif first.exact is None:
            support = np.union1d(pooled.values, first.support[first.counts > 0])
            own, margin = np.zeros((2, len(support)), np.int64)
            own[support.searchsorted(first.support[first.counts > 0])] = first.counts[first.counts > 0]
            margin[support.searchsorted(pooled.values)] = counts
            first = replace(first, support=support, counts=own, coarse=(margin - own).clip(0).astype(float))
        varies = np.count_nonzero(first.margin) > 1
        return replace(first, role="imputed") if varies and first.role != "complete" else first


def solve_equalities(model: Model, profile: Profile) -> tuple[Plan, list[Change]]:
    solver, rules, changes = _Solver(model, profile), list(model.plan.edits.rules), []
    sums = {
        k: total
        for k, rule in enumerate(rules)
        if rule.fitted or not profile.bounds.broken[rule.text]
        if len(clauses := expanded(rule.text, model.plan.logic)) == 1 and (total := equality(clauses[0]))
    }
    # Within a wave first: an age that a year of birth gives needs no first wave of its own.
    for k, total in sorted(sums.items(), key=lambda pair: pair[1].spans_waves):
        if name := solver.steps(total) if total.spans_waves else solver.total(total):
            rules[k] = replace(rules[k], solved_for=name)
            which = "after its first wave, it" if total.spans_waves else "it"
            reason = f"{which} has no equation, because {rules[k].text} gives it exactly; its answers limit the rest"
            changes.append(Change(name, "computed from an edit", reason))
    edits = replace(model.plan.edits, rules=rules)
    return replace(model.plan, columns=tuple(solver.columns), may_predict=solver.may_predict, edits=edits), changes
