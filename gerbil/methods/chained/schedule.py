"""Cutting a sweep into a few rounds.

An equation should be fitted on the latest imputations of all other columns, which takes a round over the chunks for
each column. To bound the rounds, columns share them in blocks. Within a block, imputation is still one column after
another, but coefficients were drawn before the block began. Columns that are likely to be related are kept apart.
"""

from collections.abc import Sequence

import numpy as np

from ...data.plan import Plan
from ..predictors import Predictors


def gates_first(plan: Plan, columns: Sequence[int]) -> list[int]:
    """Gates from the top down, then the questions behind them, then the rest."""
    gates = {name for item in plan.items for name in item.gates}

    def rank(column: int) -> tuple[int, int]:
        item = plan.columns[column].item
        return (0, len(item.gates)) if item.name in gates else (1, not item.gates)

    return sorted(columns, key=rank)


def cut_blocks(predictors: Predictors, columns: Sequence[int], most: int) -> list[list[int]]:
    """At most so many blocks. A gate is imputed before all that it gates, so that a sweep ends consistent."""
    plan = predictors.plan
    count = min(most, len(columns))
    ordered = gates_first(plan, columns)
    if count == len(columns) and all(item.absorbing is None for item in plan.items):
        return [[k] for k in ordered]

    names = np.array([column.item.name for column in plan.columns])
    gates = {name for item in plan.items for name in item.gates}
    block = np.full(len(plan.columns), -1)
    for k in ordered:
        item, placed, near = plan.columns[k].item, np.flatnonzero(block >= 0), predictors.same_wave(k)
        own = predictors.same_item(k)
        distance = np.abs(own.cumsum() - own[: k + 1].sum())
        related = own * 4 / distance.clip(1) + near * (0.5 + 1 / np.abs(np.arange(len(block)) - k).clip(1))
        crowding = np.bincount(block[placed], 0.1 + related[placed], count)
        first = block[near & np.isin(names, item.gates)].max(initial=0)
        end = first + 1 + (count - first) // 4 if item.name in gates else count  # leave room behind a gate
        # An absorbing item's waves are drawn in order, blind to their future, so no fit may come between them.
        if item.absorbing is not None and block[own].max() >= 0:
            first = max(first, block[own].max())
            end = first + 1
        block[k] = first + crowding[first:end].argmin()
    return [[k for k in ordered if block[k] == number] for number in np.unique(block[ordered])]
