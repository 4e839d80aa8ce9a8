"""The P step: each equation's coefficients and variance, from summed cross-products, under a prior that it learns.

For a latent y with predictors X at one wave:

    y ~ N(X beta, variance)
    beta[k] ~ N(shared[k], variance * spread[class of k]^2 * local[k])
    local[k] ~ inverse chi-square, so that the prior is Student's t and a big coefficient can be big
    spread ~ half-Cauchy, between bounds that rise with the answers that the equation has

`shared` is common to the waves of one item and has a prior of the same form; outside panels it is zero.
"""

from typing import NamedTuple

import numpy as np

from ..model.terms import INTERCEPT
from ..numerics.cholesky import blank_system, solve_with_noise
from ..numerics.registers import Doubles, Indices, allocating, kernel

CLASSES = 5
FREEDOM = 3.0  # of the t prior
WIDE = 10.0  # the intercept's spread
NOISE = 2e-5  # added to each predictor's variance: above float32's rounding, so that collinear ones stay solvable
MOST = 128  # coefficients drawn jointly; a longer equation is drawn in blocks, which move between iterations


class Priors(NamedTuple):
    """The equations, family by family, then one entry for each family's shared coefficients."""

    starts: Indices  # of each entry's coefficients
    places: Indices  # of each coefficient's predictor in its group's cross-products
    rows: Indices  # of each coefficient's predictor in the chunk's matrix
    classes: Indices
    roles: Indices  # each coefficient's position among its family's shared ones
    equations: Indices  # [equation, (row, place, where the group's cross-products begin, their width)]
    families: Indices  # [family, (first equation, last + 1, entry of the shared coefficients or -1)]
    scales: Doubles  # [entry, class]: the half-Cauchy's scale
    bounds: Doubles  # [entry, class, (floor, cap)]
    noise: Doubles  # [equation, (degrees of freedom, sum of squares)] of the variance's prior


@allocating
def draw_equations(
    products: Doubles,
    priors: Priors,
    coefficients: Doubles,
    local: Doubles,
    spreads: Doubles,
    variances: Doubles,
    rng: np.random.Generator,
) -> None:
    """Update `coefficients`, `local`, `spreads` and `variances` in place."""
    for family in range(len(priors.families)):
        first, last, entry = priors.families[family]
        own = slice(priors.starts[entry], priors.starts[entry + 1]) if entry >= 0 else slice(0, 0)
        shared = coefficients[own]
        pooled, pooled_score = np.zeros((len(shared), len(shared))), np.zeros(len(shared))
        pulled, weight = np.zeros(len(shared)), np.zeros(len(shared))

        for e in range(first, last):
            part = slice(priors.starts[e], priors.starts[e + 1])
            beta, roles, classes = coefficients[part], priors.roles[part], priors.classes[part]
            _, place, at, width = priors.equations[e]
            gram, cross, squares = _gather(products[at : at + width * width], width, priors.places[part], place)
            centre = np.zeros(len(beta))
            for k in range(len(beta) if entry >= 0 else 0):
                centre[k] = shared[roles[k]]
            score = _draw_coefficients(
                gram, cross, variances[e], beta, centre, local[part], spreads[e], classes, priors.scales[e],
                priors.bounds[e], rng,
            )  # fmt: skip
            squares += priors.noise[e, 1]
            for k in range(len(beta)):
                squares += (beta[k] - centre[k]) ** 2 / (spreads[e, classes[k]] ** 2 * local[part][k])
                squares -= beta[k] * (cross[k] + score[k])
            variances[e] = max(squares, priors.noise[e, 1]) / _chi_square(
                priors.noise[e, 0] + gram[0, 0] + len(beta), rng
            )
            for k in range(len(beta) if entry >= 0 else 0):
                target, precision = pooled[roles[k]], 1 / variances[e]
                pooled_score[roles[k]] += precision * score[k]
                for j in range(len(beta)):
                    target[np.uintp(roles[j])] += precision * gram[k, j]
        if entry < 0:
            continue

        # Move all waves with the shared coefficients, then those alone given the waves. One of the two mixes well
        # whether the waves differ much or little (Yu and Meng 2011).
        before, classes = shared.copy(), priors.classes[own]
        _add_product(pooled, shared, 1.0, pooled_score)
        _draw_coefficients(
            pooled, pooled_score, 1.0, shared, np.zeros(len(shared)), local[own], spreads[entry], classes,
            priors.scales[entry], priors.bounds[entry], rng,
        )  # fmt: skip
        for e in range(first, last):
            for k in range(priors.starts[e], priors.starts[e + 1]):
                role = priors.roles[k]
                coefficients[k] += shared[role] - before[role]
                precision = 1 / (variances[e] * spreads[e, priors.classes[k]] ** 2 * local[k])
                weight[role] += precision
                pulled[role] += precision * coefficients[k]
        for k in range(len(shared)):
            precision = weight[k] + 1 / (spreads[entry, classes[k]] ** 2 * local[own][k])
            shared[k] = (pulled[k] + np.sqrt(precision) * rng.standard_normal()) / precision


