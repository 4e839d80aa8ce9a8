"""The chance of an item's code at a wave, given its code at the wave before.

Let the *anchor* a be the latent value of that earlier code. Of the linear predictor of the item's equation, let h be
the part that comes from other items, and m the rest. Then:

    stay, with probability p = logistic(x' alpha)
    or else jump, with probability logistic(x' gamma), or else drift
    having moved, the latent is N(a + b[0] + b[1] h + b[2] (m - a) + b[3] a, s^2), with b and s of a jump or a drift

x holds the FIXED terms of `write_terms`, and then the drivers. Each intercept, and s, also depends on the wave. A mover
may land on the earlier code too, and does so if it would go a way that an edit forbids.
All that the other items say of a move's direction comes in through h.
"""

import math
from typing import NamedTuple

import numpy as np

from ..numerics.normal import OPEN, probability
from ..numerics.registers import Doubles, Indices, scalar

STAY, JUMP = range(2)  # the two logistic regressions
DRIFTED, JUMPED, STAYED = range(3)
FIXED, MOVE_TERMS = 7, 4
UNKNOWN = -1  # whether the wave before had stayed
NARROW = 0.05  # standard deviations, within which a normal density is as good as flat
LEAST = 1e-60


class Scale(NamedTuple):
    """[wave, code], on the scale of each wave's latent."""

    edges: Doubles  # with one more than the codes
    centres: Doubles
    heaps: Doubles  # the root of each code's share
    previous: Indices  # by wave: the one that it follows, or -1
    has_stayers: bool  # and then the waves share their codes
    direction: int  # if they do: 1 if the item cannot fall, -1 if it cannot rise


class Predictor(NamedTuple):
    whole: float  # h + m
    others: float  # h


class Law(NamedTuple):
    logits: Doubles  # [STAY or JUMP, wave, term]
    moves: Doubles  # [DRIFTED or JUMPED, wave, term]
    spreads: Doubles  # [DRIFTED or JUMPED, wave]


@scalar
def anchor_of(scale: Scale, wave: int, before: int) -> float:
    return float(scale.centres[wave if scale.has_stayers else scale.previous[wave], before])


@scalar
def write_terms(scale: Scale, wave: int, before: int, had_stayed: int, predicted: Predictor, terms: Doubles) -> None:
    anchor = anchor_of(scale, wave, before)
    terms[0], terms[1], terms[2] = 1.0, had_stayed == 1, had_stayed == UNKNOWN
    terms[3], terms[4] = anchor, anchor * anchor / 2
    terms[5] = 2 * scale.heaps[scale.previous[wave], before]
    terms[6] = 2 * math.sqrt(abs(predicted.whole - anchor))


@scalar
def chance_of(scale: Scale, law: Law, which: int, wave: int, terms: Doubles) -> float:
    """Of staying, or of a mover's jump."""
    if which == STAY and not scale.has_stayers:
        return 0.0
    logit = 0.0
    for k in range(len(terms)):
        logit += law.logits[which, wave, k] * terms[k]
    return 1 / (1 + math.exp(-min(max(logit, -20.0), 20.0)))


@scalar
def move_terms(anchor: float, predicted: Predictor) -> tuple[float, float, float, float]:
    return 1.0, predicted.others, predicted.whole - predicted.others - anchor, anchor


@scalar
def mover_mean(law: Law, kind: int, wave: int, anchor: float, predicted: Predictor) -> float:
    mean = anchor
    for k, term in enumerate(move_terms(anchor, predicted)):
        mean += law.moves[kind, wave, k] * term
    return mean


@scalar
def interval_of(scale: Scale, wave: int, before: int, code: int, mean: float, sd: float) -> tuple[float, float]:
    """Of a latent that gives `code`, in standard units. `before` may be -1."""
    low = -OPEN if code == before and scale.direction > 0 else scale.edges[wave, code]
    high = OPEN if code == before and scale.direction < 0 else scale.edges[wave, code + 1]
    return float((low - mean) / sd), float((high - mean) / sd)


@scalar
def landing(scale: Scale, wave: int, before: int, code: int, mean: float, sd: float) -> float:
    """The chance that a latent from N(mean, sd^2) gives `code`."""
    if before >= 0 and scale.direction * (code - before) < 0:
        return LEAST
    low, high = interval_of(scale, wave, before, code, mean, sd)
    if high - low < NARROW:
        return float((high - low) * math.exp(-((low + high) ** 2) / 8) / math.sqrt(2 * math.pi) + LEAST)
    return float(probability(np.float32(low), np.float32(high)) + LEAST)


@scalar
def weigh_kinds(
    scale: Scale, law: Law, wave: int, before: int, code: int, predicted: Predictor, stay: float, jump: float
) -> tuple[float, float, float]:
    """The chances of reaching `code` by having DRIFTED, JUMPED or STAYED."""
    anchor = anchor_of(scale, wave, before)
    drifted = landing(
        scale, wave, before, code, mover_mean(law, DRIFTED, wave, anchor, predicted), law.spreads[DRIFTED, wave]
    )
    jumped = landing(
        scale, wave, before, code, mover_mean(law, JUMPED, wave, anchor, predicted), law.spreads[JUMPED, wave]
    )
    return (1 - stay) * (1 - jump) * drifted, (1 - stay) * jump * jumped, stay * (code == before)
