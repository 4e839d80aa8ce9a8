"""The draw of the clusters' effects, given their members' residuals. Arrays have a column for each cluster.

With the effects left out, an equation's residuals in a cluster add up to the evidence: s = sum of r / sigma^2, and
p = members / sigma^2. Integrating out the own effect multiplies both by k = 1 / (1 + d^2 p). Then

    f ~ N(V Lambda' (k s), V),  where V = (I + Lambda' diag(k p) Lambda)^-1
    v ~ N(k d (s - p Lambda f), k)

An outer level is drawn first, with the inner own effects integrated out, so that neither holds the other in place.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..numerics.registers import Doubles, Indices


class Loadings(NamedTuple):
    factors: Doubles  # Lambda, as [equation, factor]
    own: Doubles  # d, as [equation, 1]


class Effects(NamedTuple):
    factors: Doubles  # f
    own: Doubles  # v


class Evidence(NamedTuple):
    sums: Doubles  # s
    precisions: Doubles  # p


def sum_by(clusters: Indices, values: NDArray[Any], count: int) -> Doubles:
    return np.array([np.bincount(clusters, row, count) for row in values], np.float64).reshape(-1, count)


def draw_effects(
    innermost: Evidence,
    loadings: Sequence[Loadings],
    inner_factors: Sequence[Doubles],
    parents: Sequence[Indices],
    rng: np.random.Generator,
) -> tuple[list[Effects], Doubles]:
    """The effects at each level, and their total in each innermost cluster.

    For the levels after the first, `inner_factors` are the present ones, and `parents` the clusters one level out.
    """
    evidence = [innermost]
    for (shared, own), factors, parent in reversed(list(zip(loadings[1:], inner_factors, parents, strict=True))):
        (s, p), count = evidence[0], parent.max() + 1
        k = 1 / (1 + own**2 * p)
        evidence.insert(
            0, Evidence(sum_by(parent, k * (s - p * (shared @ factors)), count), sum_by(parent, k * p, count))
        )
    effects, total = [], np.zeros_like(evidence[0].sums)
    for level, ((s, p), (shared, own)) in enumerate(zip(evidence, loadings, strict=True)):
        total = total.take(parents[level - 1], axis=1) if level else total
        s, k = s - p * total, 1 / (1 + own**2 * p)
        factors = _draw_factors(shared, k * s, k * p, rng)
        common = shared @ factors
        effects.append(Effects(factors, k * own * (s - p * common) + np.sqrt(k) * rng.standard_normal(k.shape)))
        total += common + own * effects[-1].own
    return effects, total


def _draw_factors(loadings: Doubles, sums: Doubles, precisions: Doubles, rng: np.random.Generator) -> Doubles:
    """By a Cholesky factor U'U of V^-1, for all clusters at once. LAPACK is slow on so many small matrices."""
    count, solved = loadings.shape[1], loadings.T @ sums
    upper: list[Doubles] = []  # row k of U, from its diagonal on
    for k in range(count):
        row = (loadings[:, k:] * loadings[:, [k]]).T @ precisions
        row[0] += 1
        for j, earlier in enumerate(upper):
            row -= earlier[k - j] * earlier[k - j :]
        upper.append(row := row / np.sqrt(row[0]))
        solved[k] /= row[0]
        solved[k + 1 :] -= row[1:] * solved[k]
    solved += rng.standard_normal(solved.shape)
    for k in reversed(range(count)):
        solved[k] = (solved[k] - (upper[k][1:] * solved[k + 1 :]).sum(0)) / upper[k][0]
    return solved
