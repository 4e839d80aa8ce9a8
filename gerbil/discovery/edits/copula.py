"""What chance would do to two related items: each is a cut of one of two correlated normal variables."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr, ndtri, xlogy

Doubles = NDArray[np.float64]

NODES, WEIGHTS = np.polynomial.legendre.leggauss(32)
STRONGEST = 0.9999


def cuts(shares: ArrayLike) -> Doubles:
    return np.clip(ndtri(np.clip(shares, 0, 1)), -8, 8)


def excess(h: ArrayLike, k: ArrayLike, correlation: ArrayLike) -> Doubles:
    """P(X < h, Y < k) - P(X < h) P(Y < k), which is the integral of the joint density over the correlation:

    the integral of exp(-(h^2 + k^2 - 2 h k sin t) / (2 cos^2 t)) / (2 pi), for t from 0 to arcsin(correlation).
    """
    x, y, end = (np.asarray(each, np.float64)[..., None] for each in (h, k, np.arcsin(correlation)))
    angle = end * (NODES + 1) / 2
    density = np.exp((2 * x * y * np.sin(angle) - x * x - y * y) / (2 * np.cos(angle) ** 2))
    return (density * WEIGHTS * end).sum(-1) / (4 * np.pi)


def both(first: Any, second: Any, correlation: float) -> Any:
    """The chance of two events that have these chances."""
    return np.maximum(0, first * second + excess(cuts(first), cuts(second), correlation))


def _solve(rising: Any, target: ArrayLike) -> Doubles:
    """The correlation at which a function of it reaches the target, by bisection of its arcsine."""
    angle, step = np.zeros(np.shape(target)), np.arcsin(STRONGEST) / 2
    for _ in range(12):
        angle, step = angle + np.where(rising(np.sin(angle)) < target, step, -step), step / 2
    return np.sin(angle)


def tetrachoric(first: Doubles, second: Doubles, joint: Doubles) -> Doubles:
    """From the shares of two events, and of both."""
    h, k = cuts(first), cuts(second)
    return _solve(lambda correlation: excess(h, k, correlation), joint - first * second)


def polychoric(table: NDArray[Any]) -> float:
    """The correlation that gives the table's covariance of normal scores. Rows and columns are in order."""
    shares = table / table.sum()
    rows, columns = shares.sum(1), shares.sum(0)
    h, k = cuts(np.cumsum(rows)[:-1, None]), cuts(np.cumsum(columns)[:-1])
    steps = np.outer(*(np.diff(cuts(np.cumsum(margin) - margin / 2)) for margin in (rows, columns)))
    seen = shares.cumsum(0).cumsum(1)[:-1, :-1] - ndtr(h) * ndtr(k)
    return float(_solve(lambda correlation: (steps * excess(h, k, correlation)).sum(), (steps * seen).sum()))


def extend_to_empty_cells(table: NDArray[Any], empty: NDArray[np.bool_]) -> Doubles:
    """Each cell's share under the dependence that the cells other than the empty ones show.

    The levels are put in the order of the first axis of a correspondence analysis. For each correlation, the shares
    are scaled to the margins of the other cells, and the likeliest wins. If they cannot tell, it is 0.
    """
    shares = table / table.sum()
    rows, columns = shares.sum(1), shares.sum(0)
    left, _, right = np.linalg.svd(shares / np.sqrt(np.outer(rows, columns)) - np.sqrt(np.outer(rows, columns)))
    down, across = np.argsort(left[:, 0] / np.sqrt(rows)), np.argsort(right[0] / np.sqrt(columns))
    h, k = cuts(np.r_[0, np.cumsum(rows[down])])[:, None], cuts(np.r_[0, np.cumsum(columns[across])])
    correlations = np.sin(np.linspace(0, np.arcsin(0.995), 24))
    below = np.array([ndtr(h) * ndtr(k) + excess(h, k, correlation) for correlation in correlations])
    models = np.diff(np.diff(below, axis=1), axis=2).clip(1e-14)[:, np.argsort(down)][:, :, np.argsort(across)]
    counts, fitted = table * ~empty, models * ~empty
    for _ in range(25):
        fitted *= counts.sum(1, keepdims=True) / fitted.sum(2, keepdims=True).clip(1e-300)
        fitted *= counts.sum(0, keepdims=True) / fitted.sum(1, keepdims=True).clip(1e-300)
    return models[(xlogy(counts, fitted).sum((1, 2)) - correlations**2).argmax()]


def share_above(first: Doubles, second: Doubles, correlation: float) -> float:
    """P(first > second), for amounts with these sorted values as their margins."""
    scores = cuts((np.arange(len(first)) + 0.5) / len(first))
    limits = cuts(second.searchsorted(first) / len(second))
    return float(ndtr((limits - correlation * scores) / np.sqrt(1 - correlation**2))[limits > -8].sum() / len(first))
