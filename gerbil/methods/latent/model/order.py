"""The order of the equations, and the subsample of respondents on which each is fitted.

A respondent who answered nothing in a block, nor anything that it predicts, says nothing about its parameters. Leaving
them out of its P step is exact. Otherwise an equation that few answered would be fitted mostly on its own imputations,
and move by only their share in an iteration. It pays to have such equations predict little, so they come last: narrow
follow-ups, rare amounts, modules that were put to a subsample, and waves that few attended.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ....data.interactions import tiers
from ....data.plan import Plan
from .blocks import LatentBlock

# A subsample is set apart only if it has under this share of its parent's respondents: each costs a matrix product.
APART = 0.7
RARE_ITEM = 0.5  # of those who answered anything under its rule, at its wave
RARE_WAVE = 0.25  # of those who attended the fullest later wave
SAME_MODULE = 0.6  # the share of their answers that two items must have in common
FEWEST_TOGETHER = 20  # rows that answer both of two rare items, for one to predict the other


@dataclass(frozen=True)
class EquationBlock:
    """A wave, one rule's follow-ups at a wave, or some rare items."""

    blocks: list[LatentBlock]
    subsample: int
    follow_up: bool = False
    rare: bool = False  # moved behind all waves for its few answers, and not for its rule
    whole_wave: int | None = None  # if it is a wave that was moved


class Condition(NamedTuple):
    """Blocks with the same one are put to the same respondents."""

    asked_if: str
    amount_of: str


UNGATED = Condition("", "")


def _wave(plan: Plan, block: LatentBlock) -> int:
    position = plan.columns[block.column].wave
    return -1 if position is None or block.series else position


def _condition(plan: Plan, block: LatentBlock) -> Condition:
    item = plan.columns[block.column].item
    amount_of = {"amount": item.name, "position": f"{item.name}, mode {block.mode}"}.get(block.part, "")
    return Condition("" if block.series else item.asked_if or "", amount_of)


def _rank(plan: Plan, block: LatentBlock, tier_of: dict[str, int]) -> tuple[int, int, int, int, bool]:
    item = plan.columns[block.column].item
    depth = len(item.gates) + (block.part in ("amount", "position", "onset"))
    return _wave(plan, block), depth, tier_of.get(item.name, 0), len(block.counts) == 2, block.indicators is None


def most_answers(blocks: Iterable[LatentBlock]) -> float:
    return max((block.counts.sum() for block in blocks), default=0)


def order_equations(plan: Plan, blocks: list[LatentBlock]) -> list[EquationBlock]:
    """The first equation block is fitted on subsample 0, which is everybody.

    A model of format 1 moved follow-ups alone, and measured them against the other incomplete items. Its parameters are
    stored in that order.
    """
    tier_of = tiers(plan.interactions)
    ranked = sorted(blocks, key=lambda block: _rank(plan, block, tier_of))
    waves = {at: list(members) for at, members in groupby(ranked, lambda block: _wave(plan, block))}
    reach = {at: max(most_answers(waves[later]) for later in waves if later >= at) for at in waves}
    rare = _rare_blocks(plan, waves, reach) if blocks and plan.format > 1 else []
    moved = {block for each in rare for block in each.blocks}

    ordered, size = [EquationBlock([], 0)], max(reach.values(), default=0) if plan.format == 1 else plan.respondents
    narrow: dict[Condition, dict[int, list[LatentBlock]]] = {}
    for at, members in waves.items():
        apart = bool(reach[at] < APART * size)
        if at > 0 or apart:
            ordered.append(EquationBlock([], ordered[-1].subsample + apart))
            size = reach[at] if apart else size
        answered: dict[Condition, float] = {}
        for block in members:
            answered[_condition(plan, block)] = max(answered.get(_condition(plan, block), 0), block.counts.sum())
        for block in (block for block in members if block not in moved):
            if any(condition := _condition(plan, block)) and answered[condition] < APART * reach[at]:
                narrow.setdefault(condition, {}).setdefault(at, []).append(block)
            else:
                ordered[-1].blocks.append(block)

    last, thin = [(_magnitude(each.blocks), each) for each in rare], {each.whole_wave for each in rare}
    for by_wave in narrow.values():
        answers = float(np.mean([most_answers(members) for members in by_wave.values()]))
        for at, members in by_wave.items():  # at a wave that was moved, they must still follow their gates
            last.append((most_answers(members) if at in thin else answers, EquationBlock(members, 0, follow_up=True)))
    return _append(plan, ordered, [each for _, each in sorted(last, key=lambda pair: -pair[0])])


