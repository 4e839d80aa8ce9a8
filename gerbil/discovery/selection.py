"""Forward selection of products, for one target."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from .factors import Floats

PAIRED = 14  # the factors most related to a target, whose pairs are tried
MOST_FOR_ONE, LEAST_T = 12, 2.5


def select_products(
    values: Floats,
    known: NDArray[np.bool_],
    target: int,
    main: NDArray[np.intp],
    a: NDArray[np.intp],
    b: NDArray[np.intp],
    rows: NDArray[np.intp],
    few_levels: bool,
) -> Iterator[tuple[int, float, float]]:
    """Forward selection among the products: each one's position, its t, and the share that it explains."""
    x, y = np.vstack([np.ones(len(rows), np.float32), values[main].take(rows, axis=1)]), values[target, rows]
    position = {int(factor): k for k, factor in enumerate(main, 1)}
    first, second = (np.array([position[k] - 1 for k in side]) for side in (a, b))
    both = np.empty((len(a) + 1, len(rows)), np.float32)
    products = _pure_products(x[1 : PAIRED + 1], known[main[:PAIRED]].take(rows, axis=1), first, second, both[:-1])
    if few_levels:  # a probit's own curve would pass for products
        y = y - _probit_curve(y, coefficients(x, y[None])[0] @ x)
    both[-1] = y
    floor = 1e-3 * np.einsum("ij,ij->i", products, products) + 1e-6  # what is left below this is rounding
    both -= coefficients(x, both) @ x
    gram, steps = (both @ both.T).astype(float), np.eye(len(both))
    for _ in range(MOST_FOR_ONE):
        squares = np.diag(gram)[:-1]
        shares = np.where(squares > floor, gram[-1, :-1] ** 2 / np.maximum(squares, floor) / max(gram[-1, -1], 1e-9), 0)
        k = int(shares.argmax())
        if shares[k] * len(rows) < LEAST_T**2:
            return
        used = np.flatnonzero(steps[[k, -1]].any(0))
        scores = np.prod(steps[[k, -1]][:, used].astype(np.float32) @ both[used], axis=0)
        robust = abs(gram[-1, k]) / np.sqrt(scores @ scores + 1e-12)  # for unequal variances
        yield k, min(float(np.sqrt(shares[k] * len(rows))), robust), float(shares[k])
        slopes = gram[:, k] / gram[k, k]
        gram, steps = gram - np.outer(slopes, gram[k]), steps - np.outer(slopes, steps[k])


def _pure_products(
    x: Floats, known: NDArray[np.bool_], a: NDArray[np.intp], b: NDArray[np.intp], out: Floats
) -> Floats:
    """x[a] x[b] less its regression on 1, x[a] and x[b], among those who answered both; and 0 for the others.

    That linear part would tell who answered, which the target may do too.
    """
    powers = np.vstack([known.astype(np.float32), x, x**2])
    sums = (powers @ powers.T).astype(float).reshape(3, len(x), 3, len(x))[:, a, :, b]  # [pair, power of a, of b]
    of_a, of_b = np.array([0, 1, 0]), np.array([0, 0, 1])
    gram = sums[:, of_a[:, None] + of_a, of_b[:, None] + of_b]
    slopes = np.linalg.solve(gram * (1 + 1e-5 * np.eye(3)) + 1e-6 * np.eye(3), sums[:, of_a + 1, of_b + 1, None])
    for own, first, second, (level, with_a, with_b) in zip(out, a, b, slopes[:, :, 0].tolist(), strict=True):
        own[:] = ((x[first] - with_b) * (x[second] - with_a) - (level + with_a * with_b)) * (
            known[first] & known[second]
        )
    return out


def _probit_curve(y: Floats, fitted: Floats) -> Floats:
    """The mean of y, were it cut from a normal latent that is linear in `fitted`."""
    levels, counts = np.unique(np.round(y, 1), return_counts=True)
    cuts, heights = ndtri(np.cumsum(counts)[:-1] / len(y)), np.diff(levels)
    # cov(y, fitted) = var(fitted) = correlation * sd(fitted) * sum of heights * density(cuts)
    correlation = min(fitted.std() / max(heights @ np.exp(-(cuts**2) / 2) / np.sqrt(2 * np.pi), 1e-9), 0.95)
    grid = np.linspace(-6, 6, 121)
    curve = ndtr((correlation * grid[:, None] - cuts) / np.sqrt(1 - correlation**2)) @ heights
    return np.interp((fitted - fitted.mean()) / max(fitted.std(), 1e-9), grid, curve).astype(np.float32)


def coefficients(x: Floats, targets: Floats) -> Floats:
    gram = (x @ x.T).astype(float)
    gram[np.diag_indices(len(x))] = np.diag(gram) * (1 + 1e-5) + 1e-6
    return np.linalg.solve(gram, x @ targets.T).T.astype(np.float32)
