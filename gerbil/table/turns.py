"""Which tangled cells may move in one sweep: as many as possible, but never two that one rule reads together."""

from collections.abc import Iterator

import numpy as np

from ..plan import Plan
from .entries import Mask


def _groups(plan: Plan, names: set[str]) -> Iterator[set[str]]:
    """These items, in groups that share no rule."""
    groups = [{name} for name in names]
    for follow_up, gates in plan.logic.above.items():
        read = names.intersection((follow_up, *gates))
        if len(read) > 1:
            joined = set().union(*(group for group in groups if group & read))
            groups = [joined, *(group for group in groups if not group & read)]
    yield from groups


def whose_turn(plan: Plan, movable: Mask, turn: int) -> Mask:
    """[column, respondent]. In each group, a cell that reaches over waves (constant or absorbing) has a turn to
    itself; in the other turns, one cell of every wave moves."""
    free, used = np.zeros_like(movable), np.flatnonzero(movable.any(1)).tolist()
    for group in _groups(plan, {plan.columns[place].item.name for place in used}):
        by_wave: dict[int | None, list[int]] = {}
        for place in (place for place in used if plan.columns[place].item.name in group):
            column = plan.columns[place]
            by_wave.setdefault(column.wave if column.item.absorbing is None else None, []).append(place)
        across = by_wave.pop(None, [])
        own_turns = movable[across].sum(0)
        shared_turns = np.max([0 * own_turns, *(movable[places].sum(0) for places in by_wave.values())], 0)
        slot = turn % (own_turns + shared_turns).clip(1)
        free[across] = movable[across].cumsum(0) - 1 == slot
        for places in by_wave.values():
            mine = (slot - own_turns) % movable[places].sum(0).clip(1)
            free[places] = (movable[places].cumsum(0) - 1 == mine) & (slot >= own_turns)
    return free & movable
