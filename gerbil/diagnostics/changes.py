"""Predictive checks of how often a series stays the same, and how often it jumps.

They are checks of `predictive.py` in which f reads the respondent's cell at the wave before too, and g is 1.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from ..data.cells import Codes
from ..data.plan import Plan
from .scales import Scale, scales_of

Replicate = tuple[Codes, Codes, Codes, NDArray[np.bool_]]  # as `predictive.replicate` gives them

FEWEST_PAIRS = 30
MANY_VALUES = 30  # that an item needs for its jumps to be checked
JUMP = 3  # root mean squares of the changes of its normal score


def change_checks(plan: Plan, replicates: Sequence[Replicate]) -> Iterator[dict[str, object]]:
    for scale in (each for each in scales_of(plan) if each.missing and None not in each.columns):
        pairs = [each for replicate in replicates for each in _changes(plan, scale, *replicate)]
        if not pairs or (changes := np.concatenate(pairs, axis=2)).shape[2] < FEWEST_PAIRS:
            continue
        values, scores = changes
        yield _check(scale, "unchanged", *(values == 0))
        if max(len(plan.columns[k].support) for k in scale.columns.values()) >= MANY_VALUES and not scale.item.discrete:
            yield _check(scale, "jumps", *(np.abs(scores) > JUMP * np.sqrt(np.mean(scores**2))))


def _changes(
    plan: Plan, scale: Scale, table: Codes, seen: Codes, again: Codes, judged: NDArray[np.bool_]
) -> Iterator[NDArray[np.float64]]:
    """[value or score, completed or replicated, pair], wave by wave."""
    for earlier, later in pairwise(scale.columns.values()):
        who = np.flatnonzero(judged[later] & (seen[earlier] >= 0) & (again[later] >= 0))
        codes = np.array([table[later, who], again[later, who]])
        by_column = {k: plan.columns[k].support for k in (earlier, later)}, scale.scores[0].of_code
        yield np.array([each[later][codes] - each[earlier][seen[earlier, who]] for each in by_column])


def _check(scale: Scale, statistic: str, before: NDArray[np.bool_], after: NDArray[np.bool_]) -> dict[str, object]:
    difference, imputed = int(after.sum()) - int(before.sum()), scale.missing / (scale.missing + scale.answers)
    gap = difference / len(before) / (np.std([before, after]) + 1e-9) / (1 - imputed)
    return {
        "item": scale.item.name,
        "of": scale.item.name,
        "statistic": statistic,
        "against": None,
        "cells": float(len(before)),
        "completed": before.mean(),
        "replicated": after.mean(),
        "gap": gap,
        "shift": gap * imputed,
        "p": ndtr(difference / np.sqrt(max((before != after).sum(), 1))),
    }
