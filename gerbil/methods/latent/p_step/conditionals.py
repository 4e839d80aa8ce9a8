"""The full conditionals of one regression, from its summed cross-products.

    z ~ N(X beta, sigma^2)
    beta[k] ~ N(mu[k], sigma^2 tau[g]^2 lambda[k])    for coefficient k of shrinkage group g
    lambda[k] ~ 3 / chi-square(3)                     the local scale, squared; it makes the prior Student's t
    tau[g] ~ half-Cauchy(a[g])                        the group scale, between a floor and a cap
    sigma^2 ~ s / chi-square(nu)

Below, d = beta - mu, and P is the diagonal matrix of 1 / (tau[g]^2 lambda[k]). Every draw is made in place.
"""

from typing import NamedTuple

import numpy as np

from ..model.terms import GROUPS, INTERCEPT
from ..numerics.cholesky import blank_system, solve_with_noise
from ..numerics.gram import add_product
from ..numerics.registers import Doubles, Floats, Indices, inner, inner_allocating

FREEDOM = 3.0  # of the t prior
MOST = 128  # coefficients drawn jointly; a longer equation is drawn in blocks, which move between iterations


class Regression(NamedTuple):
    gram: Floats  # X'X
    places: Indices  # each coefficient's row in it; the intercept's is 0
    score: Doubles  # X'(z - X beta), which follows every move of beta
    beta: Doubles
    mu: Doubles
    local_scales: Doubles  # lambda
    group_scales: Doubles  # tau
    groups: Indices  # g, by coefficient
    cauchy_scales: Doubles  # a
    floors: Doubles
    caps: Doubles


@inner_allocating
def update_regression(fit: Regression, variance: float, rng: np.random.Generator) -> None:
    """Everything but the variance."""
    draw_coefficients(fit, variance, rng)
    for group in range(INTERCEPT + 1, GROUPS):
        if _members(fit.groups, group):
            draw_group_scale(fit, group, variance, rng)
            rescale_group(fit, group, variance, rng)
    draw_local_scales(fit, variance, rng)