def _magnitude(blocks: list[LatentBlock]) -> float:
    """Rounded up, so that items with about as many answers keep their usual order, and gates stay before follow-ups."""
    return float(2 ** np.ceil(np.log2(max(most_answers(blocks), 1))))


def _rare_blocks(plan: Plan, waves: dict[int, list[LatentBlock]], reach: dict[int, float]) -> list[EquationBlock]:
    """Rare waves, those nearest to the others first, and then each wave's rare modules."""
    thin = [at for at in waves if at >= 0 and most_answers(waves[at]) < RARE_WAVE * reach[at]]
    kept = np.array([at for at in waves if at >= 0 and at not in thin])
    parts: dict[tuple[int, Condition], list[LatentBlock]] = {}
    for at, block in ((at, block) for at, members in waves.items() for block in members):
        parts.setdefault((at, _condition(plan, block)), []).append(block)
    thin.sort(key=lambda at: np.abs(kept - at).min())
    found = [EquationBlock(parts.pop((at, UNGATED), []), 0, rare=True, whole_wave=at) for at in thin]
    module_of = _modules(plan)
    for (at, condition), members in parts.items():
        modules: dict[int, list[LatentBlock]] = {}
        for block in (block for block in members if not block.series):
            modules.setdefault(module_of[plan.columns[block.column].item.name], []).append(block)
        if condition == UNGATED:
            asked = max((each.counts.sum() for each in plan.columns if each.wave == at), default=plan.respondents)
        else:
            asked = max(each.counts.sum() + each.missing for each in (plan.columns[block.column] for block in members))
        is_constant = at < 0 and len(kept) and condition == UNGATED  # and so put to those who answered any wave
        anybody = asked if is_constant else min(asked, sum(map(most_answers, modules.values())))
        # A module may hold an item that many of its respondents passed over.
        rare = ([block for block in each if block.counts.sum() < RARE_ITEM * anybody] for each in modules.values())
        found += [EquationBlock(blocks, 0, rare=True) for blocks in rare]
    return [each for each in found if each.blocks]


def _modules(plan: Plan) -> dict[str, int]:
    """For each item, the first one that was answered by much the same rows."""
    answers = np.diag(plan.together)
    alike = plan.together >= SAME_MODULE * np.maximum(answers[:, None], answers)
    return {item.name: int(first) for item, first in zip(plan.items, alike.argmax(1), strict=True)}


def item_numbers(plan: Plan, equation_block: EquationBlock) -> list[int]:
    names = {plan.columns[block.column].item.name for block in equation_block.blocks}
    return [k for k, item in enumerate(plan.items) if item.name in names]


def seldom_together(plan: Plan, first: EquationBlock, second: EquationBlock) -> bool:
    """Whether two sets of items, of one wave, have too few respondents in common to show a direct association."""
    waves = {_wave(plan, block) for block in (*first.blocks, *second.blocks)}
    together = plan.together[np.ix_(item_numbers(plan, first), item_numbers(plan, second))].max()
    fewest = min(FEWEST_TOGETHER, most_answers(first.blocks) / 4, most_answers(second.blocks) / 4)
    return len(waves) == 1 and bool(together < fewest)


def _append(plan: Plan, ordered: list[EquationBlock], last: list[EquationBlock]) -> list[EquationBlock]:
    """Each follow-up gets a subsample. Rare modules share one until those who inform it have fallen to APART."""
    size = 0.0
    for each, informing in zip(last, _informing(plan, last), strict=True):
        before = ordered[-1]
        shares = each.rare and before.rare and informing >= APART * size and not seldom_together(plan, before, each)
        if shares and each.whole_wave is None and before.whole_wave is None:
            ordered[-1] = replace(before, blocks=before.blocks + each.blocks)
        else:
            ordered.append(replace(each, subsample=before.subsample + 1))
            size = informing
    return ordered


def _informing(plan: Plan, last: list[EquationBlock]) -> Iterator[float]:
    """The share of respondents who answered each or any later one, if those were chosen independently."""
    unanswered = [1 - most_answers(each.blocks) / plan.respondents for each in last]
    return iter(1 - np.cumprod(unanswered[::-1])[::-1])
