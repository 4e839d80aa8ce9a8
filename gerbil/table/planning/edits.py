"""From the declared and learnt edits to those of the plan."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from ...constraints.edits.expanding import expanded
from ...data.edits import EditRule, Edits
from ...data.entries import convert
from ...data.plan import Change, Column, Plan
from ...errors import InputError, nearest, refuse
from ...spec.bounds import bound_edits, literal
from ...spec.clauses import Comparison
from ...spec.edits import parse_edit
from ...spec.expressions import quoted
from ..model import Model
from ..profiling.profile import Profile
from .coarse import with_intervals
from .equalities import solve_equalities

STRAYS = 0.02  # the share of answers that may break an edit which the model is still taken to have learnt


class _Reader:
    def __init__(self, model: Model, profile: Profile) -> None:
        self.model, self.plan, self.survey, self.profile = model, model.plan, model.survey, profile
        self.items = {item.name: item for item in model.plan.items}
        self.constants = [name for name in (self.survey.weight, self.survey.strata) if name in self.items]
        self.gapped = {column.item.name for column in self.plan.columns if column.missing} - {*self.constants}
        self.orders = {name: self._order(name) for name in self.items if model.working[name] == "String"}

    def _order(self, name: str) -> list[str]:
        dtype, variable = self.profile.schema[name], self.survey.variable(name)
        stated = variable.levels or (dtype.categories if isinstance(dtype, pl.Enum) else ())
        others = sorted(map(str, self.items[name].levels))
        otherwise = [] if variable.otherwise is None or variable.otherwise in stated else [variable.otherwise]
        return list(dict.fromkeys(convert(level, pl.String()) for level in [*otherwise, *stated, *others]))

    def comparisons(self, text: str) -> Iterator[Comparison]:
        return (each for clause in expanded(text, self.plan.logic) for each in clause)

    def reads(self, text: str) -> set[str]:
        return {name for each in self.comparisons(text) for term, _ in each.left.terms for name in term.inputs}

    def problems(self, text: str) -> Iterator[str]:
        """Why an edit cannot be honoured."""
        for each in self.comparisons(text):
            names = [term.name for term, _ in each.left.terms if term.kind != "computed"]
            for term, _ in each.left.terms:
                opaque = term.kind == "computed" or self.plan.logic.is_derived(term.name)
                if opaque and (gaps := self.gapped.intersection(self.plan.logic.leaves(term.inputs))):
                    yield (
                        f"it has {term.name!r}, which is not a sum of columns times numbers, and reads {min(gaps)!r}, "
                        f"which has gaps. Rewrite it with sums, AND and OR, or declare {min(gaps)!r} ignore."
                    )
            texts = [name for name in names if name in self.orders]
            if (
                texts
                and each.level is None
                and len({self.items[k].levels if k in self.items else () for k in names}) > 1
            ):
                yield f"it compares {names[0]!r} with {names[-1]!r}, which have different levels. Name the levels."
            elif texts and each.level is not None and each.level not in self.orders[texts[0]]:
                yield (
                    f"{each.level!r} is not a level of {texts[0]!r}. {nearest(each.level, self.orders[texts[0]])} "
                    "If nobody gave that answer, list it under `levels`."
                )

    def is_fitted(self, text: str) -> bool:
        bounds, terms = self.profile.bounds, [term for each in self.comparisons(text) for term, _ in each.left.terms]
        if any(term.kind == "computed" or term.name not in (*self.items, self.survey.wave) for term in terms):
            return False
        columns = [self.plan.indices[term.name][-1] for term in terms if term.name in self.items]
        linked = self.plan.may_predict[np.ix_(columns, columns)] | np.equal.outer(columns, columns)
        kept = text not in bounds.checked or bounds.broken[text] < STRAYS * bounds.checked[text]
        return kept and bool((linked | linked.T).all())

    def implied(self, name: str) -> Iterator[EditRule]:
        """What `absorbing` and `otherwise` say of an item that edits read."""
        item, variable, own = self.items[name], self.survey.variable(name), quoted(name)
        if item.absorbing is not None:
            state = literal(item.levels[item.absorbing])
            yield EditRule(f"previous({own}) <> {state} OR {own} = {state}", implied=True)
        if variable.asked_if and (otherwise := self.plan.logic.rules[name].otherwise) is not None:
            value = f"({variable.asked_if}) OR {own} = {literal(otherwise)}"
            columns = [self.plan.columns[index] for index in self.plan.indices[name]]
            answer = otherwise in item.levels if item.discrete else any(otherwise in each.support for each in columns)
            both = f"({value}) AND (NOT ({variable.asked_if}) OR {own} <> {literal(otherwise)})"
            yield EditRule(value if answer else both, implied=True, follow_up=name)

    def can_honour(self, text: str) -> bool:
        try:
            return bool(parse_edit(text)) and not any(self.problems(text))
        except InputError:
            return False


def _with_margins(reader: _Reader, rules: list[EditRule]) -> list[Column]:
    """The columns, with what their cells' intervals say of their margins. A plan serves every seed."""
    waves, columns = reader.model.waves or (None,), list(reader.plan.columns)
    fitted = {rule.text: rule.fitted for rule in rules}
    for index, column in enumerate(columns):
        name, variable = column.item.name, reader.survey.variable(column.item.name)
        if not variable.is_bounded or column.role != "imputed" or column.item.discrete or column.exact is not None:
            continue
        # A bound that the answers keep says nothing new of the margin.
        declared = not all(fitted[text] for text in bound_edits(name, variable))
        own = waves if column.wave is None else [waves[column.wave]]
        intervals = np.vstack(
            [reader.profile.bounds.intervals.get((name, wave, declared), np.zeros((0, 3))) for wave in own]
        )
        if len(intervals):
            _, _, cells = intervals.T
            cells *= min(column.missing / cells.sum(), 1)
            columns[index] = with_intervals(column, intervals, np.random.default_rng(index))
    return columns


