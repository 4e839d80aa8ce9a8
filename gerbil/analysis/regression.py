"""Linear, logistic and Poisson regression on rows that arrive in batches.

Each pass folds the batches into one triangular QR factor. Memory therefore depends on the number of terms alone,
and a term such as year squared does not lose the digits that summed cross-products would.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from ..errors import InputError

Family = Literal["linear", "logistic", "poisson"]
Doubles = NDArray[np.float64]

MOST_STEPS = 30  # few enough that a separated probability cannot reach 1 by rounding and seem settled
MOST_HALVINGS = 50
SETTLED = 1e-5  # change in any row's linear predictor; Newton's next step squares it
LONGEST_STEP = 4  # in a row's linear predictor; a refit's longer steps are shortened
COLLINEAR = 1e-10  # share of a term's length that the earlier terms leave unexplained


@dataclass(frozen=True, eq=False)
class Rows:
    """A batch: `x` is rows by terms, the others have one value a row."""

    x: Doubles
    y: Doubles
    weight: Doubles
    offset: Doubles

    def take(self, rows: slice | NDArray[np.intp]) -> "Rows":
        return Rows(self.x[rows], self.y[rows], self.weight[rows], self.offset[rows])


@dataclass(frozen=True, eq=False)
class Fit:
    """A converged regression. `root` is the upper triangle R with R'R equal to the information matrix."""

    family: Family
    coefficients: Doubles
    root: Doubles
    dispersion: float
    rows: int

    @cached_property
    def inverse_root(self) -> Doubles:
        return linalg.solve_triangular(self.root, np.eye(len(self.root)))

    def covariance(self) -> Doubles:
        """The model's own covariance, for independent, unweighted rows."""
        return self.dispersion * self.inverse_root @ self.inverse_root.T

    def influence(self, rows: Rows) -> Doubles:
        """How far each row pulls each coefficient, to first order."""
        mean, _ = _moments(self.family, rows.x @ self.coefficients + rows.offset)
        scores = rows.x * (rows.weight * (rows.y - mean))[:, None]
        return scores @ self.inverse_root @ self.inverse_root.T


class Refit:
    """A regression under many other sets of weights at once, by Newton's steps from the full sample's fit.

    The terms are rotated by the fit's root, so that each information matrix is near the identity and loses no digits.
    """

    def __init__(self, fit: Fit, count: int) -> None:
        self._fit, size = fit, len(fit.coefficients)
        self._pairs = np.tril_indices(size)
        self._moves = np.zeros((count, size))  # of the rotated coefficients
        self._scores, self._products = np.zeros((count, size)), np.zeros((count, len(self._pairs[0])))
        self._longest = 0.0  # of the rotated rows
        self.unsettled = np.ones(count, np.bool_)

    @property
    def coefficients(self) -> Doubles:
        """[set, term]; NaN for a set under which a term cannot be estimated, or the fit does not converge."""
        return np.where(
            self.unsettled[:, None], np.nan, self._fit.coefficients + self._moves @ self._fit.inverse_root.T
        )

    def add(self, rows: Rows, weights: Doubles) -> None:
        """`weights` is [row, set]."""
        fit, active = self._fit, slice(None) if self.unsettled.all() else self.unsettled
        x, moves, weights = rows.x @ fit.inverse_root, self._moves[active], weights[:, active]
        eta = (rows.x @ fit.coefficients + rows.offset)[:, None]
        with np.errstate(invalid="ignore", over="ignore"):
            mean, variance = _moments(fit.family, eta + (moves @ x.T).T if moves.any() else eta)
            self._scores[active] += (weights * (rows.y[:, None] - mean)).T @ x
            self._products[active] += (weights * variance).T @ (x[:, self._pairs[0]] * x[:, self._pairs[1]])
        self._longest = max(self._longest, np.linalg.norm(x, axis=1).max())

    def step(self) -> None:
        """After each pass over the rows."""
        for at in np.flatnonzero(self.unsettled):
            information = np.zeros((self._moves.shape[1],) * 2)
            information[self._pairs] = np.nan_to_num(self._products[at], posinf=0, neginf=0)
            sizes, axes = np.linalg.eigh(information)
            if np.abs(sizes).min() <= COLLINEAR * max(np.abs(sizes).max(), 1):
                self._moves[at], self.unsettled[at] = np.nan, False
                continue
            step = axes @ (self._scores[at] @ axes / sizes)
            reach = 0 if self._fit.family == "linear" else np.linalg.norm(step) * self._longest
            self._moves[at] += step / max(np.sqrt(reach / LONGEST_STEP), 1)
            self.unsettled[at] = reach >= SETTLED
        self._scores[:], self._products[:] = 0, 0


