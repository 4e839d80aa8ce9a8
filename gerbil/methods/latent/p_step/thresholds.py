"""The thresholds' draw, by a move that mixes at any number of respondents.

A threshold drawn between the latents on either side of it can move by about 1 / n. Here it takes them along instead: a
shift e adds e * basis(z) to each latent z. With the bases as extra rows of the cross-products, the conditional of the
shifts is

    exp(-slope' e - e' curvature e / 2) * product over thresholds of (1 + e / lower gap)^n1 (1 - e / upper gap)^n2

where the product is the Jacobian, n1 and n2 count the latents in the two gaps, and the cross-products follow by linear
algebra.
"""

from typing import NamedTuple

import numpy as np

from ....data.cells import Codes
from ..model.thresholds import is_bound, shift_basis
from ..numerics.normal import ONE, OPEN, ZERO
from ..numerics.registers import Doubles, Flags, Floats, Indices, allocating, inner, inner_allocating, kernel
from ..numerics.tables import Table
from .cross_products import CrossProducts
from .priors import Priors
from .regressions import Estimates

BOUND = 8.0  # the thresholds' prior is flat between -BOUND and BOUND
SWEEPS = 2


class ThresholdBlock(NamedTuple):
    """The thresholds that move in one iteration, and where their products lie."""

    thresholds: Table  # of model.thresholds.Threshold
    positions: Indices  # [threshold, subsample]: of its latent in those cross-products, or -1
    starts: Indices  # of each subsample's cross-products
    widths: Indices
    bases: int  # rows at the end of each that are kept for the bases
    size: int  # of the matrix, without those


def locate(thresholds: Table, products: CrossProducts) -> ThresholdBlock:
    latents = thresholds["row"]
    positions = [products.positions(k)[latents] for k in range(len(products.rows))]
    found = np.ascontiguousarray(np.array(positions, dtype=np.intp).T)
    return ThresholdBlock(thresholds, found, products.starts, products.widths, products.bases, products.size)


@kernel
def write_bases(
    matrix: Floats, size: int, codes: Codes, informative: Flags, thresholds: Table, cuts: Floats, counts: Doubles
) -> None:
    """Write each threshold's basis below row `size`, and into `counts` its n1 and n2."""
    for t, threshold in enumerate(thresholds):
        low, cut, high, binds = (
            cuts[threshold.below],
            cuts[threshold.cut],
            cuts[threshold.above],
            threshold.binds_missing,
        )
        latent, code, basis = matrix[threshold.row], codes[threshold.source], matrix[size + t]
        fitted, below, above = informative[threshold.subsample], ZERO, ZERO
        for i in range(len(latent)):
            moves = fitted[i] & is_bound(code[i], binds)
            basis[i] = shift_basis(latent[i], low, cut, high) if moves else ZERO
            below += ONE if moves & (latent[i] > low) & (latent[i] <= cut) else ZERO
            above += ONE if moves & (latent[i] > cut) & (latent[i] <= high) else ZERO
        counts[t, 0], counts[t, 1] = below, above


@allocating
def draw_thresholds(
    products: Floats,
    block: ThresholdBlock,
    counts: Doubles,
    priors: Priors,
    now: Estimates,
    cuts: Floats,
    rng: np.random.Generator,
) -> None:
    """Draw each threshold's shift given the others', and update `cuts` and `products` in place."""
    slope, curvature = _quadratic_form(products, block, priors, now)
    shifts = np.zeros(len(slope))
    for _ in range(SWEEPS):
        for t, threshold in enumerate(block.thresholds):
            low, cut, high = cuts[threshold.below], cuts[threshold.cut], cuts[threshold.above]
            moved = np.float32(cut + _draw_shift(slope[t], curvature[t, t], low, cut, high, counts[t], rng))
            if low < moved < high:
                step, cuts[threshold.cut] = np.float64(moved - cut), moved
                shifts[t] += step
                for j in range(len(slope)):
                    slope[j] += step * curvature[j, t]
    _shift_products(products, block, shifts)


@inner_allocating
def _quadratic_form(products: Floats, block: ThresholdBlock, priors: Priors, now: Estimates) -> tuple[Doubles, Doubles]:
    """Each equation's residuals change by load * e * basis, where the load is 1 in a latent's own and else -beta."""
    count = len(block.thresholds)
    slope, curvature, loads = np.zeros(count), np.zeros((count, count)), np.zeros(count)
    by_row = np.zeros(block.size)
    for e, equation in enumerate(priors.equations):
        first, end, first_basis = priors.starts[e], priors.starts[e + 1], equation.width - block.bases
        for k in range(first, end):
            by_row[priors.rows[k]] = -now.coefficients[k]
        for t in range(count):
            row = block.thresholds[t].row
            loads[t] = 1.0 if row == equation.row else by_row[row]
        for k in range(first, end):
            by_row[priors.rows[k]] = 0.0
        for t in range(count):
            if loads[t] != 0:
                with_basis = products[equation.start + (first_basis + t) * equation.width :]
                residual, weight = np.float64(with_basis[equation.position]), loads[t] / now.variances[e]
                for k in range(first, end):
                    residual -= now.coefficients[k] * with_basis[np.uint32(priors.positions[k])]
                slope[t] += weight * residual
                line, with_bases = curvature[t], with_basis[first_basis:]
                for j in range(count):
                    line[j] += weight * loads[j] * with_bases[j]
    return slope, curvature


@inner
def _shift_products(products: Floats, block: ThresholdBlock, shifts: Doubles) -> None:
    for subsample, width in enumerate(block.widths):
        gram = products[block.starts[subsample] : block.starts[subsample + 1]].reshape(width, width)
        for t in range(len(shifts)):
            latent, basis = block.positions[t, subsample], width - block.bases + t
            if latent >= 0:
                for k in range(width):
                    gram[latent, k] += shifts[t] * gram[basis, k]
                for k in range(width):
                    gram[k, latent] += shifts[t] * gram[k, basis]


@inner
def _draw_shift(
    slope: float, curvature: float, low: float, cut: float, high: float, counts: Doubles, rng: np.random.Generator
) -> float:
    """One shift, by slice sampling with shrinkage (Neal 2003). An open end's latents move without stretching."""
    left, right, height = max(low, -BOUND) - cut, min(high, BOUND) - cut, -rng.standard_exponential()
    below, above = counts
    for _ in range(100):
        step = left + rng.random() * (right - left)
        density = -step * (slope + step * curvature / 2)
        if low > -OPEN:
            density += below * np.log1p(step / (cut - low))
        if high < OPEN:
            density += above * np.log1p(-step / (high - cut))
        if density > height:
            return step
        left, right = (step, right) if step < 0 else (left, step)
    return 0.0
