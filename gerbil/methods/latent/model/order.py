"""The order of the equations, and the groups of them that are fitted on the same respondents.

A respondent who answered nothing in a group, nor anything that it predicts, says nothing about its parameters. Leaving
them out of its P step is exact, and keeps the chain moving behind narrow gates and after drop-out. It pays to have
such groups predict little, so rarely answered follow-ups come last.
"""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from ....data.plan import Plan
from .blocks import Unit

# A group is set apart only if it has under this share of its parent's respondents: each costs a matrix product.
APART = 0.7


@dataclass(frozen=True)
class Stage:
    """A wave, or one rule's follow-ups at a wave."""

    units: list[Unit]
    group: int
    follow_up: bool = False


def make_stages(plan: Plan, units: list[Unit]) -> list[Stage]:
    """The first stage begins the first group, which is fitted on everybody."""

    def wave(unit: Unit) -> int:
        position = plan.columns[unit.column].wave
        return -1 if position is None or unit.series else position

    def condition(unit: Unit) -> tuple[str, str]:
        item = plan.columns[unit.column].item
        return ("" if unit.series else item.asked_if or ""), item.name if unit.part == "amount" else ""

    def place(unit: Unit) -> tuple[int, int, int, bool]:
        depth = len(plan.columns[unit.column].item.gates) + (unit.part in ("amount", "onset"))
        return wave(unit), depth, len(unit.counts) == 2, unit.features is None

    answered: dict[tuple[int, tuple[str, str]], float] = {}
    for unit in units:
        key = wave(unit), condition(unit)
        answered[key] = max(answered.get(key, 0), unit.counts.sum())
    reach = {at: max(count for (later, _), count in answered.items() if later >= at) for at, _ in answered}

    stages, size = [Stage([], 0)], max(reach.values(), default=0)
    narrow: dict[tuple[str, str], dict[int, list[Unit]]] = {}
    for at, in_wave in groupby(sorted(units, key=place), wave):
        if at > 0:
            apart = bool(reach[at] < APART * size)
            stages.append(Stage([], stages[-1].group + apart))
            size = reach[at] if apart else size
        for unit in in_wave:
            if any(condition(unit)) and answered[at, condition(unit)] < APART * reach[at]:
                narrow.setdefault(condition(unit), {}).setdefault(at, []).append(unit)
            else:
                stages[-1].units.append(unit)
    for rule in sorted(narrow, key=lambda rule: -np.mean([answered[at, rule] for at in narrow[rule]])):
        for members in narrow[rule].values():
            stages.append(Stage(members, stages[-1].group + 1, follow_up=True))
    return stages
