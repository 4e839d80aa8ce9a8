"""Which regression each column gets."""

import numpy as np

from ...data.interactions import describe
from ...data.plan import Change, Item
from ...errors import InputError, nearest
from ..predictors import Indices, Predictors
from ..routes import routes_of
from .discrete import AtMass, Discrete
from .equation import Equation
from .hazard import Hazard, Timing
from .logits import Logit, Nested, Ordinal, Polytomous
from .numeric import Numeric

# What a variable's `method` may be; the default comes first.
METHODS = {
    "continuous": ("pmm", "normal", "residual"),
    "semicontinuous": ("pmm", "normal", "residual"),
    "binary": ("logistic", "pmm"),
    "ordinal": ("ordinal", "polytomous", "pmm"),
    "categorical": ("polytomous",),
}
MOST_TERMS = 128  # in one equation, whose cost grows with their square
# The cost of a polytomous regression grows with the square of its levels too. Past these sizes it is replaced by
# nested logistic regressions, unless it was asked for by name.
MOST_LEVELS = 12
MOST_COEFFICIENTS = 256
MOST_COEFFICIENTS_ON_REQUEST = 2048


def check_method(item: Item) -> None:
    valid = METHODS[item.kind]
    if item.method is not None and item.method not in valid:
        raise InputError(
            f"Column {item.name!r} has `method: {item.method}`, but a {item.kind} item takes "
            f"{' or '.join(valid)}. {nearest(item.method, valid)}"
        )
    if item.method == "pmm" and item.absorbing is not None:
        raise InputError(f"Column {item.name!r} is `absorbing`, which `method: pmm` cannot honour. Leave `method` out.")


def choose_equations(predictors: Predictors, target: int) -> tuple[list[Equation], list[Change]]:
    """A column's equations, in the order in which they impute it."""
    equations, changes, candidates = [], [], predictors.candidates(target)
    for route in routes_of(predictors.plan, target):
        own, told = _choose(predictors, target, candidates[route.keep(predictors.column[candidates])])
        for equation in own:
            equation.route = route
        equations += own
        changes += told
    if pairs := predictors.pairs_among(candidates):
        changes.append(Change(*describe(predictors.plan.columns[target].item.name, pairs)))
    return equations, changes


def _choose(predictors: Predictors, target: int, terms: Indices) -> tuple[list[Equation], list[Change]]:
    column = predictors.plan.columns[target]
    item, levels = column.item, np.count_nonzero(column.counts)
    method = item.method or METHODS[item.kind][0]
    if levels < 2:
        return [Equation(predictors, target, terms[:0])], []

    changes = []
    if len(terms) > MOST_TERMS:
        reason = f"it has over {MOST_TERMS} predictor terms; list its `predictors` to make the choice yourself"
        changes.append(Change(item.name, "predictors chosen by forward selection", reason))
    if method in METHODS["continuous"]:
        if column.mass_code is None or not column.counts[column.mass_code]:
            return [Numeric(predictors, target, terms, method, amounts=False)], changes
        return [AtMass(predictors, target, terms), Numeric(predictors, target, terms, method, amounts=True)], changes

    family: type[Logit] = Nested if levels == 2 else Ordinal if method == "ordinal" else Polytomous
    coefficients = (levels - 1) * (1 + min(len(terms), MOST_TERMS))
    if family is Polytomous and item.method and coefficients > MOST_COEFFICIENTS_ON_REQUEST:
        raise InputError(
            f"Column {item.name!r} has `method: polytomous`, which would take {coefficients} coefficients; "
            f"the limit is {MOST_COEFFICIENTS_ON_REQUEST}. Leave `method` out, merge levels or list fewer `predictors`."
        )
    if family is Polytomous and not item.method and (levels > MOST_LEVELS or coefficients > MOST_COEFFICIENTS):
        family = Nested
        reason = "one polytomous regression on so many levels and predictors is slow; `method: polytomous` insists"
        changes.append(Change(item.name, "imputed by nested logistic regressions", reason))
    kinds: list[type[Discrete]] = [Discrete] if item.absorbing is None else [Hazard, Timing]
    last = target == predictors.plan.indices[item.name][-1]
    return [kind(predictors, target, terms, family) for kind in kinds[: 1 if last else 2]], changes