@inner_allocating
def draw_coefficients(fit: Regression, variance: float, rng: np.random.Generator) -> None:
    """beta ~ N(V (X'z + P mu), sigma^2 V), where V = (X'X + P)^-1.

    With P = 0 this is the draw of Robbins (2024, section 3.4), whose sweep is our Cholesky factor.
    """
    gram, score, beta, count = fit.gram, fit.score, fit.beta, len(fit.beta)
    blocks = max(1, -(-(count - 1) // MOST))
    offset = int(rng.random() * (count - 1)) if blocks > 1 else 0
    for block in range(blocks):
        low, high = (count - 1) * block // blocks, (count - 1) * (block + 1) // blocks
        size = 1 + high - low
        members, rows = np.zeros(size, np.uintp), np.zeros(size, np.uintp)  # every block has the intercept
        for k in range(1, size):
            members[k] = 1 + (offset + low + k - 1) % (count - 1)
            rows[k] = fit.places[members[k]]
        system = blank_system(size)
        for k in range(size):
            m = members[k]
            source, target, later = gram[rows[k]], system[k, k:], rows[k:]
            for j in range(len(later)):
                target[j] = source[later[j]]
            precision = 1 / (fit.group_scales[fit.groups[m]] ** 2 * fit.local_scales[m])
            system[k, k] += precision
            system[k, size] = score[m] - precision * (beta[m] - fit.mu[m])
        step = solve_with_noise(system, np.sqrt(variance), rng)
        change = np.zeros(count)
        for k in range(size):
            change[members[k]] = step[k]
            beta[members[k]] += step[k]
        add_product(gram, fit.places, change, -1.0, score)


@inner
def draw_group_scale(fit: Regression, group: int, variance: float, rng: np.random.Generator) -> None:
    """The half-Cauchy as a mixture of inverse gammas (Makalic and Schmidt 2016). Over the group's m coefficients:

        xi ~ (1 / a^2 + 1 / tau^2) / exponential
        tau^2 ~ (sum of d^2 / (sigma^2 lambda) + 2 / xi) / chi-square(m + 1)

    A draw beyond the floor or the cap is rejected.
    """
    squares = 0.0
    for k in range(len(fit.beta)):
        if fit.groups[k] == group:
            squares += (fit.beta[k] - fit.mu[k]) ** 2 / (variance * fit.local_scales[k])
    mixing = (1 / fit.cauchy_scales[group] ** 2 + 1 / fit.group_scales[group] ** 2) / rng.standard_exponential()
    proposed = np.sqrt((squares + 2 / mixing) / _chi_square(_members(fit.groups, group) + 1.0, rng))
    if fit.floors[group] < proposed < fit.caps[group]:
        fit.group_scales[group] = proposed


@inner_allocating
def rescale_group(fit: Regression, group: int, variance: float, rng: np.random.Generator) -> None:
    """Multiply a group's scale and its d by one factor c. With weak data, `draw_group_scale` alone barely moves.

    This is the scale's draw given d / tau, which interweaves with its draw given d (Yu and Meng 2011). The likelihood
    proposes c ~ N(1 + d'score / d'X'Xd, sigma^2 / d'X'Xd), and the ratio of the half-Cauchy densities accepts it.
    """
    count, scale, before = len(fit.beta), fit.cauchy_scales[group], fit.group_scales[group]
    departure, moved = np.zeros(count), np.zeros(count)
    for k in range(count):
        if fit.groups[k] == group:
            departure[k] = fit.beta[k] - fit.mu[k]
    add_product(fit.gram, fit.places, departure, 1.0, moved)
    slope, curvature = 0.0, 1e-100
    for k in range(count):
        slope += departure[k] * fit.score[k]
        curvature += departure[k] * moved[k]
    stretch = (slope + np.sqrt(variance * curvature) * rng.standard_normal()) / curvature
    proposed = abs(1 + stretch) * before
    odds = (scale**2 + before**2) / (scale**2 + proposed**2)
    if rng.random() < odds and fit.floors[group] < proposed < fit.caps[group]:
        fit.group_scales[group] = proposed
        for k in range(count):
            fit.beta[k] += stretch * departure[k]
            fit.score[k] -= stretch * moved[k]


@inner
def draw_local_scales(fit: Regression, variance: float, rng: np.random.Generator) -> None:
    """lambda[k] ~ (3 + d[k]^2 / (sigma^2 tau^2)) / chi-square(4), for all but the intercept."""
    for k in range(1, len(fit.beta)):
        squares = (fit.beta[k] - fit.mu[k]) ** 2 / (variance * fit.group_scales[fit.groups[k]] ** 2)
        chi_square = -2 * np.log((1 - rng.random()) * (1 - rng.random()))  # as two exponentials
        fit.local_scales[k] = (FREEDOM + squares) / (chi_square + 1e-300)


@inner
def draw_variance(
    fit: Regression, cross: Doubles, total: float, freedom: float, prior_squares: float, rng: np.random.Generator
) -> float:
    """sigma^2 ~ (s + |z - X beta|^2 + d'Pd) / chi-square(nu + n + p), for n respondents and p coefficients.

    `cross` is X'z and `total` is z'z. With P = 0 and beta integrated out, Robbins (2024, section 3.4) has it.
    """
    squares = total + prior_squares
    for k in range(len(fit.beta)):
        squares += (fit.beta[k] - fit.mu[k]) ** 2 / (fit.group_scales[fit.groups[k]] ** 2 * fit.local_scales[k])
        squares -= fit.beta[k] * (cross[k] + fit.score[k])
    return max(squares, prior_squares) / _chi_square(freedom + fit.gram[0, 0] + len(fit.beta), rng)


@inner
def _members(groups: Indices, group: int) -> int:
    count = 0
    for each in groups:
        count += each == group
    return count


@inner
def _chi_square(freedom: float, rng: np.random.Generator) -> float:
    return 2 * rng.standard_gamma(freedom / 2)
