"""Keeping a persistent item's rare changes rare.

The chance of differing from both neighbouring waves is about the square of that of a change. One wave seldom has enough
such answers to estimate it, so the prior and the noise of the draw would set it, far too high. Where they are few, the
recipients' odds are therefore scaled to the rate at which the item's answers do so, over all its waves.
"""

import numpy as np

from ...data.cells import Codes
from ...data.plan import Plan
from ..predictors import Indices
from .logits import Design

FEW = 15  # such answers at a wave, at which the scaling has half its effect on the log odds
RARE = 0.25  # above this rate, nothing is scaled
ROUNDS = 3


class Departures:
    """Of a column from its adjacent waves, as far as those are among its `predictors`."""

    def __init__(self, plan: Plan, column: int, predictors: Indices) -> None:
        described = plan.columns[column]
        series = plan.indices[described.item.name]
        at = series.index(column)
        self._adjacent = [k for k in series[max(at - 1, 0) : at + 2] if k != column and k in predictors]
        is_plain = described.item.absorbing is None and len(self._adjacent) > 0
        self._counts = np.reshape(described.item.departures if is_plain else (), (-1, 2))
        self._waves = len(series)

    def calibrate(self, codes: Codes, rows: Indices, class_codes: Indices, chances: Design) -> Design:
        """`chances` is [class, row]."""
        if not len(self._counts):
            return chances
        before, after = codes[self._adjacent[0], rows], codes[self._adjacent[-1], rows]
        departs = (class_codes[:, None] != before) & (class_codes[:, None] != after)
        both = (before >= 0) & (after >= 0) & (len(self._adjacent) == 2)
        kinds = np.where(departs.all(0) | ~departs.any(0), -1, both * (1 + (before != after)))
        change = (self._counts[0, 1] + 0.5) / (self._counts[0, 0] + 1)
        # Half an answer at the rate of a Markov chain steadies each estimate.
        for kind, ((cases, events), usual) in enumerate(
            zip(self._counts, (change, change**2, change / 2), strict=True)
        ):
            own, rate = np.flatnonzero(kinds == kind), (events + 0.5) / (cases + 0.5 / usual)
            if not len(own) or rate > RARE:
                continue
            away, stay = (
                (chances[:, own] * side).sum(0, float) + 1e-30 for side in (departs[:, own], ~departs[:, own])
            )
            factor = 1.0
            for _ in range(ROUNDS):
                factor *= rate / np.mean(factor * away / (factor * away + stay))
            factor **= 1 / (1 + (events / self._waves / FEW) ** 2)
            chances[:, own] *= np.where(departs[:, own], factor, 1) / (factor * away + stay)
        return chances
