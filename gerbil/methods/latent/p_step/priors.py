"""The P step's fixed data: where each equation finds its cross-products, and the scales of its prior."""

from itertools import groupby

import numpy as np

from ..model.system import Equation, System
from ..model.terms import BEND, INTERCEPT
from ..numerics.registers import Indices
from .cross_products import CrossProducts
from .regressions import CLASSES, WIDE, Priors

AMPLE = 25  # events for each coefficient
FLAT = 2.0  # a spread that shrinks next to nothing


def make_priors(system: System, products: CrossProducts) -> Priors:
    equations = sorted(system.equations, key=lambda equation: equation.family)
    group = system.groups.of_unit
    rows = [equation.predictors for equation in equations]
    places = [products.rows[group[equation.unit]].searchsorted(equation.predictors) for equation in equations]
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
            support.append((sum(events for events, _ in support[first : len(roles)]), support[first][1]))

    counts = np.array([np.bincount(each, minlength=CLASSES) for each in classes]).reshape(-1, CLASSES)
    events, smooth = np.array(support).reshape(-1, 2).T[:, :, None]
    # A class of predictors may be expected to explain at most one noise variance for each event. Where the levels
    # are many, the data measure the noise directly and need no such cap.
    caps = np.where(smooth, np.inf, np.sqrt(events / counts.clip(1)))
    # Shrinkage buys its stability with bias, so an equation with ample events goes without, but for its bends.
    floors = FLAT * np.maximum(1 - AMPLE * counts.sum(1, keepdims=True) / events, 0) * (np.arange(CLASSES) != BEND)
    scales = np.maximum(np.minimum(1 / np.sqrt(counts.clip(1)), caps / 2), 1.01 * floors)
    scales[:, INTERCEPT] = WIDE
    table = [
        (each.row, products.rows[k].searchsorted(each.row), products.starts[k], products.widths[k])
        for each in equations
        for k in [group[each.unit]]
    ]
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
        np.stack([floors, caps], axis=2),
        np.array(noise).reshape(-1, 2),
    )


def _support(equation: Equation) -> tuple[float, bool]:
    """Its events, which are the answers off the commonest level, and whether it has many levels."""
    return max(equation.margin.sum() - equation.margin.max(), 1.0), len(equation.margin) > 3


def _joined(parts: list[Indices]) -> Indices:
    return np.concatenate([np.zeros(0, np.intp), *parts]).astype(np.intp)