def _tail_changes(plan: Plan) -> Iterator[Change]:
    tails = {(column.item.name, tail.side): None for column in plan.columns for tail in column.tails}
    for name, side in tails:
        reason = (
            f"some cells are known to lie {'above' if side > 0 else 'below'} all or nearly all answers, so their "
            "values come from a curve that extends the answers, and that the data cannot confirm"
        )
        yield Change(name, f"{'upper' if side > 0 else 'lower'} tail fitted", reason)


def with_edits(model: Model, profile: Profile) -> Model:
    """Raises one error with every edit that cannot be honoured, one a line."""
    survey, declared = model.survey, model.survey.variables.items()
    bounded = {name: each for name, each in declared if each.is_bounded or each.values == "any"}
    if not bounded and not survey.edits:
        return model
    reader = _Reader(model, profile)
    texts = list(
        dict.fromkeys([*(text for name, each in bounded.items() for text in bound_edits(name, each)), *survey.edits])
    )
    problems = [f"The edit {text!r} cannot be honoured: {why}" for text in texts for why in reader.problems(text)]
    refuse(
        problems
        + [
            f"Variable {name!r} is not imputed, because {model.carried[name]}, so its bounds cannot be honoured. "
            "Remove them, or give it a type that can be imputed."
            for name in bounded
            if name in model.carried
        ]
    )
    rules = [EditRule(text, reader.is_fitted(text)) for text in texts]
    read = dict.fromkeys(name for text in texts for name in sorted(reader.reads(text)) if name in reader.gapped)
    rules += [rule for name in read for rule in reader.implied(name) if reader.can_honour(rule.text)]
    closed = [
        name
        for name, item in reader.items.items()
        if item.discrete and (item.kind != "ordinal" or name in reader.orders or survey.variable(name).levels)
    ]
    edits = Edits(
        rules,
        limited=[name for name, each in bounded.items() if each.bracket or each.censored_if],
        loose=[name for name, each in bounded.items() if each.values == "any"],
        closed=closed,
        orders=reader.orders,
        single=[name for name, dtype in profile.schema.items() if dtype == pl.Float32],
        constants=reader.constants,
        waves=max(len(model.waves), 1),
        absences=bool(survey.wave) and not survey.add_absent_waves,
    )
    plan = replace(model.plan, columns=tuple(_with_margins(reader, rules)), edits=edits)
    plan, changes = solve_equalities(replace(model, plan=plan), profile)
    return replace(model, plan=plan, changes=(*model.changes, *_tail_changes(plan), *changes))
