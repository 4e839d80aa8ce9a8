"""The order of the equations, and the subsample of respondents on which each is fitted.

A respondent who answered nothing in a block, nor anything that it predicts, says nothing about its parameters. Leaving
them out of its P step is exact, and keeps the chain moving behind narrow gates and after drop-out. It pays to have
such blocks predict little, so rarely answered follow-ups come last.
"""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from ....data.plan import Plan
from .blocks import LatentBlock

# A subsample is set apart only if it has under this share of its parent's respondents: each costs a matrix product.
APART = 0.7


@dataclass(frozen=True)
class EquationBlock:
    """A wave, or one rule's follow-ups at a wave."""

    blocks: list[LatentBlock]
    subsample: int
    follow_up: bool = False


def order_equations(plan: Plan, blocks: list[LatentBlock]) -> list[EquationBlock]:
    """The first equation block is fitted on subsample 0, which is everybody."""

    def wave(block: LatentBlock) -> int:
        position = plan.columns[block.column].wave
        return -1 if position is None or block.series else position

    def condition(block: LatentBlock) -> tuple[str, str]:
        item = plan.columns[block.column].item
        return ("" if block.series else item.asked_if or ""), item.name if block.part == "amount" else ""

    def rank(block: LatentBlock) -> tuple[int, int, int, bool]:
        depth = len(plan.columns[block.column].item.gates) + (block.part in ("amount", "onset"))
        return wave(block), depth, len(block.counts) == 2, block.indicators is None

    answered: dict[tuple[int, tuple[str, str]], float] = {}
    for block in blocks:
        key = wave(block), condition(block)
        answered[key] = max(answered.get(key, 0), block.counts.sum())
    reach = {at: max(count for (later, _), count in answered.items() if later >= at) for at, _ in answered}

    ordered, size = [EquationBlock([], 0)], max(reach.values(), default=0)
    narrow: dict[tuple[str, str], dict[int, list[LatentBlock]]] = {}
    for at, in_wave in groupby(sorted(blocks, key=rank), wave):
        if at > 0:
            apart = bool(reach[at] < APART * size)
            ordered.append(EquationBlock([], ordered[-1].subsample + apart))
            size = reach[at] if apart else size
        for block in in_wave:
            if any(condition(block)) and answered[at, condition(block)] < APART * reach[at]:
                narrow.setdefault(condition(block), {}).setdefault(at, []).append(block)
            else:
                ordered[-1].blocks.append(block)
    for rule in sorted(narrow, key=lambda rule: -np.mean([answered[at, rule] for at in narrow[rule]])):
        for members in narrow[rule].values():
            ordered.append(EquationBlock(members, ordered[-1].subsample + 1, follow_up=True))
    return ordered
