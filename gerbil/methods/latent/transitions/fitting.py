"""The law's parameters, by data augmentation on the pairs of successive answers, one round in each iteration."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.special import logit

from ....data.cells import Codes
from ....data.series import Series
from ..numerics.normal import ONE, draw_between
from ..numerics.registers import Doubles, Floats, allocating, scalar
from .law import (
    DRIFTED,
    FIXED,
    JUMP,
    JUMPED,
    MOVE_TERMS,
    STAY,
    STAYED,
    UNKNOWN,
    Law,
    Predictor,
    Scale,
    anchor_of,
    chance_of,
    interval_of,
    move_terms,
    mover_mean,
    weigh_kinds,
    write_terms,
)

# Standard deviations of the normal priors: of the intercept, of the other terms, and of a wave's effect.
LOGIT_PRIOR, MOVE_PRIOR = (5.0, 1.5, 0.4), (1.0, 3.0, 0.3)
START_SPREADS = np.array([0.6, 1.8])  # of a drift and of a jump, over that of all moves
START_JUMPS = 0.2
KIND_FREEDOM, WAVE_FREEDOM = 4.0, 30.0  # of the priors of a kind's variance, and of a wave's factor on it
LONGEST_STEP = 2.0  # of Newton's method, in any coefficient


class Estimates(NamedTuple):
    """A regression has its terms, and then an effect for each wave."""

    logits: Doubles  # [STAY or JUMP, coefficient]
    moves: Doubles  # [DRIFTED or JUMPED, coefficient]
    variances: Doubles  # by kind of move
    factors: Doubles  # by wave, on those variances

    def law(self) -> Law:
        logits, moves = (_at_waves(each, len(self.factors)) for each in (self.logits, self.moves))
        return Law(logits, moves, np.sqrt(np.outer(self.variances, self.factors)))


class Sums(NamedTuple):
    """[regression, wave, term, term]: upper triangles. The last column has the score, or the products with the move."""

    logits: Doubles
    moves: Doubles


def first_estimates(series: Series, waves: int) -> Estimates:
    logits, moves = np.zeros((2, FIXED + len(series.drivers) + waves)), np.zeros((2, MOVE_TERMS + waves))
    logits[STAY, 0], logits[JUMP, 0], moves[:, 1:3] = logit(series.stayers or 0.5), logit(START_JUMPS), 1
    return Estimates(logits, moves, (START_SPREADS * series.spread) ** 2, np.ones(waves))


def empty_sums(series: Series, waves: int) -> Sums:
    return Sums(*(np.zeros((2, waves, terms + 1, terms + 1)) for terms in (FIXED + len(series.drivers), MOVE_TERMS)))


@allocating
def tally_pairs(
    scale: Scale, law: Law, answers: Codes, linear: Doubles, drivers: Floats, sums: Sums, rng: np.random.Generator
) -> None:
    """Draw each pair's kind, and a mover's latent.

    `answers` is negative off the scale. `linear` is [part of a Predictor, wave, n], and `drivers` is [wave, driver, n].
    """
    size, terms, move = answers.shape[1], np.zeros(FIXED + drivers.shape[1] + 1), np.ones(MOVE_TERMS + 1)
    movers, kinds, work = np.zeros(size, np.intp), np.zeros(size, np.intp), np.zeros((8, size), np.float32)
    zeros, low, high, noise = work[4], work[5], work[6], work[7]
    for wave in np.flatnonzero(scale.previous >= 0):
        last, count = scale.previous[wave], 0
        for i in range(size):
            code, before, earlier = answers[wave, i], answers[last, i], answers[scale.previous[last], i]
            if code < 0 or before < 0:
                continue
            predicted = Predictor(linear[0, wave, i], linear[1, wave, i])
            is_known = scale.has_stayers and scale.previous[last] >= 0 and earlier >= 0
            write_terms(scale, wave, before, int(earlier == before) if is_known else UNKNOWN, predicted, terms)
            for k in range(drivers.shape[1]):
                terms[FIXED + k] = drivers[wave, k, i]
            stay, jump = chance_of(scale, law, STAY, wave, terms[:-1]), chance_of(scale, law, JUMP, wave, terms[:-1])
            drifted, jumped, stayed = weigh_kinds(scale, law, wave, before, code, predicted, stay, jump)
            height = rng.random() * (drifted + jumped + stayed)
            kind = DRIFTED if height <= drifted else JUMPED if height <= drifted + jumped else STAYED
            if scale.has_stayers:
                _add_logistic(terms, kind == STAYED, stay, sums.logits[STAY, wave])
            if kind != STAYED:
                _add_logistic(terms, kind == JUMPED, jump, sums.logits[JUMP, wave])
                mean = mover_mean(law, kind, wave, anchor_of(scale, wave, before), predicted)
                low[count], high[count] = interval_of(scale, wave, before, code, mean, law.spreads[kind, wave])
                movers[count], kinds[count], count = i, kind, count + 1
        draw_between(zeros, ONE, low, high, int(rng.random() * 2**62), np.intp(0), noise[:count], work)
        for k in range(count):
            i, kind = movers[k], kinds[k]
            anchor, predicted = (
                anchor_of(scale, wave, answers[last, i]),
                Predictor(linear[0, wave, i], linear[1, wave, i]),
            )
            latent = mover_mean(law, kind, wave, anchor, predicted) + law.spreads[kind, wave] * noise[k]
            move[0], move[1], move[2], move[3] = move_terms(anchor, predicted)
            move[MOVE_TERMS] = latent - anchor
            _add_products(move, 1.0, sums.moves[kind, wave])


@scalar
def _add_logistic(terms: Doubles, happened: bool, chance: float, sums: Doubles) -> None:
    """With the working response as the last term: X'WX, and beside it the score X'(y - p)."""
    terms[-1] = (happened - chance) / (chance * (1 - chance))
    _add_products(terms, chance * (1 - chance), sums)


@scalar
def _add_products(terms: Doubles, weight: float, sums: Doubles) -> None:
    for j in range(len(terms)):
        for k in range(j, len(terms) if terms[j] else 0):
            sums[j, k] += weight * terms[j] * terms[k]


def draw_estimates(series: Series, sums: Sums, before: Estimates, rng: np.random.Generator) -> Estimates:
    logits, moves = (np.triu(each) + np.triu(each, 1).swapaxes(-1, -2) for each in sums)
    now = Estimates(*(each.copy() for each in before))
    for which in (STAY, JUMP):
        now.logits[which] = draw_logistic(logits[which], before.logits[which], rng)
    for kind in (DRIFTED, JUMPED):
        now.moves[kind] = draw_moves(moves[kind] / now.factors[:, None, None], now.variances[kind], rng)
    draw_spreads(moves, (START_SPREADS * series.spread) ** 2, now, rng)
    return now


def draw_logistic(products: Doubles, before: Doubles, rng: np.random.Generator) -> Doubles:
    """A step of Newton's method, and a draw from the normal approximation to the posterior there."""
    gram, score = _pooled(products)
    precision = _prior_precision(LOGIT_PRIOR, len(before), len(products))
    step, noise = _solve(gram + np.diag(precision), score - precision * before, rng)
    return before + step * min(1, LONGEST_STEP / (np.abs(step).max() + 1e-12)) + noise


