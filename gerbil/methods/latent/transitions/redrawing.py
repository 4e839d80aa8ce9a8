"""A series' missing cells, drawn again by Metropolis-Hastings, given everything else.

The target is the product of the law's chances over the waves, times the likelihood of the other items' equations. A
proposal takes a stretch of missing waves. It draws each from the law in turn, or else copies the wave after the
stretch, which the law alone would never hit.
"""

import math
from typing import NamedTuple

import numpy as np

from ....data.cells import Codes
from ..numerics.registers import Doubles, Flags, Floats, Indices, allocating, inner, scalar
from .law import (
    DRIFTED,
    FIXED,
    JUMP,
    JUMPED,
    STAY,
    UNKNOWN,
    Law,
    Predictor,
    Scale,
    anchor_of,
    chance_of,
    landing,
    mover_mean,
    weigh_kinds,
    write_terms,
)

ROUNDS = 10  # proposals that begin at each missing cell
COPIES = 0.4  # the chance that a proposed cell copies the wave after its stretch


class Gaps(NamedTuple):
    """Arrays are [respondent, wave], of those who have a gap."""

    codes: Codes  # negative where the cell is off the scale: at the mass, or not asked
    free: Flags
    lowest: Codes  # that the edits admit
    highest: Codes
    drivers: Floats  # [respondent, wave, driver]


class Equations(NamedTuple):
    """The item's own. The arrays by respondent are as at `latents`, and follow every move."""

    latents: Doubles  # [respondent, wave]
    predicted: Doubles  # likewise
    from_others: Doubles  # the part of that which other items give
    lags: Doubles  # [wave that predicts, wave]
    sds: Doubles


class Likelihood(NamedTuple):
    """That of the other equations. Over those that are linear in a change d of the latents, it is g'd - d'Qd / 2.

    The others hold products of which the item is a factor, and are in units of their standard deviations.
    """

    gradient: Doubles  # g: [respondent, wave]
    curvature: Doubles  # Q
    residuals: Doubles  # [respondent, equation]
    slopes: Doubles  # [wave, equation]
    term_starts: Indices  # by wave
    term_equations: Indices
    term_values: Doubles  # [term, code]
    term_weights: Doubles  # [respondent, term]: its coefficient times its other factor


class Model(NamedTuple):
    scale: Scale
    law: Law
    gaps: Gaps
    own: Equations
    others: Likelihood
    terms: Doubles  # working space


@allocating
def redraw_gaps(
    scale: Scale, law: Law, gaps: Gaps, own: Equations, others: Likelihood, rng: np.random.Generator
) -> None:
    """Changes `gaps.codes`."""
    model = Model(scale, law, gaps, own, others, np.zeros(FIXED + gaps.drivers.shape[2]))
    waves = gaps.codes.shape[1]
    chances, proposed, saved = np.ones(waves), np.ones(waves), np.zeros(waves, np.int16)
    for i in range(len(gaps.codes)):
        for wave in range(waves):  # a code's centre stands for it, so that a stayer's latents agree
            if gaps.codes[i, wave] >= 0:
                _set_code(model, i, wave, gaps.codes[i, wave])
        for wave in range(waves):
            chances[wave] = _chance(model, i, wave)
        for _ in range(ROUNDS):
            for first in range(waves):
                last = first
                while gaps.free[i, first] and last + 1 < waves and gaps.free[i, last + 1]:
                    last += 1
                if gaps.free[i, first]:
                    last = last if rng.random() < 0.5 else first + int(rng.random() * (last - first + 1))
                    _move_stretch(model, i, first, last, chances, proposed, saved, rng)


@inner
def _move_stretch(
    model: Model, i: int, first: int, last: int, old: Doubles, new: Doubles, saved: Codes, rng: np.random.Generator
) -> None:
    """`old` has the present chance of each wave's code, and follows the move."""
    codes, scale = model.gaps.codes[i], model.scale
    after = codes[last + 1] if last + 1 < len(codes) and scale.has_stayers and scale.previous[last + 1] == last else -1
    copies, log_odds, changed, reached, admitted = COPIES * (after >= 0), 0.0, False, first, True
    while reached <= last and admitted:
        wave, reached = reached, reached + 1
        saved[wave] = codes[wave]
        code = after if rng.random() < copies else _draw_code(model, i, wave, rng)
        admitted = code == saved[wave] or model.gaps.lowest[i, wave] <= code <= model.gaps.highest[i, wave]
        if admitted and code != saved[wave]:
            log_odds, changed = log_odds + _set_code(model, i, wave, code), True
        if changed:
            new[wave] = _chance(model, i, wave)
            forth, back = (1 - copies) * new[wave], (1 - copies) * old[wave]
            forth, back = forth + copies * (code == after), back + copies * (saved[wave] == after)
            log_odds += math.log(new[wave] / forth * back / old[wave])
        else:
            new[wave] = old[wave]
    if not changed:
        return
    if admitted:
        for wave in range(last + 1, len(codes)):
            new[wave] = _chance(model, i, wave)
            log_odds += math.log(new[wave] / old[wave])
        if math.log(1 - rng.random()) < log_odds:
            for wave in range(first, len(codes)):
                old[wave] = new[wave]
            return
    for wave in range(first, reached):
        if codes[wave] != saved[wave]:
            _set_code(model, i, wave, saved[wave])


