"""The P step's fixed data: where each equation finds its cross-products, and the scales of its prior."""

from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.system import Equation, System
from ..model.terms import CONTEXT, EFFECT, GROUPS, INTERCEPT, SPLINE
from ..numerics.registers import Doubles, Indices
from ..numerics.tables import Table, tabulate
from .cross_products import CrossProducts

AMPLE = 25  # events for each coefficient
FLAT = 2.0  # a group scale that shrinks next to nothing
WIDE = 10.0  # the intercept's scale
# Degrees of freedom and sum of squares of a variance's prior. The data say nothing of a two-level latent's scale, so
# its prior holds it near 1.
BINARY_VARIANCE, OTHER_VARIANCE = (10.0, 10.0), (1.0, 0.01)


class EquationProducts(NamedTuple):
    row: int  # of its latent, in the chunk's matrix
    position: int  # and in its subsample's cross-products
    start: int  # where those begin
    width: int


class FamilyMembers(NamedTuple):
    first: int  # equation
    end: int
    common: int  # the entry of its common means, or -1


class Priors(NamedTuple):
    """An entry is an equation, or a family's common means. The equations come first, family by family."""

    starts: Indices  # of each entry's coefficients
    positions: Indices  # of each coefficient's predictor in its subsample's cross-products
    places: Indices  # each coefficient's row in its entry's X'X, which keeps the order of the cross-products
    rows: Indices  # of each coefficient's predictor in the chunk's matrix
    groups: Indices  # each coefficient's shrinkage group
    roles: Indices  # each coefficient's position among its family's common means
    equations: Table  # of EquationProducts
    families: Table  # of FamilyMembers
    cauchy_scales: Doubles  # [entry, group], like the next two
    floors: Doubles
    caps: Doubles
    variance_freedom: Doubles  # by equation, like the next
    variance_squares: Doubles


def in_families(system: System) -> list[Equation]:
    """The equations in the order of the parameters."""
    return sorted(system.equations, key=lambda equation: equation.family)


def make_priors(system: System, products: CrossProducts) -> Priors:
    equations = in_families(system)
    subsamples = [equation.subsample for equation in equations]
    position_of = [products.positions(k).astype(np.int32) for k in range(len(products.rows))]
    positions = [position_of[each.subsample][each.predictors] for each in equations]
    places = [_ranks(each) for each in positions]
    groups = [equation.groups for equation in equations]
    support = [_support(equation) for equation in equations]
    roles: list[Indices] = []
    families = []
    for _, grouped in groupby(equations, lambda equation: equation.family):
        members, first = list(grouped), len(roles)
        named, where = np.unique(np.concatenate([member.roles for member in members]), return_index=True)
        roles += [named.searchsorted(member.roles).astype(np.int32) for member in members]
        families.append(FamilyMembers(first, len(roles), len(groups) if len(members) > 1 else -1))
        if len(members) > 1:
            groups.append(np.concatenate([member.groups for member in members])[where])
            # The last wave has the most lags. In its order, the other waves' rows fall into long runs too.
            met = np.concatenate([roles[e][np.argsort(positions[e])] for e in reversed(range(first, len(roles)))])
            places.append(_ranks(np.unique(met, return_index=True)[1]))
            support.append((sum(events for events, _ in support[first : len(roles)]), support[first][1]))

    counts = np.array([np.bincount(each, minlength=GROUPS) for each in groups]).reshape(-1, GROUPS)
    events, smooth = np.array(support).reshape(-1, 2).T[:, :, None]
    # A group of predictors may be expected to explain at most one noise variance for each event. Where the levels
    # are many, the data measure the noise directly and need no such cap.
    caps = np.where(smooth, np.inf, np.sqrt(events / counts.clip(1)))
    # Shrinkage buys its stability with bias, so an equation with ample events goes without, but for its splines.
    floors = FLAT * np.maximum(1 - AMPLE * counts.sum(1, keepdims=True) / events, 0)
    floors = floors * ~np.isin(np.arange(GROUPS), [SPLINE, EFFECT, CONTEXT])  # clusters may be few, whatever the events
    scales = np.maximum(np.minimum(1 / np.sqrt(counts.clip(1)), caps / 2), 1.01 * floors)
    scales[:, INTERCEPT] = WIDE
    located = list(zip(equations, subsamples, strict=True))
    table = (
        EquationProducts(each.row, position_of[k][each.row], products.starts[k], products.widths[k])
        for each, k in located
    )
    variances = [BINARY_VARIANCE if len(each.margin) == 2 else OTHER_VARIANCE for each in equations]
    freedom, squares = np.array(variances).reshape(-1, 2).T.copy()
    return Priors(
        starts=np.cumsum([0] + [len(each) for each in groups]),
        positions=_joined(positions, np.int32),
        places=_joined(places, np.int32),
        rows=_joined([equation.predictors for equation in equations], np.intp),
        groups=_joined(groups, np.int8),
        roles=_joined(roles, np.int32),
        equations=tabulate(EquationProducts, table),
        families=tabulate(FamilyMembers, families),
        cauchy_scales=scales,
        floors=np.ascontiguousarray(floors),
        caps=np.ascontiguousarray(caps),
        variance_freedom=freedom,
        variance_squares=squares,
    )


def _support(equation: Equation) -> tuple[float, bool]:
    """Its events, which are the answers off the commonest level, and whether it has many levels."""
    return max(equation.margin.sum() - equation.margin.max(), 1.0), len(equation.margin) > 3


def _ranks(values: NDArray[Any]) -> Indices:
    return np.argsort(np.argsort(values)).astype(np.int32)


def _joined(parts: list[NDArray[Any]], kind: type) -> Indices:
    return np.concatenate([np.zeros(0, kind), *parts], dtype=kind, casting="unsafe")
