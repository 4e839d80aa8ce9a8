"""Stepwise linear regression from cross-products, by the sweep operator."""

import numpy as np
from numpy.typing import NDArray

from ..compiling import compiled

ENTER, STAY = 2.1, 2.0  # F ratios, both near a significance level of 0.15
DONORS_PER_TERM = 5
COLLINEAR = 1e-4  # of a term's own sum of squares; what is left below this is rounding


def fit_stepwise(products: NDArray[np.float64], targets: int, donors: int) -> NDArray[np.float64]:
    """[target, 1 + term] coefficients, zero for terms left out. Each target gets a search of its own.

    `products` are those of a constant, the terms and then the targets.
    """
    terms = len(products) - targets
    coefficients = np.zeros((max(targets, 1), terms))  # with nothing to predict, all share one cell
    for target in range(targets if donors else 0):
        positions = np.r_[:terms, terms + target]
        _search(products[np.ix_(positions, positions)], donors, coefficients[target])
    return coefficients


@compiled()
def _sweep(table: NDArray[np.float64], k: int) -> None:
    """Enters term k into the regression, or takes it out again."""
    pivot = table[k, k]
    for j in range(len(table)):
        table[k, j] /= pivot
    for i in range(len(table)):
        if i != k:
            factor = table[i, k]
            for j in range(len(table)):
                table[i, j] -= factor * table[k, j]
            table[i, k] = -factor / pivot
    table[k, k] = 1 / pivot


@compiled()
def _search(table: NDArray[np.float64], donors: int, out: NDArray[np.float64]) -> None:
    y = len(table) - 1
    floors, inside = np.empty(y + 1), np.zeros(y, np.bool_)
    for k in range(y + 1):
        floors[k] = COLLINEAR * table[k, k]
    _sweep(table, 0)
    size = 1
    for _ in range(4 * y):
        best, gain, worst, loss = 0, 0.0, 0, np.inf
        for k in range(1, y):
            if inside[k] and table[k, y] ** 2 < loss * table[k, k]:
                worst, loss = k, table[k, y] ** 2 / table[k, k]
            elif not inside[k] and table[k, k] > floors[k] and table[k, y] ** 2 > gain * table[k, k]:
                best, gain = k, table[k, y] ** 2 / table[k, k]
        residual = max(table[y, y], floors[y])
        if worst and loss * (donors - size) < STAY * residual:
            best = worst
        elif size * DONORS_PER_TERM > donors or gain * (donors - size - 1) <= ENTER * max(residual - gain, floors[y]):
            break
        _sweep(table, best)
        size += -1 if inside[best] else 1
        inside[best] = not inside[best]
    for k in range(y):
        out[k] = table[k, y] if k == 0 or inside[k] else 0