@inner
def _set_code(model: Model, i: int, wave: int, code: int) -> float:
    """Returns the gain in the other equations' log likelihood."""
    own, others, before = model.own, model.others, model.gaps.codes[i, wave]
    change, residuals = model.scale.centres[wave, code] - own.latents[i, wave], others.residuals[i]
    model.gaps.codes[i, wave], own.latents[i, wave] = code, model.scale.centres[wave, code]
    gain = change * (others.gradient[i, wave] - change * others.curvature[wave, wave] / 2)
    for other in range(len(own.sds)):
        others.gradient[i, other] -= change * others.curvature[wave, other]
        own.predicted[i, other] += change * own.lags[wave, other]
    for e in range(len(residuals)):
        shift = change * others.slopes[wave, e]
        gain += shift * (residuals[e] - shift / 2)
        residuals[e] -= shift
    for term in range(others.term_starts[wave], others.term_starts[wave + 1]):
        e = others.term_equations[term]
        shift = others.term_weights[i, term] * (others.term_values[term, code] - others.term_values[term, before])
        gain += shift * (residuals[e] - shift / 2)
        residuals[e] -= shift
    return float(gain)


@scalar
def _predictor(model: Model, i: int, wave: int) -> Predictor:
    return Predictor(model.own.predicted[i, wave], model.own.from_others[i, wave])


@inner
def _code_before(model: Model, i: int, wave: int) -> int:
    """Negative if there is none to stay at. Otherwise it also writes the logistic regressions' terms."""
    scale, codes, last = model.scale, model.gaps.codes[i], model.scale.previous[wave]
    if last < 0 or codes[last] < 0:
        return -1
    is_known = scale.has_stayers and scale.previous[last] >= 0 and codes[scale.previous[last]] >= 0
    had_stayed = int(codes[scale.previous[last]] == codes[last]) if is_known else UNKNOWN
    write_terms(scale, wave, codes[last], had_stayed, _predictor(model, i, wave), model.terms)
    for k in range(model.gaps.drivers.shape[2]):
        model.terms[FIXED + k] = model.gaps.drivers[i, wave, k]
    return int(codes[last])


@inner
def _chance(model: Model, i: int, wave: int) -> float:
    """Of the present code. Where the law does not apply, the wave keeps its normal equation."""
    scale, law, code = model.scale, model.law, model.gaps.codes[i, wave]
    predicted, sd = model.own.predicted[i, wave], model.own.sds[wave]
    if sd == 0:  # it has no equation
        return 1.0
    if code < 0:
        return math.exp(-min(((model.own.latents[i, wave] - predicted) / sd) ** 2 / 2, 100.0))
    before = _code_before(model, i, wave)
    if before < 0:
        return float(landing(scale, wave, before, code, predicted, sd))
    stay, jump = chance_of(scale, law, STAY, wave, model.terms), chance_of(scale, law, JUMP, wave, model.terms)
    drifted, jumped, stayed = weigh_kinds(scale, law, wave, before, code, _predictor(model, i, wave), stay, jump)
    return float(drifted + jumped + stayed)


@inner
def _draw_code(model: Model, i: int, wave: int, rng: np.random.Generator) -> int:
    scale, law, before = model.scale, model.law, _code_before(model, i, wave)
    mean, sd = model.own.predicted[i, wave], model.own.sds[wave]
    if before >= 0:
        if rng.random() < chance_of(scale, law, STAY, wave, model.terms):
            return int(before)
        kind = JUMPED if rng.random() < chance_of(scale, law, JUMP, wave, model.terms) else DRIFTED
        mean, sd = (
            mover_mean(law, kind, wave, anchor_of(scale, wave, before), _predictor(model, i, wave)),
            law.spreads[kind, wave],
        )
    latent, low, high = mean + sd * rng.standard_normal(), 0, scale.centres.shape[1] - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if scale.edges[wave, middle + 1] < latent else (low, middle)
    return int(before) if before >= 0 and scale.direction * (low - before) < 0 else low
