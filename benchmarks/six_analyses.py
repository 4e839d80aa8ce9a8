"""The 66 parameters of Robbins's simulation: 8 means, and each variable's regression on all the others."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from .replications import Fit

TERMS = ("intercept", "X1=2", "X1=3", "X1=4", "X2", "X3", "X4", "X5", "X6")
CATEGORIES = [1, 2, 3]  # places in TERMS
MEANS = ("X1=1", *(term for term in TERMS[1:] if term != "X2"))
MODELS = [CATEGORIES, [4], [5], [6], [7], [8]]  # the outcomes of each regression
LINEAR = ("X2", "X3", "X5")
PARAMETERS = [f"mean {term}" for term in MEANS] + [
    f"{TERMS[j]} on {term}"
    for outcomes in MODELS
    for j in outcomes
    for k, term in enumerate(TERMS)
    if k not in outcomes
]


def least_squares(x: NDArray[np.float64], y: NDArray[np.float64]) -> Fit:
    """`x` is [term, row] and `y` is [1, row]."""
    inverse = np.linalg.inv(x @ x.T)
    slopes = inverse @ (x @ y[0])
    residuals = y[0] - slopes @ x
    return slopes, inverse.diagonal() * (residuals @ residuals) / (x.shape[1] - len(x))


def multinomial_logit(x: NDArray[np.float64], y: NDArray[np.float64]) -> Fit:
    """Newton's method. `y` holds indicators of all levels but the first, so one row gives logistic regression."""
    levels, terms = len(y), len(x)
    slopes = np.zeros((levels, terms))
    for _ in range(50):
        odds = np.exp(slopes @ x)
        chances = odds / (1 + odds.sum(0))
        weighted = (chances[:, None] * x).reshape(levels * terms, -1)
        information = np.kron(np.eye(levels), np.ones((terms, terms))) * np.tile(weighted @ x.T, levels)
        covariance = np.linalg.inv(information - weighted @ weighted.T)
        step = covariance @ ((y - chances) @ x.T).ravel()
        slopes += step.reshape(levels, terms)
        if abs(step).max() < 1e-5:
            return slopes.ravel(), covariance.diagonal()
    raise ArithmeticError("the logistic regression did not converge")


def analyse(table: pl.DataFrame) -> Fit:
    """Estimates and variances, in the order of PARAMETERS."""
    category, *others = table.to_numpy().T.astype(float)
    terms = np.array([np.ones(len(table)), *(category == level for level in (2, 3, 4)), *others])
    averaged = np.array([category == 1, *(terms[TERMS.index(term)] for term in MEANS[1:])])
    fits = [(averaged.mean(1), averaged.var(1, ddof=1) / len(table))]
    for outcomes in MODELS:
        fit = least_squares if TERMS[outcomes[0]] in LINEAR else multinomial_logit
        fits.append(fit(np.delete(terms, outcomes, 0), terms[outcomes]))
    estimates, variances = np.concatenate(fits, axis=1)
    return estimates, variances
