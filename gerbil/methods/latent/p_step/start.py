"""Where a chain begins: near the fit to the answers alone, and apart from the other chains.

From zero coefficients an equation needs log(distance) / (share of the information that is observed) iterations, and
the distance, in posterior standard deviations, grows with the respondents. So each regression starts from the
available-case covariances of its terms. A latent enters those by its mean given the answer, m, and to first order

    cov(z1, z2) = cov(m1, m2) / (var(m1) var(m2))

Covariances from different respondents need not form a valid matrix, so those within two standard errors of zero are
dropped, and the regression is solved by a few steps of conjugate gradients. Nothing here needs to be exact.
Products begin at zero: who answers both factors differs too much from who answers either.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ....data.cells import Codes
from ..model.blocks import LatentBlock
from ..model.system import System
from ..model.terms import PRODUCT
from ..numerics.gram import gather_gram
from ..numerics.registers import Doubles, Flags, Floats
from .priors import Priors, in_families
from .regressions import Estimates

GRADIENT_STEPS = 12
LONGEST = 1.5  # the norm of an equation's standardised slopes
CONSTANT = 1e-6  # a variance that may be rounding
BAND = 128  # rows of a square that are worked on at once
DISPERSION = 1.5  # standard errors by which each chain's start is moved at random
# The share of its variance that a start may explain. With few levels, a chain comes back slowly from too steep a start.
MOST_EXPLAINED, MOST_EXPLAINED_OF_FEW, STEEPEST = 0.95, 0.75, 2.5


class Scores(NamedTuple):
    """Of one row of the matrix, by code and with a last entry for no answer."""

    row: int
    source: int
    values: Floats  # centred, and 0 without an answer
    weights: Floats  # the share of the row's variance that an answer reveals
    centre: float


def _latent_scores(cuts: Floats) -> tuple[Doubles, float]:
    """The mean of a standard normal between successive cuts, and the variance of that mean."""
    edges = cuts.astype(float).clip(-9, 9)
    shares = np.diff(ndtr(edges)).clip(1e-12)
    means = -np.diff(np.exp(-(edges**2) / 2)) / np.sqrt(2 * np.pi) / shares
    return means, float(shares @ means**2)


def _block_scores(block: LatentBlock, first: int) -> Iterator[Scores]:
    states = np.r_[block.states, -1]
    for k, cuts in enumerate(block.cuts()):
        levels = np.where(states < block.nested[k], -1, states == block.nested[k]) if block.nested else states
        means, reliability = _latent_scores(cuts)
        known = (levels >= 0).astype(np.float32)
        yield Scores(first + k, block.source, known * means[levels].astype(np.float32), known * reliability, 0)
    known = (states >= 0).astype(np.float32)
    for k, values in enumerate(() if block.indicators is None else block.indicators.T):
        centre = float(np.average(values, weights=block.counts + 1e-9))
        yield Scores(first + block.latents + k, block.source, known * (values[states] - centre), known, centre)


class AvailableCases:
    def __init__(self, system: System, priors: Priors) -> None:
        self.system, self.priors = system, priors
        blocks = zip(system.blocks, system.first_rows, strict=True)
        self._scores = [each for block, first in blocks for each in _block_scores(block, first)]
        for column, first, terms in system.covariates:
            known = np.r_[np.ones(terms.shape[1]), 0].astype(np.float32)
            self._scores += [Scores(row, column, np.r_[term, 0], known, 0) for row, term in enumerate(terms, first)]
        self._centres, self._is_latent = np.zeros(system.size), np.zeros(system.size, bool)
        self._centres[[each.row for each in self._scores]] = [each.centre for each in self._scores]
        self._is_latent[system.latent_rows] = True

    def write(self, codes: Codes, matrix: Floats, weights: bool) -> Floats:
        """Fill `matrix` with the scores, or with their weights."""
        matrix[0], matrix[1:] = 1, 0
        for each in self._scores:
            if weights:
                matrix[each.row] = each.weights[codes[each.source].clip(-1)]
            else:  # a covariate's row may be a sum over several columns
                matrix[each.row] += each.values[codes[each.source].clip(-1)]
        return matrix

    def estimates(self, sums: Floats, weights: Floats, rng: np.random.Generator) -> Estimates:
        """From the subsamples' cross-products of the scores, which are overwritten, and of the weights."""
        priors, count = self.priors, len(self.priors.groups)
        now = Estimates(np.zeros(count), np.ones(count), priors.cauchy_scales.copy(), np.ones(len(priors.equations)))
        is_latent = {start: np.zeros(width, bool) for start, width in priors.equations[["start", "width"]].tolist()}
        for e, where in enumerate(priors.equations):
            own, flags = slice(priors.starts[e], priors.starts[e + 1]), is_latent[where["start"]]
            flags[priors.positions[own]], flags[where["position"]] = self._is_latent[priors.rows[own]], True
        moments = {start: _moments(sums[start:], weights[start:], flags) for start, flags in is_latent.items()}
        for e, (equation, where) in enumerate(zip(in_families(self.system), priors.equations, strict=True)):
            own, (_, target, start, width) = slice(priors.starts[e], priors.starts[e + 1]), where.tolist()
            by_place = np.argsort(priors.places[own])[1:]  # without the intercept
            by_place = by_place[priors.groups[own][by_place] != PRODUCT]
            positions, (means, sd) = priors.positions[own][by_place].astype(np.intp), moments[start]
            correlation, with_target = np.empty((len(positions),) * 2, np.float32), start + target * width
            gather_gram(sums[start:], width, positions, correlation)
            cross, cases = sums[with_target + positions].clip(-1, 1), weights[with_target + positions].clip(1)
            slopes, variance = _regress(correlation, cross, cases, sd[positions], len(equation.margin) <= 3, rng)
            error = np.sqrt(variance / max(weights[with_target + target], 25))
            centres = means[positions] + self._centres[priors.rows[own][by_place]]
            now.coefficients[own][0] = means[target] + DISPERSION * rng.standard_normal() * error - slopes @ centres
            now.coefficients[own][by_place], now.variances[e] = slopes, variance
        return now