def draw_moves(products: Doubles, variance: float, rng: np.random.Generator) -> Doubles:
    """b ~ N(V (X'd / s^2 + P b0), V), where V = (X'X / s^2 + P)^-1, and b0 takes the linear predictor as it is."""
    gram, cross = _pooled(products / variance)
    precision = _prior_precision(MOVE_PRIOR, len(cross), len(products))
    precision[MOVE_TERMS:] /= variance
    cross[1:3] += precision[1:3]
    return np.add(*_solve(gram + np.diag(precision), cross, rng))


def draw_spreads(products: Doubles, prior: Doubles, now: Estimates, rng: np.random.Generator) -> None:
    """Each kind's variance, and then each wave's factor: (prior squares + residual squares) / chi-square."""
    contrasts = np.dstack([-_at_waves(now.moves, len(now.factors)), np.ones(products.shape[:2])])
    squares, counts = np.einsum("kwi,kwij,kwj->kw", contrasts, products, contrasts).clip(0), products[:, :, 0, 0]
    effects = (now.moves[:, MOVE_TERMS:] ** 2).sum(1) / MOVE_PRIOR[2] ** 2
    freedom = KIND_FREEDOM + counts.sum(1) + len(now.factors)
    now.variances[:] = (KIND_FREEDOM * prior + (squares / now.factors).sum(1) + effects) / rng.chisquare(freedom)
    now.factors[:] = (WAVE_FREEDOM + (1 / now.variances) @ squares) / rng.chisquare(WAVE_FREEDOM + counts.sum(0))


def _at_waves(coefficients: Doubles, waves: int) -> Doubles:
    """[regression, wave, term], with each wave's effect in its intercept."""
    own = coefficients[:, None, :-waves].repeat(waves, axis=1)
    own[:, :, 0] += coefficients[:, -waves:]
    return own


def _pooled(products: Doubles) -> tuple[Doubles, Doubles]:
    """From each wave's products, those of the terms and the waves' indicators; and their last column."""
    terms, own = products.shape[1] - 1, products[:, 0]
    total = products.sum(0)
    gram = np.block([[total[:terms, :terms], own[:, :terms].T], [own[:, :terms], np.diag(own[:, 0])]])
    return gram, np.r_[total[:terms, terms], own[:, terms]]


def _prior_precision(spreads: tuple[float, ...], coefficients: int, waves: int) -> Doubles:
    return np.repeat(spreads, [1, coefficients - waves - 1, waves]) ** -2.0


def _solve(precision: Doubles, vector: Doubles, rng: np.random.Generator) -> tuple[Doubles, Doubles]:
    """precision^-1 vector, and a draw from N(0, precision^-1)."""
    factor = cho_factor(precision, check_finite=False)
    noise = solve_triangular(factor[0], rng.standard_normal(len(vector)), check_finite=False)
    return cho_solve(factor, vector, check_finite=False), noise
