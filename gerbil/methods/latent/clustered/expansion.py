"""Parameter expansion for the factors: a change of their basis that keeps every cluster's total.

The drawn factors are correlated with each other, and with the other terms w that members share, by more than their
prior allows, until the loadings have taken that up. Given the factors they do so slowly. So for each factor in turn:

    f[k] <- (f[k] - c' w) / s,   beta <- beta + lambda[k] c,   lambda[k] <- s lambda[k]

c is drawn from its normal conditional: a regression of f[k] on w, with the coefficients' prior. Then s^2 is proposed as
|f[k] - c' w|^2 / chi-square(clusters), and accepted by the loadings' prior and their Jacobian.
"""

import numpy as np

from ..numerics.registers import Doubles

ROUNDING = 1e-9  # added to each variance, so that collinear terms stay solvable


def draw_normal(gram: Doubles, prior: Doubles, score: Doubles, rng: np.random.Generator) -> Doubles:
    """From N(V score, V), where V^-1 is `gram` with the `prior` precisions on its diagonal."""
    root = np.linalg.cholesky(gram + np.diag(ROUNDING * np.diag(gram) + prior))
    drawn: Doubles = np.linalg.solve(root.T, np.linalg.solve(root, score) + rng.standard_normal(len(score)))
    return drawn


def change_basis(
    gram: Doubles, beta: Doubles, mu: Doubles, prior: Doubles, factors: int, rng: np.random.Generator
) -> Doubles:
    """Update `beta` in place, and return the new factors as a map of the old terms.

    The terms begin with the intercept and end with the factors. `gram` is their cross-products over the clusters, and
    `beta`, with its prior means and precisions, is [equation, term].
    """
    mapping = np.eye(len(gram))
    for k in range(len(gram) - factors, len(gram)):
        others, loadings, step = np.arange(len(gram)) != k, beta[:, k].copy(), np.eye(len(gram))
        score = gram[k] - loadings @ (prior * (beta - mu))
        slopes = draw_normal(gram[others][:, others], (loadings**2 @ prior)[others], score[others], rng)
        beta[:, others] += np.outer(loadings, slopes)
        step[k, others] = -slopes
        scale = np.sqrt(max(step[k] @ gram @ step[k], ROUNDING) / rng.chisquare(gram[0, 0]))
        energy = prior[:, k] @ ((scale * loadings - mu[:, k]) ** 2 - (loadings - mu[:, k]) ** 2) / 2
        if energy - len(beta) * np.log(scale) < rng.standard_exponential():
            beta[:, k], step[k] = scale * loadings, step[k] / scale
        gram, mapping = step @ gram @ step.T, step @ mapping
    return mapping[len(gram) - factors :]
