"""The P step over all equations. `conditionals` has the draws for one; here are those that tie waves together.

The waves of one latent are a family. Their coefficients have common means mu, one for each term and lag, whose prior
has the same form as a regression's, with sigma = 1. Outside panels mu is zero. The common means are drawn twice: one of
the two draws mixes well whether the waves differ much or little (Yu and Meng 2011).
"""

from typing import NamedTuple

import numpy as np

from ..numerics.gram import add_gram, add_product, gather_gram
from ..numerics.registers import Doubles, Floats, Indices, allocating, inner_allocating
from .conditionals import Regression, draw_variance, update_regression
from .priors import Priors

RIDGE = 2e-5  # added to each predictor's variance: above float32's rounding, so that collinear ones stay solvable


class Estimates(NamedTuple):
    """The parameters of the regressions, in the order of `Priors`."""

    coefficients: Doubles
    local_scales: Doubles
    group_scales: Doubles
    variances: Doubles


@allocating
def draw_equations(products: Floats, priors: Priors, now: Estimates, rng: np.random.Generator) -> None:
    """Update `now` in place."""
    longest = 0
    for e in range(len(priors.equations)):
        longest = max(longest, priors.starts[e + 1] - priors.starts[e])
    room = np.empty(longest**2, np.float32)
    for family in priors.families:
        roles = priors.starts[family.common + 1] - priors.starts[family.common] if family.common >= 0 else 0
        pooled_gram, pooled_score = np.zeros((roles, roles), np.float32), np.zeros(roles)
        for e in range(family.first, family.end):
            fit = _draw_equation(products, priors, now, e, family.common, room, rng)
            if roles:
                places = priors.places[priors.starts[family.common] :]
                _pool(fit, priors.roles[priors.starts[e] :], places, 1 / now.variances[e], pooled_gram, pooled_score)
        if roles:
            common = _regression(priors, now, family.common, pooled_gram, pooled_score, np.zeros(roles))
            shift_common_means(common, priors, now, family.first, family.end, rng)
            draw_common_means(common, priors, now, family.first, family.end, rng)


@inner_allocating
def _draw_equation(
    products: Floats, priors: Priors, now: Estimates, e: int, common: int, room: Floats, rng: np.random.Generator
) -> Regression:
    first, end, equation = priors.starts[e], priors.starts[e + 1], priors.equations[e]
    square = products[equation.start : equation.start + equation.width**2]
    gram, places = room[: (end - first) ** 2].reshape(end - first, end - first), priors.places[first:end]
    cross, total = _gather(square, equation.width, priors.positions[first:end], places, equation.position, gram)
    mu, score = np.zeros(end - first), cross.copy()
    for k in range(end - first if common >= 0 else 0):
        mu[k] = now.coefficients[priors.starts[common] + priors.roles[first + k]]
    add_product(gram, places, now.coefficients[first:end], -1.0, score)
    fit = _regression(priors, now, e, gram, score, mu)
    update_regression(fit, now.variances[e], rng)
    now.variances[e] = draw_variance(fit, cross, total, priors.variance_freedom[e], priors.variance_squares[e], rng)
    return fit


@inner_allocating
def shift_common_means(
    common: Regression, priors: Priors, now: Estimates, first: int, end: int, rng: np.random.Generator
) -> None:
    """Draw mu given every wave's beta - mu, so that all waves move with it.

    That is one regression, whose X'X and score are the sums of the waves', each over its sigma^2.
    """
    before = common.beta.copy()
    update_regression(common, 1.0, rng)
    for k in range(priors.starts[first], priors.starts[end]):
        now.coefficients[k] += common.beta[priors.roles[k]] - before[priors.roles[k]]


@inner_allocating
def draw_common_means(
    common: Regression, priors: Priors, now: Estimates, first: int, end: int, rng: np.random.Generator
) -> None:
    """Draw mu given every wave's beta: mu ~ N(sum of w beta / W, 1 / W).

    A wave's w is 1 / (sigma^2 tau^2 lambda), and W is their sum plus the prior precision of mu.
    """
    weighted, weight = np.zeros(len(common.beta)), np.zeros(len(common.beta))
    for e in range(first, end):
        for k in range(priors.starts[e], priors.starts[e + 1]):
            precision = 1 / (now.variances[e] * now.group_scales[e, priors.groups[k]] ** 2 * now.local_scales[k])
            weight[priors.roles[k]] += precision
            weighted[priors.roles[k]] += precision * now.coefficients[k]
    for k in range(len(weight)):
        precision = weight[k] + 1 / (common.group_scales[common.groups[k]] ** 2 * common.local_scales[k])
        common.beta[k] = (weighted[k] + np.sqrt(precision) * rng.standard_normal()) / precision


@inner_allocating
def _regression(priors: Priors, now: Estimates, entry: int, gram: Floats, score: Doubles, mu: Doubles) -> Regression:
    own = slice(priors.starts[entry], priors.starts[entry + 1])
    return Regression(
        gram,
        priors.places[own],
        score,
        now.coefficients[own],
        mu,
        now.local_scales[own],
        now.group_scales[entry],
        priors.groups[own],
        priors.cauchy_scales[entry],
        priors.floors[entry],
        priors.caps[entry],
    )


@inner_allocating
def _pool(fit: Regression, roles: Indices, places: Indices, precision: float, gram: Floats, score: Doubles) -> None:
    """`places` are those of the common means."""
    pooled = np.empty(len(fit.beta), np.intp)
    for k in range(len(fit.beta)):
        pooled[fit.places[k]] = places[roles[k]]
        score[roles[k]] += precision * fit.score[k]
    add_gram(fit.gram, precision, pooled, gram)


@inner_allocating
def _gather(
    square: Floats, width: int, positions: Indices, places: Indices, target: int, gram: Floats
) -> tuple[Doubles, float]:
    """X'X into `gram`. Returns X'z and z'z."""
    placed, cross = np.empty(len(positions), np.intp), np.empty(len(positions))
    for k in range(len(positions)):
        placed[places[k]], cross[k] = positions[k], square[target * width + positions[k]]
    gather_gram(square, width, placed, gram)
    for k in range(len(positions)):
        gram[k, k] *= 1 + RIDGE
    return cross, np.float64(square[target * width + target])
