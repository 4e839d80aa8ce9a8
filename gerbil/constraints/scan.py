"""Which jointly constrained cells move in a sweep: as many as possible, but never two that one rule reads."""

from collections.abc import Iterator

import numpy as np

from ..data.entries import Mask
from ..data.plan import Plan


def _groups(plan: Plan, names: set[str]) -> Iterator[set[str]]:
    """These items, in groups that share no rule."""
    groups = [{name} for name in names]
    for follow_up, gates in plan.logic.above.items():
        read = names.intersection((follow_up, *gates))
        if len(read) > 1:
            joined = set().union(*(group for group in groups if group & read))
            groups = [joined, *(group for group in groups if not group & read)]
    yield from groups


def scheduled(plan: Plan, movable: Mask, sweep: int) -> Mask:
    """[column, respondent]. In each group, a cell that reaches over waves (constant or absorbing) has a sweep to
    itself; in the other sweeps, one cell of every wave moves."""
    free, used = np.zeros_like(movable), np.flatnonzero(movable.any(1)).tolist()
    for group in _groups(plan, {plan.columns[index].item.name for index in used}):
        by_wave: dict[int | None, list[int]] = {}
        for index in (index for index in used if plan.columns[index].item.name in group):
            column = plan.columns[index]
            by_wave.setdefault(column.wave if column.item.absorbing is None else None, []).append(index)
        across = by_wave.pop(None, [])
        own_sweeps = movable[across].sum(0)
        shared_sweeps = np.max([0 * own_sweeps, *(movable[indices].sum(0) for indices in by_wave.values())], 0)
        slot = sweep % (own_sweeps + shared_sweeps).clip(1)
        free[across] = movable[across].cumsum(0) - 1 == slot
        for indices in by_wave.values():
            mine = (slot - own_sweeps) % movable[indices].sum(0).clip(1)
            free[indices] = (movable[indices].cumsum(0) - 1 == mine) & (slot >= own_sweeps)
    return free & movable
