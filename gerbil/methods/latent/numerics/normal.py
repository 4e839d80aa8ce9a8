"""Normal probabilities and truncated normal draws in float32, without branches, so that loops over them vectorise.

The library's exp, log and erfc are scalar calls. These are polynomials, fitted to SciPy's functions on import.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import float32, int32, uint32
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import NDArray
from scipy.special import erfcx, ndtri_exp

from .registers import Floats, kernel, scalar

Float = Any  # a float32 inside compiled code

# Stands for infinity, which fast floating point may not meet.
OPEN = np.float32(1e15)
# Beyond this many standard deviations float32 probabilities run out, and `far_draw` takes over.
FAR = np.float32(10)
ZERO: Float = np.float32(0)
HALF: Float = np.float32(0.5)
ONE: Float = np.float32(1)


def _fit(function: Callable[[Any], Any], low: float, high: float, degree: int) -> Any:
    """A polynomial in x - (low + high) / 2, for compiled code.

    It is written out term by term: on some processors LLVM keeps a loop over the terms, and then vectorises nothing.
    """
    middle, half = (low + high) / 2, (high - low) / 2
    fitted = Chebyshev.interpolate(lambda x: function(x + middle), degree, (-half, half)).convert(kind=Polynomial)

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        total, *terms = (context.get_constant(float32, float(np.float32(term))) for term in fitted.coef[::-1])
        for term in terms:
            total = builder.fadd(builder.fmul(total, values[0], flags=("contract",)), term, flags=("contract",))
        return total

    return intrinsic(lambda context, x: (float32(float32), emit))


_exp2 = _fit(np.exp2, -0.5, 0.5, 5)
_log_slope = _fit(lambda m: np.log(m) / (m - 1), 0.7, 1.42, 7)
_tail_factor = _fit(lambda t: erfcx((4 / t - 4) / np.sqrt(2)) / 2 / t, 0.2, 1, 8)
_shortfall = _fit(lambda v: v**-2 + ndtri_exp(-(v**-4) / 2), 0.27, 0.93, 9)


def _reinterpret(source: Any, target: Any) -> Any:
    def typed(context: Any, value: Any) -> Any:
        return target(source), lambda context, builder, _, args: builder.bitcast(
            args[0], context.get_value_type(target)
        )

    return intrinsic(typed)


_as_float, _as_bits = _reinterpret(int32, float32), _reinterpret(float32, int32)


def _narrow(operation: Callable[..., Any]) -> Any:
    """In 32 bits. Numba's own operators widen to 64, which halves a register and has no vector multiply."""

    def typed(context: Any, x: Any, y: Any) -> Any:
        return uint32(uint32, uint32), lambda context, builder, _, args: operation(builder, *args)

    return intrinsic(typed)


_times = _narrow(lambda builder, x, y: builder.mul(x, y))
_fold = _narrow(lambda builder, x, shift: builder.xor(x, builder.lshr(x, shift)))


@scalar
def exp(x: Float) -> Float:
    """For x <= 0. Exactly zero below -80."""
    power = max(x, float32(-80)) * float32(math.log2(math.e))
    whole = int32(power - HALF)
    value = _exp2(power - float32(whole)) * _as_float(int32((whole + 127) << 23))
    return value if x > float32(-80) else ZERO


@scalar
def _log(x: Float) -> Float:
    bits = _as_bits(x)
    power = int32(bits - 0x3F3504F3) >> 23  # leaves a mantissa between sqrt(1/2) and sqrt(2)
    mantissa = _as_float(int32(bits - (power << 23)))
    return float32(int32(power)) * float32(math.log(2)) + (mantissa - ONE) * _log_slope(mantissa - float32(1.06))


@scalar
def tail(x: Float) -> Float:
    """P(Z > |x|), to a relative 1e-5 out to 12."""
    x = min(abs(x), float32(13))
    t = float32(4) / (float32(4) + x)
    return exp(-HALF * x * x) * t * _tail_factor(t - float32(0.6))


@scalar
def probability(a: Float, b: Float) -> Float:
    """P(a < Z < b), computed in the nearer tail."""
    below, above = tail(a), tail(b)
    return ONE - below - above if (a < ZERO) & (b > ZERO) else abs(above - below)


@scalar
def _nearer_tail(below: Float, beyond: Float, b: Float, u: Float) -> Float:
    """The tail area at the u-quantile of Z given Z < b and Phi(Z) > below; negative for the lower tail."""
    width = (ONE - beyond if b > ZERO else beyond) - below
    left = below + u * width
    right = (beyond if b > ZERO else ONE - beyond) + (ONE - u) * width
    return -left if left < right else right


