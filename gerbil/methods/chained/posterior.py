"""Drawing a regression's coefficients from statistics that add over chunks (van Buuren et al. 2006, appendix A).

A chunk sums up its log-likelihood as a quadratic: the `information` H, and the `shift` H b + gradient, at some b.
That is exact for a linear regression. For a logistic one, solving it is one Newton step from b, the last sweep's mode.

Slopes have a Student t prior, whose scale each equation learns. It keeps the posterior proper under collinearity and
perfect prediction, shrinks a crowd of idle predictors, and lets a few large coefficients be large.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtrs

from ..predictors import Indices
from .logits import Doubles

FREEDOM = 3  # of the t prior
SCALE = 2.5  # of the prior for a lone slope, in logits or residual standard deviations
FEW = 20  # slopes
LOOSE = 1 / SCALE**2  # the prior precision of a logit's constant, and of the logarithm of a gap between cuts
LONGEST_STEP = 2.0  # in logits; Newton's method overshoots where the fitted chances are near 0 or 1
FLOOR = 1.0  # of the curvature that a logit's draw assumes
ROUNDING = 1e-5  # the relative error allowed for in single-precision information


class Approximation(NamedTuple):
    """The state of one equation, in arrays [block, width]."""

    mode: Doubles
    drawn: Doubles
    centre: Doubles  # of the prior, for the next sweep
    precision: Doubles  # likewise
    spread: Doubles  # the drawn residual standard deviation of a linear regression, else 1, in every entry


def least_variance(slopes: int) -> float:
    """Shrinking weakens associations, and pays only among many slopes. So a few always keep a wide prior."""
    return SCALE**2 / (1 + (slopes / FEW) ** 4)


def first_precision(groups: Indices) -> Doubles:
    """Slopes in one group share a prior. A coefficient in group -1 is no slope."""
    slopes = max(int(np.sum(groups == 0)), 1)
    return np.where(groups == 0, 1 / max(SCALE**2 / slopes, least_variance(slopes)), LOOSE)


def draw_prior(
    slopes: Doubles, start: Doubles, groups: Indices, rng: np.random.Generator, centred: bool
) -> tuple[Doubles, Doubles]:
    """Each slope's prior centre and precision given the slopes, from the t as a scale mixture of normals.

    If `centred`, groups other than 0 learn a centre as well as a scale.
    """
    centre, precision = start.copy(), np.full(slopes.shape, LOOSE)
    for group in np.flatnonzero(np.bincount(groups[groups >= 0])):
        members = groups == group
        own = slopes[members]
        learns = centred and group > 0
        middle = own.mean() if learns else 0.0
        doubt = SCALE**2 / np.sqrt(len(own))  # keeps the scale off zero, the more so the fewer slopes there are
        variance = (doubt + np.sum((own - middle) ** 2)) / (1 + len(own))
        # A short Gibbs chain, which soon forgets that start.
        for mixing in rng.chisquare(FREEDOM + 1, (4, len(own))):
            squares = (own - middle) ** 2
            weights = mixing / (FREEDOM + squares / variance)
            variance = (doubt + weights @ squares) / rng.chisquare(1 + len(own))
            if learns:
                certainty = LOOSE + weights.sum() / variance
                middle = rng.normal(weights @ own / variance / certainty, certainty**-0.5)
        if group == 0:
            variance = max(variance, least_variance(len(own)))
        centre[members], precision[members] = middle, weights / variance
    return centre, precision


def solve(
    information: Doubles, shift: Doubles, precision: Doubles, near: Doubles, damping: float
) -> tuple[Doubles, Doubles]:
    """One block's mode, and the upper Cholesky factor of its posterior precision.

    Damping pulls towards `near`, so it steadies the solution of a singular system without moving its fixed point.
    """
    ridge = damping * information.diagonal()
    factor, failed = dpotrf(information + np.diag(precision + ridge), overwrite_a=True)
    if failed and damping < 1:
        return solve(information, shift, precision, near, 100 * damping)
    if failed:
        raise FloatingPointError("a regression's information matrix is not finite")
    return dpotrs(factor, shift + ridge * near)[0], factor


def newton_step(
    information: Doubles, shift: Doubles, centre: Doubles, precision: Doubles, last: Doubles | None
) -> Doubles:
    """The mode of a logistic regression, kept within reach of the last one."""
    near = centre if last is None else last
    blocks = zip(information, shift + precision * centre, precision, near, strict=True)
    step = np.array([solve(*block, ROUNDING)[0] for block in blocks]) - near
    if last is not None:
        step /= np.maximum(1, (np.abs(step) / (LONGEST_STEP + np.abs(last) / 4)).max(axis=1, keepdims=True))
    return near + step


def logit_deviation(information: Doubles, precision: Doubles, rng: np.random.Generator) -> Doubles:
    """A normal deviate whose variance is close to 1 / h in a direction of curvature h, but never above 2 / FLOOR.

    Under perfect prediction the likelihood is flat at the mode and falls steeply on one side. Taken at its word, that
    curvature would now and then reverse the prediction. The variance is 1 / (h + FLOOR) + FLOOR / (h + FLOOR)^2.
    """
    first, second = rng.standard_normal((2, len(precision)))
    extra, factor = solve(information, np.sqrt(FLOOR) * second, precision + FLOOR, np.zeros(len(precision)), ROUNDING)
    return extra + dtrtrs(factor, first)[0]


def draw_logit(
    information: Doubles,
    shift: Doubles,
    start: Doubles,
    groups: Indices,
    last: Approximation | None,
    rng: np.random.Generator,
) -> Approximation:
    """From the normal approximation at the mode. `start` holds the coefficients without predictors."""
    centre, precision = (last.centre, last.precision) if last else (start, first_precision(groups))
    mode = newton_step(information, shift, centre, precision, last.mode if last else None)
    drawn = mode + np.array([logit_deviation(*block, rng) for block in zip(information, precision, strict=True)])
    return Approximation(mode, drawn, *draw_prior(drawn, start, groups, rng, centred=True), np.ones_like(mode))


def draw_linear(
    products: Doubles, groups: Indices, last: Approximation | None, rng: np.random.Generator
) -> Approximation:
    """From the cross-products of the constant, the terms and, last, the response. The prior is on slope / spread."""
    precision = np.where(groups < 0, 1e-9, last.precision if last else first_precision(groups))
    shift, answers, zeros = products[-1, :-1], products[0, 0], np.zeros(groups.shape)
    mode, factor = solve(products[:-1, :-1], shift, precision[0], zeros[0], 1e-12)
    squares = max(products[-1, -1] - mode @ shift, 1e-12 * (answers + 1))
    spread = np.sqrt(squares / rng.chisquare(max(answers - 1, 1)))
    drawn = (mode + spread * dtrtrs(factor, rng.standard_normal(len(mode)))[0])[None]
    return Approximation(
        mode[None], drawn, *draw_prior(drawn / spread, zeros, groups, rng, centred=False), zeros + spread
    )
