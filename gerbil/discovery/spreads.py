"""Which continuous items are better carried as two halves, because their spread depends on the other items.

One regression gives everybody the same noise. A side of the median, with a regression for the position on each side,
lets any predictor widen or narrow the answers. The two are compared by their log likelihood for each row, over that of
the margin:

    whole  = -log(1 - R^2) / 2
    halves = the gain of the side's logistic regression + the sum over sides of share * -log(1 - R^2) / 2

Halves cannot be a factor, so they must also be worth more than the products that the item is a factor of.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ..data.cells import Codes
from ..data.interactions import Factor
from ..data.modes import within_modes
from ..data.plan import Plan
from .factors import factors_of, long_values

Doubles = NDArray[np.float64]

FEWEST_ROWS, MOST_ROWS = 1000, 10_000
FEWEST_VALUES = 10  # on each side
PREDICTORS = 12
LEAST_GAIN = 0.02
MOST_EXPLAINED = 0.6  # a close relation is kept best by one line
NEWTON_STEPS = 4


def uneven_spreads(plan: Plan, names: list[str], codes: Codes) -> dict[str, float]:
    """Of these items, outside a panel: those to be halved, each with the value that parts its halves."""
    factors, codes = factors_of(plan), codes[:, :: -(-codes.shape[1] // MOST_ROWS) or 1]
    values, found = long_values(plan, factors, codes)[0], {}
    number, first = {each: k for k, each in enumerate(factors)}, [plan.indices[each.item][0] for each in factors]
    incomplete = {column.item.name for column in plan.columns if column.role == "imputed"}
    usable = [each for each in plan.interactions if each.target.item in incomplete or each.promotes]
    for name in names:
        index = plan.indices[name][0]
        column, rows = plan.columns[index], np.flatnonzero(codes[index] >= 0)
        upper = 1 + int(np.abs(np.cumsum(column.counts) / column.counts.sum() - 0.5).argmin())
        if len(rows) < FEWEST_ROWS or min(upper, len(column.counts) - upper) < FEWEST_VALUES:
            continue
        sides, own = 1 * (np.arange(len(column.counts)) >= upper), codes[index, rows]
        score, position = (within_modes(each, column.counts)[own] for each in (0 * sides, sides))
        others = np.flatnonzero([each.item != name for each in factors] & plan.may_predict[index, first])
        moments = np.zeros((2, codes.shape[1]), np.float32)
        moments[:, rows] = score, (score**2 - 1) / np.sqrt(2)
        nearest = others[np.argsort(-((values @ moments.T)[others] ** 2).sum(1), kind="stable")[:PREDICTORS]]
        held = [each for each in plan.interactions if each.target == Factor(name)]
        products = [values[number[each.first], rows] * values[number[each.second], rows] for each in held[:PREDICTORS]]
        x = np.vstack([np.ones(len(rows)), values[np.ix_(nearest, rows)], *products])
        whole, side = _linear_gain(x, score), sides[own]
        halves = _logistic_gain(x, side) + sum(
            (side == k).mean() * _linear_gain(x[:, side == k], position[side == k]) for k in range(2)
        )
        given_up = sum(each.strength / 2 for each in usable if Factor(name) in (each.first, each.second))
        gain = halves - whole - 2 * len(x) / len(rows)  # Akaike's penalty
        if gain > max(LEAST_GAIN, given_up) and whole < -np.log(1 - MOST_EXPLAINED) / 2:
            found[name] = float(column.support[upper - 1] / 2 + column.support[upper] / 2)
    return found


def _solve(x: Doubles, weights: Doubles | float, right: Doubles) -> Doubles:
    return np.linalg.solve(x * weights @ x.T + 1e-3 * np.eye(len(x)), x @ right).astype(float)


def _linear_gain(x: Doubles, y: Doubles) -> float:
    if len(y) <= len(x) or not y.var():
        return 0.0
    return float(-np.log(max((y - _solve(x, 1.0, y) @ x).var() / y.var(), 1e-9)) / 2)


def _logistic_gain(x: Doubles, side: NDArray[np.intp]) -> float:
    logit = np.zeros(len(side))
    for _ in range(NEWTON_STEPS):
        chance = expit(logit)
        logit += _solve(x, chance * (1 - chance), side - chance) @ x
    margin = np.bincount(side)[side] / len(side)
    return float(-np.mean(np.logaddexp(0, logit * (1 - 2 * side)) + np.log(margin)))