def regress(batches: Callable[[], Iterable[Rows]], terms: Sequence[str], family: Family) -> Fit:
    """Fit by iteratively reweighted least squares, calling `batches` once for each pass."""
    zeros = np.zeros(len(terms))
    first = _reweigh(batches(), family, None, zeros)
    _require_estimable(first, terms)
    coefficients = step = first.solution
    if family == "linear":
        dispersion = first.triangle[-1, -1] ** 2 / (first.rows - len(terms))
        return Fit(family, coefficients, first.triangle[:-1, :-1], dispersion, first.rows)
    current = _reweigh(batches(), family, coefficients, step)
    if not current.loss <= first.loss:  # an outlying row threw the usual start further off than zeros are
        coefficients, current = zeros, _reweigh(batches(), family, zeros, zeros)
    for _ in range(MOST_STEPS):
        step, last = current.solution - coefficients, current
        for halvings in range(MOST_HALVINGS):
            current = _reweigh(batches(), family, coefficients + step, step)
            if not halvings and current.moved < SETTLED and np.isfinite(current.loss):
                return Fit(family, current.solution, current.triangle[:-1, :-1], 1.0, current.rows)
            if current.loss <= last.loss + 1e-9 * abs(last.loss):
                break
            step = step / 2
        else:
            break
        coefficients = coefficients + step
    drift = np.abs(step) * first.largest
    drifting = ", ".join(term for term, size in zip(terms, drift, strict=True) if size >= drift.max() / 10)
    raise InputError(
        f"The {family} regression does not converge: the coefficients of {drifting} grow without limit. "
        "The outcome never varies in some group (separation). Merge rare levels or drop the term."
    )


@dataclass
class _Pass:
    triangle: Doubles  # QR factor of the weighted terms, with the working response as a last column
    largest: Doubles  # each term's largest absolute value
    rows: int = 0
    loss: float = 0.0  # minus the log likelihood, up to a constant; in the first pass, that of zero coefficients
    moved: float = 0.0

    @property
    def solution(self) -> Doubles:
        return linalg.solve_triangular(self.triangle[:-1, :-1], self.triangle[:-1, -1])


def _reweigh(batches: Iterable[Rows], family: Family, coefficients: Doubles | None, step: Doubles) -> _Pass:
    size = len(step)
    total = _Pass(np.zeros((size + 1, size + 1)), np.zeros(size))
    for rows in batches:
        eta = _first_guess(family, rows.y) if coefficients is None else rows.x @ coefficients + rows.offset
        mean, variance = _moments(family, eta)
        if family != "linear":
            total.loss += _loss(family, rows, rows.offset if coefficients is None else eta)
            if coefficients is not None and not np.isfinite(total.loss):
                break
        stacked = np.empty((size + 1 + len(eta), size + 1), order="F")
        stacked[: size + 1] = total.triangle
        fresh = stacked[size + 1 :]
        fresh[:, :-1] = rows.x
        fresh[:, -1] = eta - rows.offset + (rows.y - mean) / variance
        fresh *= np.sqrt(rows.weight * variance)[:, None]
        total.triangle = linalg.qr(stacked, mode="raw", overwrite_a=True, check_finite=False)[1]
        total.rows += len(eta)
        total.largest = np.maximum(total.largest, np.abs(rows.x).max(axis=0, initial=0))
        total.moved = max(total.moved, np.abs(rows.x @ step).max(initial=0))
    return total


def _loss(family: Family, rows: Rows, eta: Doubles) -> float:
    with np.errstate(over="ignore"):
        cumulant = np.exp(eta) if family == "poisson" else np.logaddexp(0, eta)
        return float(rows.weight @ (cumulant - rows.y * eta))


def _first_guess(family: Family, y: Doubles) -> Doubles:
    if family == "linear":
        return np.zeros_like(y)
    return special.logit((y + 0.5) / 2) if family == "logistic" else np.log(y + 0.1)


def _moments(family: Family, eta: Doubles) -> tuple[Doubles, Doubles]:
    """The outcome's mean and variance at a linear predictor."""
    if family == "linear":
        return eta, np.ones_like(eta)
    with np.errstate(over="ignore"):
        mean = special.expit(eta) if family == "logistic" else np.exp(eta)
    variance = mean * special.expit(-eta) if family == "logistic" else mean
    return mean, np.maximum(variance, np.finfo(float).eps)


def _require_estimable(first: _Pass, terms: Sequence[str]) -> None:
    if first.rows <= len(terms):
        raise InputError(f"{first.rows} rows cannot support {len(terms)} coefficients. Use a smaller formula.")
    root = first.triangle[:-1, :-1]
    redundant = np.abs(np.diag(root)) <= COLLINEAR * np.linalg.norm(root, axis=0)
    if redundant.any():
        raise InputError(
            f"{terms[redundant.argmax()]} cannot be estimated: in the rows used it is empty, constant, or a "
            "combination of earlier terms. Drop it from the formula, or merge rare levels."
        )
