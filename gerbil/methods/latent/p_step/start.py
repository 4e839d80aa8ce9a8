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
from ..numerics.registers import Doubles, Flags, Floats
from .priors import Priors, in_families
from .regressions import Estimates

GRADIENT_STEPS = 12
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

    def estimates(self, sums: Doubles, weights: Doubles, rng: np.random.Generator) -> Estimates:
        """From the subsamples' cross-products of the scores, and of the weights."""
        priors, count = self.priors, len(self.priors.groups)
        now = Estimates(np.zeros(count), np.ones(count), priors.cauchy_scales.copy(), np.ones(len(priors.equations)))
        for e, (equation, where) in enumerate(zip(in_families(self.system), priors.equations, strict=True)):
            own = np.arange(priors.starts[e], priors.starts[e + 1])
            own = own[priors.groups[own] != PRODUCT]
            positions, rows = np.r_[priors.positions[own], where["position"]], np.r_[priors.rows[own], where["row"]]
            entries = where["start"] + positions[:, None] * where["width"] + positions
            means, covariance, cases = _moments(sums[entries], weights[entries], self._is_latent[rows[1:]])
            slopes, variance = _regress(covariance, cases, len(equation.margin) <= 3, rng)
            level = means[-1] + DISPERSION * rng.standard_normal() * np.sqrt(variance / max(cases[-1], 25))
            now.coefficients[own] = level - slopes @ (means[:-1] + self._centres[rows[1:-1]]), *slopes
            now.variances[e] = variance
        return now


def _moments(sums: Doubles, weights: Doubles, is_latent: Flags) -> tuple[Doubles, Doubles, Doubles]:
    """The means and covariances of all but the first row, and the effective cases that each shares with the last."""
    moments, cases = sums / np.maximum(weights, 1), np.maximum(weights[1:, 1:], 1)
    covariance = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:])
    variances = np.where(is_latent, 1, np.diag(covariance).clip(1e-6))  # as a latent's cuts make it
    noise = np.outer(variances, variances) / cases
    covariance *= np.maximum(1 - 4 * noise / (covariance**2 + 1e-30), 0)
    np.fill_diagonal(covariance, variances)
    return moments[0, 1:].clip(-3, 3), covariance, cases[-1]


def _regress(covariance: Doubles, cases: Doubles, few_levels: bool, rng: np.random.Generator) -> tuple[Doubles, float]:
    """The slopes of the last row on the others, moved at random, and its residual variance."""
    sd = np.sqrt(np.diag(covariance)[:-1])
    correlation, cross = covariance[:-1, :-1] / np.outer(sd, sd), (covariance[-1, :-1] / sd).clip(-1, 1)
    ridge, most = 0.002 + 0.5 / np.sqrt(cases[:-1]), MOST_EXPLAINED_OF_FEW if few_levels else MOST_EXPLAINED
    slopes, residual, direction = np.zeros(len(cross)), cross.copy(), cross.copy()
    for _ in range(GRADIENT_STEPS):
        image = correlation @ direction + ridge * direction
        squares, curvature = residual @ residual, direction @ image
        if curvature <= 1e-3 * (direction @ direction) or slopes @ cross > most:
            break
        slopes += squares / curvature * direction
        residual -= squares / curvature * image
        direction = residual + (residual @ residual) / squares * direction
    explained = max(slopes @ correlation @ slopes, slopes @ cross, 1e-12)
    slopes *= np.sqrt(min(most / explained, 1))
    variance = 1 - min(explained, most)
    errors = np.sqrt(variance / cases[:-1])
    errors *= min(
        DISPERSION, np.sqrt(0.1 * variance / (errors @ errors + 1e-30))
    )  # many slopes must not swamp the signal
    slopes = (slopes + errors * rng.standard_normal(len(slopes))) / sd
    steepest = STEEPEST * np.sqrt(variance) if few_levels else np.inf
    return slopes.clip(-steepest, steepest), variance
