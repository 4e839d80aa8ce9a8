"""The P step's fixed data: where each equation finds its cross-products, and the scales of its prior."""

from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from .products import Products
from .regressions import CLASSES, WIDE, Priors
from .system import INTERCEPT, Equation, Indices, System


def make_priors(system: System, products: Products) -> Priors:
    equations = sorted(system.equations, key=lambda equation: equation.family)
    rows = [equation.predictors for equation in equations]
    places = [products.rows[equation.group].searchsorted(equation.predictors) for equation in equations]
    classes = [equation.classes for equation in equations]
    support = [_support(equation) for equation in equations]
    roles: list[Indices] = []
    families = []
    for _, grouped in groupby(equations, lambda equation: equation.family):
        members, first = list(grouped), len(roles)
        named, where = np.unique(np.concatenate([member.roles for member in members]), return_index=True)
        roles += [named.searchsorted(member.roles) for member in members]
        families.append((first, len(roles), len(classes) if len(members) > 1 else -1))
        if len(members) > 1:
            classes.append(np.concatenate([member.classes for member in members])[where])
            support.append(sum(support[first : len(roles)]))

    counts = np.array([np.bincount(each, minlength=CLASSES) for each in classes]).reshape(-1, CLASSES).clip(1)
    caps = np.sqrt(np.array(support)[:, None] / counts)
    scales = np.minimum(1 / np.sqrt(counts), caps / 2)
    scales[:, INTERCEPT] = WIDE
    table = [
        (each.row, products.rows[each.group].searchsorted(each.row), products.starts[each.group],
         len(products.rows[each.group]))
        for each in equations
    ]  # fmt: skip
    # The data say nothing of a two-level latent's scale: its prior holds it near 1.
    noise = [(10.0, 10.0) if len(each.margin) == 2 else (1.0, 0.01) for each in equations]
    return Priors(
        np.cumsum([0] + [len(each) for each in classes]),
        _joined(places),
        _joined(rows),
        _joined(classes),
        _joined(roles),
        np.array(table, dtype=np.intp).reshape(-1, 4),
        np.array(families, dtype=np.intp).reshape(-1, 3),
        scales,
        caps,
        np.array(noise).reshape(-1, 2),
    )


def _support(equation: Equation) -> float:
    """The most variance, over that of the noise, that one class of predictors may be expected to explain.

    It is the number of answers off the commonest level: the affirmative ones, for a rare item. Where the levels are
    many, the data measure the noise directly and need no such help.
    """
    margin: NDArray[np.float64] = equation.margin
    others = max(margin.sum() - margin.max(), 1.0)
    return others if len(margin) <= 3 else others**3


def _joined(parts: list[Indices]) -> Indices:
    return np.concatenate([np.zeros(0, np.intp), *parts]).astype(np.intp)