@allocating
def _draw_coefficients(
    gram: Doubles,
    cross: Doubles,
    variance: float,
    beta: Doubles,
    centre: Doubles,
    local: Doubles,
    spread: Doubles,
    classes: Indices,
    scale: Doubles,
    bounds: Doubles,
    rng: np.random.Generator,
) -> Doubles:
    """Draw `beta`, then its prior's `spread` and `local`, in place. Returns X'(y - X beta)."""
    count = len(beta)
    score = cross.copy()
    _add_product(gram, beta, -1.0, score)
    blocks = max(1, -(-(count - 1) // MOST))
    offset = int(rng.random() * (count - 1)) if blocks > 1 else 0
    for block in range(blocks):
        low, high = (count - 1) * block // blocks, (count - 1) * (block + 1) // blocks
        size = 1 + high - low
        members = np.zeros(size, np.uintp)  # every block has the intercept
        for k in range(1, size):
            members[k] = 1 + (offset + low + k - 1) % (count - 1)
        system = blank_system(size)
        for k in range(size):
            m = members[k]
            source, target, later = gram[m], system[k, k:], members[k:]
            for j in range(len(later)):
                target[j] = source[later[j]]
            precision = 1 / (spread[classes[m]] ** 2 * local[m])
            system[k, k] += precision
            system[k, size] = score[m] - precision * (beta[m] - centre[m])
        step = solve_with_noise(system, np.sqrt(variance), rng)
        change = np.zeros(count)
        for k in range(size):
            change[members[k]] = step[k]
            beta[members[k]] += step[k]
        _add_product(gram, change, -1.0, score)

    for kind in range(INTERCEPT + 1, CLASSES):
        departure, moved, members_count, squares = np.zeros(count), np.zeros(count), 0, 0.0
        for k in range(count):
            if classes[k] == kind:
                departure[k] = beta[k] - centre[k]
                members_count += 1
                squares += departure[k] ** 2 / (variance * local[k])
        if members_count == 0:
            continue
        # The half-Cauchy as a mixture of inverse gammas (Makalic and Schmidt 2016).
        mixing = (1 / scale[kind] ** 2 + 1 / spread[kind] ** 2) / rng.standard_exponential()
        proposed = np.sqrt((squares + 2 / mixing) / _chi_square(members_count + 1.0, rng))
        if bounds[kind, 0] < proposed < bounds[kind, 1]:
            spread[kind] = proposed
        # With weak data that draw barely moves, so also stretch the spread and its coefficients together.
        _add_product(gram, departure, 1.0, moved)
        slope, curvature = 0.0, 1e-100
        for k in range(count):
            slope += departure[k] * score[k]
            curvature += departure[k] * moved[k]
        stretch = (slope + np.sqrt(variance * curvature) * rng.standard_normal()) / curvature
        proposed = abs(1 + stretch) * spread[kind]
        odds = (scale[kind] ** 2 + spread[kind] ** 2) / (scale[kind] ** 2 + proposed**2)
        if rng.random() < odds and bounds[kind, 0] < proposed < bounds[kind, 1]:
            spread[kind] = proposed
            for k in range(count):
                beta[k] += stretch * departure[k]
                score[k] -= stretch * moved[k]
    for k in range(1, count):
        squares = (beta[k] - centre[k]) ** 2 / (variance * spread[classes[k]] ** 2)
        # Four degrees of freedom: FREEDOM and one.
        local[k] = (FREEDOM + squares) / (-2 * np.log((1 - rng.random()) * (1 - rng.random())) + 1e-300)
    return score


@allocating
def _chi_square(freedom: float, rng: np.random.Generator) -> float:
    return 2 * rng.standard_gamma(freedom / 2)


@allocating
def _gather(products: Doubles, width: int, places: Indices, target: int) -> tuple[Doubles, Doubles, float]:
    """X'X, X'y and y'y."""
    gram, cross = np.empty((len(places), len(places))), np.empty(len(places))
    for k in range(len(places)):
        source, row = products[places[k] * width :], gram[k]
        for j in range(len(places)):
            row[j] = source[np.uintp(places[j])]
        row[k] *= 1 + NOISE
        cross[k] = source[target]
    return gram, cross, products[target * width + target]


@kernel
def _add_product(gram: Doubles, vector: Doubles, sign: float, total: Doubles) -> None:
    """total += sign * gram @ vector, for a symmetric matrix and a vector that is often mostly zero."""
    for k in range(len(vector)):
        if vector[k] != 0:
            factor, row = sign * vector[k], gram[k]
            for j in range(len(total)):
                total[j] += factor * row[j]
