"""The normal law on an interval, one cell at a time and in double precision."""

import math

import numpy as np

from .propagation import inner

FAR = 30.0  # standard deviations, beyond which areas underflow
MOST_SHIFT = 3.0  # standard deviations


@inner
def upper_area(z: float) -> float:
    return 0.5 * math.erfc(z / math.sqrt(2))


@inner
def area(low: float, high: float) -> float:
    return float(upper_area(low) - upper_area(high) if low > 0 else upper_area(-high) - upper_area(-low))


@inner
def _density(z: float) -> float:
    return math.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)


@inner
def draw_within(low: float, high: float, uniform: float) -> float:
    """A standard normal between these ends, by Newton's method on the logarithm of the nearer tail's area."""
    sign = -1.0 if low + high < 0 else 1.0
    low, high = min(sign * low, sign * high), max(sign * low, sign * high)
    if low > FAR:
        return sign * min(low - math.log1p(-uniform) / low, (low + high) / 2)
    beyond = upper_area(low) - uniform * area(low, high)
    flipped = beyond > 0.5
    beyond = max(1 - beyond if flipped else beyond, 1e-300)
    z = math.sqrt(-2 * math.log(2 * beyond)) * 0.8
    for _ in range(6):
        z += math.log(upper_area(z) / beyond) * upper_area(z) / _density(z)
    return sign * min(max(-z if flipped else z, low), high)


@inner
def mean_keeping_shift(low: float, high: float) -> float:
    """The d for which N(d, 1), truncated to [low, high], has mean 0; at most MOST_SHIFT either way.

    A regression on answers that keep an edit estimates their mean, truncation included. To truncate it again would
    push every imputation away from the limit.
    """
    low, high = max(low, -40.0), min(high, 40.0)
    if low < -4 and high > 4:
        return 0.0
    if low >= 0 or high <= 0:
        return -MOST_SHIFT if low >= 0 else MOST_SHIFT
    shift = 0.0
    for _ in range(5):
        a, b = low - shift, high - shift
        share = max(area(a, b), 1e-300)
        mean = (_density(a) - _density(b)) / share
        variance = 1 + (a * _density(a) - b * _density(b)) / share - mean * mean
        step = (shift + mean) / max(variance, 1e-3)
        shift = min(max(shift - step, -MOST_SHIFT), MOST_SHIFT)
        if np.abs(step) < 0.02:
            break
    return shift