@kernel
def quantiles(areas: Floats, work: Floats) -> None:
    """Replace signed tail areas by their normal quantiles."""
    for i in range(len(areas)):
        work[i] = np.sqrt(float32(-2) * _log(max(abs(areas[i]), float32(1e-35))))
    for i in range(len(areas)):
        distance = work[i] - _shortfall(ONE / np.sqrt(work[i]) - float32(0.6))
        areas[i] = -distance if areas[i] < ZERO else distance


@scalar
def uniform(stream: int, position: int) -> Float:
    """A number in (0, 1) that depends on a 64-bit stream and a position alone: a keyed multiply-and-shift hash."""
    x = uint32(_times(uint32(position), uint32(0x9E3779B1)) + uint32(stream))
    x = uint32(_times(_fold(x, uint32(16)), uint32(0x85EBCA6B)) ^ uint32(stream >> 32))
    x = _times(_fold(x, uint32(13)), uint32(0xC2B2AE35))
    x = _times(_fold(x, uint32(16)), uint32(0x9E3779B1))
    return (float32(int32(x >> uint32(9))) + HALF) * float32(2.0**-23)


@scalar
def inside(z: Float, low: Float, high: Float) -> Float:
    """Undo rounding, which may have put z just outside (low, high]."""
    return min(max(z, low + float32(2e-7) * (ONE + abs(low))), high)


@kernel
def far_draw(near: Float, far: Float, stream: int, position: int) -> Float:
    """Z given near < Z < far, for a large `near`: exact rejection from an exponential (Robert 1995)."""
    step = 0.0
    for attempt in range(1, 200, 2):
        u = uniform(stream + (attempt << 32), position)
        step = -math.log1p(u * math.expm1(-near * (far - near))) / near
        if uniform(stream + (attempt + 1 << 32), position) < math.exp(-step * step / 2):
            break
    return near + step


# The draws below are split into short loops, which a processor overlaps far better than one long one.


@kernel
def _uniforms(stream: int, first: int, out: Floats) -> None:
    position = uint32(first)
    for i in range(len(out)):
        out[i] = uniform(stream, position)
        position = uint32(position + uint32(1))


@kernel
def draw_between(
    mean: Floats, sd: Float, low: Floats, high: Floats, stream: int, first: int, out: Floats, work: Floats
) -> None:
    """out[i] ~ N(mean[i], sd^2) within (low[i], high[i]], for the respondent at position first + i.

    `work` is four rows of scratch space.
    """
    scale, lowest = ONE / sd, False
    below, beyond, ends, mirror = work[0], work[1], work[2], work[3]
    _uniforms(stream, first, out)
    for i in range(len(out)):
        # Mirror the interval into the lower tail, where probabilities keep their precision.
        a, b = (low[i] - mean[i]) * scale, (high[i] - mean[i]) * scale
        mirror[i] = -ONE if a + b > ZERO else ONE
        below[i], ends[i] = min(a * mirror[i], b * mirror[i]), max(a * mirror[i], b * mirror[i])
    for i in range(len(out)):
        below[i] = tail(below[i])
    for i in range(len(out)):
        beyond[i] = tail(ends[i])
    for i in range(len(out)):
        area = _nearer_tail(below[i], beyond[i], ends[i], out[i])
        out[i] = area * mirror[i]
        lowest |= ends[i] < -FAR
    quantiles(out, below)
    for i in range(len(out)):
        out[i] = inside(mean[i] + sd * out[i], low[i], high[i])
    if lowest:
        for i in range(len(out)):
            a, b = (low[i] - mean[i]) * scale, (high[i] - mean[i]) * scale
            if a > FAR:
                out[i] = inside(float32(mean[i] + sd * far_draw(a, b, stream, first + i)), low[i], high[i])
            elif b < -FAR:
                out[i] = inside(float32(mean[i] - sd * far_draw(-b, -a, stream, first + i)), low[i], high[i])


@kernel
def draw_beside(
    mean: Floats, sd: Float, cut: Float, side: NDArray[np.int32], stream: int, first: int, out: Floats, work: Floats
) -> bool:
    """The cheaper case of one threshold: side 0 is below it, 1 above, -1 either. False if a tail was too far."""
    scale, above, lowest, beyond, ends = ONE / sd, inside(cut, cut, OPEN), False, work[0], work[1]
    _uniforms(stream, first, out)
    for i in range(len(out)):
        b = (cut - mean[i]) * scale
        ends[i] = -b if side[i] == 1 else (b if side[i] == 0 else OPEN)
    for i in range(len(out)):
        beyond[i] = tail(ends[i])
    for i in range(len(out)):
        area = _nearer_tail(ZERO, beyond[i], ends[i], out[i])
        out[i] = -area if side[i] == 1 else area
        lowest |= ends[i] < -FAR
    quantiles(out, beyond)
    for i in range(len(out)):
        z = mean[i] + sd * out[i]
        out[i] = max(z, above) if side[i] == 1 else (min(z, cut) if side[i] == 0 else z)
    return not lowest
