"""What each column is predicted from, and which respondents may never exchange its answers."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import count
from math import prod
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ...data.cells import Cells, Codes
from ...data.plan import Plan
from ...errors import InputError
from ..interface import Arrays
from ..predictors import Indices, Predictors
from ..routes import Route, routes_of

MOST_STRATA = 2**40  # combinations of the controllers' levels, so that a count's key fits 64 bits


@dataclass(frozen=True, eq=False)
class Target:
    """One column, or its leavers or stayers alone, with what forms its imputation classes."""

    number: int
    column: int
    responses: Indices  # the terms to predict: one for an ordered item, else several
    candidates: Indices  # the terms that may predict them
    controllers: tuple[tuple[int, Indices], ...]  # columns, each with a class from 1 up for each of its codes
    serves: Literal["all", "stayers", "leavers"]  # leavers have left the panel before this wave
    route: Route  # which of those it imputes

    def name(self, arrays: Arrays) -> Arrays:
        """Prefixed, to stand among the method's statistics or parameters."""
        return {f"{self.number}/{name}": array for name, array in arrays.items()}

    def pick(self, arrays: Arrays, names: Iterable[str]) -> list[NDArray[Any]]:
        return [arrays[f"{self.number}/{name}"] for name in names]

    def strata(self, view: Codes, rows: Indices) -> Indices:
        """One number for each combination of the controllers."""
        number = np.zeros(len(rows), np.int64)
        for column, classes in self.controllers:
            codes = view[column, rows]
            number = number * (classes.max() + 1) + np.where(codes < 0, 0, classes[codes.clip(0)])
        return number


def last_waves(plan: Plan, cells: Cells) -> NDArray[np.int16]:
    """The last wave at which each respondent answered something that others did not; 0 if there is none."""
    last = np.zeros(cells.codes.shape[1], np.int16)
    for k, column in enumerate(plan.columns):
        if column.wave and column.role == "imputed":
            answered = cells.codes[k] >= 0
            if column.item.absorbing is not None:  # once entered, the state is known of those who have left too
                answered &= cells.codes[plan.indices[column.item.name][column.wave - 1]] != column.item.absorbing
            np.maximum(last, answered * np.int16(column.wave), out=last)
    return last


def skip_controllers(plan: Plan, target: int) -> list[tuple[int, Indices]]:
    """The discrete items that a skip rule names. A number, such as an age, counts only through who is asked."""
    column = plan.columns[target]
    rule = plan.logic.rules.get(column.item.name)
    names = sorted(plan.logic.leaves(rule.condition.inputs)) if rule else []
    found = [
        (k, np.arange(len(gate.support)) + 1)
        for name in names
        for k in plan.indices.get(name, ())
        if (gate := plan.columns[k]).wave in (None, column.wave) and gate.item.discrete and gate.role != "fixed"
    ]
    if prod(len(classes) + 1 for _, classes in found) > MOST_STRATA // 9:
        raise InputError(
            f"The `asked_if` of {column.item.name!r} names too many items for the hot deck, which finds donors "
            "within each combination of their answers. Simplify the rule, or choose another method."
        )
    return found


def absorbed_at(plan: Plan, target: int, known: NDArray[np.bool_]) -> list[tuple[int, Indices]]:
    """An absorbing item's neighbouring waves, among the `known` columns, control it as gates do."""
    column = plan.columns[target]
    if column.item.absorbing is None or column.wave is None:
        return []
    classes = 1 + (np.arange(len(column.support)) == column.item.absorbing)
    near = [k for wave, k in enumerate(plan.indices[column.item.name]) if abs(wave - column.wave) == 1]
    return [(k, classes) for k in near if known[k] and plan.columns[k].role != "fixed"]


def asked_alike(predictors: Predictors, target: int) -> NDArray[np.bool_]:
    """The paper's rule: beyond its own series, an item is predicted only by what all who are asked it were asked."""
    item = predictors.plan.columns[target].item
    items = [column.item for column in predictors.plan.columns]
    shared = np.array([other.asked_if == item.asked_if or other.name in item.gates for other in items])
    general = np.array([other.asked_if is None for other in items])
    return general | predictors.same_item(target) | (shared & predictors.same_wave(target))


def make_targets(predictors: Predictors) -> Iterator[Target]:
    """In the order of a sweep: wave by wave, and each gate before its follow-ups.

    Imputed from both sides, the waves after a drop-out hold each other in place for far more than ten sweeps. So the
    default form gives them a second target, predicted only from what comes before in the sweep.
    """
    plan = predictors.plan
    columns, published = plan.columns, not plan.settings.bootstrap
    order = [k for k, column in enumerate(columns) if column.role == "imputed"]
    order.sort(key=lambda k: (-1 if columns[k].wave is None else columns[k].wave, len(columns[k].item.gates)))
    settled = np.array([column.role != "imputed" for column in columns])
    numbers = count()
    for k in order:
        kind = columns[k].item.kind
        responses = predictors.terms_of(k)
        if kind != "categorical" and (published or kind != "semicontinuous"):
            responses = responses[:1]
        terms = predictors.candidates(k)
        if published:
            terms = terms[asked_alike(predictors, k)[predictors.column[terms]]]
        gates, split = skip_controllers(plan, k), bool(columns[k].wave) and not published
        controllers = (*gates, *absorbed_at(plan, k, np.ones_like(settled)))
        for route in routes_of(plan, k):
            own = terms[route.keep(predictors.column[terms])]
            yield Target(next(numbers), k, responses, own, controllers, "stayers" if split else "all", route)
            if split:
                earlier, known = own[settled[predictors.column[own]]], (*gates, *absorbed_at(plan, k, settled))
                yield Target(next(numbers), k, responses, earlier, known, "leavers", route)
        settled[k] = True