def _moments(sums: Floats, weights: Floats, is_latent: Flags) -> tuple[Floats, Floats]:
    """The means and standard deviations of one subsample's rows. Its `sums` become their correlations."""
    width = len(is_latent)
    sums, weights = (each[: width**2].reshape(width, width) for each in (sums, weights))
    means, squares = sums[0] / weights[0].clip(1), np.diag(sums) / np.diag(weights).clip(1)
    variances = np.where(is_latent, 1, squares - means**2)  # as a latent's cuts make it
    sd = np.sqrt(np.where(variances > CONSTANT, variances, np.inf))  # a constant row gets no slope
    offsets = (means / sd) ** 2  # a row's mean multiplies the error in the other's
    for rows in (slice(first, first + BAND) for first in range(0, width, BAND)):
        cases = weights[rows].clip(1)
        found = (sums[rows] / cases - np.outer(means[rows], means)) / np.outer(sd[rows], sd)
        sums[rows] = found * (1 - 4 / np.maximum(cases / (1 + offsets[rows, None] + offsets) * found**2, 4))
    np.fill_diagonal(sums, 1)
    return means.clip(-3, 3), sd


def _regress(
    correlation: Floats, cross: Floats, cases: Floats, sd: Floats, few_levels: bool, rng: np.random.Generator
) -> tuple[Doubles, float]:
    """A latent's slopes, moved at random, and its residual variance. It shares `cases` with each term."""
    ridge, most = 0.002 + 0.5 / np.sqrt(cases), MOST_EXPLAINED_OF_FEW if few_levels else MOST_EXPLAINED
    slopes, residual, direction = np.zeros(len(cross)), cross.astype(float), cross.astype(float)
    for _ in range(GRADIENT_STEPS):
        image = correlation @ direction.astype(np.float32) + ridge * direction
        squares, curvature = residual @ residual, direction @ image
        # No valid matrix curves less than its ridge. Along such a direction the slopes would grow without bound.
        if curvature <= ridge @ direction**2 or slopes @ cross > most:
            break
        further = slopes + squares / curvature * direction
        if (length := np.linalg.norm(further)) > LONGEST:
            slopes = slopes if slopes.any() else further * LONGEST / length
            break
        slopes = further
        residual -= squares / curvature * image
        direction = residual + (residual @ residual) / squares * direction
    explained = max(float(correlation @ slopes.astype(np.float32) @ slopes), float(slopes @ cross), 1e-12)
    slopes *= np.sqrt(min(most / explained, 1))
    variance = 1 - min(explained, most)
    errors = np.sqrt(variance / cases)
    errors *= min(
        DISPERSION, np.sqrt(0.1 * variance / (errors @ errors + 1e-30))
    )  # many slopes must not swamp the signal
    slopes = (slopes + errors * rng.standard_normal(len(slopes))) / sd
    steepest = STEEPEST * np.sqrt(variance) if few_levels else np.inf
    return slopes.clip(-steepest, steepest), variance
