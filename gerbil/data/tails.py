"""A fitted law for the values beyond a top code, an open bracket or a limit of detection.

With z the normal score of a value x, the law is T(x) = T(threshold) + scale * (h(z) - h(z at the threshold)). A shape
k >= 0 has the Box-Cox transform T(x) = (x^k - 1) / k and h(z) = z: lognormal at 0, normal at 1. A shape k < 0 has
T = log and h(z) = (1 + k) z + k log(1 - Phi(z)), which is Pareto's law at -1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import boxcox, inv_boxcox, log_ndtr, ndtr, ndtri

Doubles = NDArray[np.float64]

SCORES = np.linspace(-6, 8, 1401)
FARTHEST = 1e-4  # of the share beyond a cell's own limit, so that a heavy tail gives no absurd value


def stretched(shape: float, scores: Any) -> Any:
    """h(z)"""
    weight = min(shape, 0)
    return (1 + weight) * scores + weight * log_ndtr(-scores)


@dataclass(frozen=True)
class Tail:
    """On the scale of `mirrored`, where the tail is an upper one and is positive."""

    side: int  # 1 for the upper tail, -1 for the lower
    origin: float | None  # None for a reciprocal
    start: float = 0  # the value beyond which the law holds, on the item's scale
    threshold: float = 1
    score: float = 0  # at the threshold
    shapes: Sequence[float] = ()  # the likeliest parameters, then draws from their posterior
    scales: Sequence[float] = ()

    def mirrored(self, values: Any) -> Any:
        if self.origin is None:
            return 1 / np.maximum(values, 1e-300)
        return np.maximum(self.side * (values - self.origin), 1e-300)

    def beyond(self, mirrored: Any, shape: float, scale: Any) -> Doubles:
        """The share of all values that lie beyond these."""
        power = max(shape, 0)
        rise = (boxcox(np.minimum(mirrored, 1e150), power) - boxcox(self.threshold, power)) / scale
        scores = np.interp(stretched(shape, self.score) + rise, stretched(shape, SCORES), SCORES, right=np.inf)
        return np.asarray(ndtr(-scores))

    def share(self, values: Any, draw: int = 0) -> Doubles:
        return self.beyond(self.mirrored(values), self.shapes[draw], self.scales[draw])

    def quantile(self, shares: Doubles, draw: int = 0) -> Doubles:
        """The values beyond which these shares lie."""
        shape, power = self.shapes[draw], max(self.shapes[draw], 0)
        rise = stretched(shape, -ndtri(shares.clip(1e-15, 1 - 1e-15))) - stretched(shape, self.score)
        mirrored = inv_boxcox(boxcox(self.threshold, power) + self.scales[draw] * rise, power)
        return np.asarray(1 / mirrored if self.origin is None else self.origin + self.side * mirrored)

    def scale_through(self, mirrored: float, score: float, shape: float) -> float:
        """The scale at which this value has this normal score."""
        rise = boxcox(mirrored, max(shape, 0)) - boxcox(self.threshold, max(shape, 0))
        return float(max(rise, 1e-300) / max(stretched(shape, score) - stretched(shape, self.score), 1e-9))

    def codes(self, support: Doubles) -> NDArray[np.intp]:
        """Those in the tail, from its start outwards."""
        return np.flatnonzero(self.side * support >= self.side * self.start)[:: self.side]

    def edges(self, values: Doubles) -> Doubles:
        """The shares beyond the ends of the cells that these values stand for, which run from the start outwards."""
        shares = self.share(values)
        return np.r_[self.share(self.start), shares[:-1] / 2 + shares[1:] / 2, 0][: len(values) + 1]

    def chances(self, values: Doubles) -> Doubles:
        chances = -np.diff(self.edges(values)) + 1e-300
        return np.asarray(chances / chances.sum())
