"""Which subsamples are worth their cross-products. A merged one is larger: as exact, but slower to mix."""

import numpy as np

from ....data.plan import Plan
from ..numerics.registers import Doubles, Flags, Indices
from .order import APART, EquationBlock, most_answers

MOST_PRODUCTS = 40_000_000  # entries in the squares of all subsamples but everybody
AMPLE = 0.25  # of everybody. With so many answers, an equation that is fitted on all still moves by that share.
DRAW_COST = 300  # a latent's draw, in multiplications


def merge_subsamples(plan: Plan, ordered: list[EquationBlock], used: Flags, feeds: Flags, sweep: int) -> Indices:
    """Each equation block's subsample. `used` is [equation block, row], and a sweep takes `sweep` multiplications.

    If their products would cost more than that, the leading subsamples join everybody, for as long as that hardly
    slows their equations: many follow-ups predict one another, so that nearly all respondents inform the first ones.
    """
    subsample = np.array([each.subsample for each in ordered])

    def widths() -> Indices:
        return np.array([used[subsample == k].any(0).sum() for k in range(1, subsample[-1] + 1)], np.intp)

    answers = np.array([most_answers(each.blocks) for each in ordered]) / max(plan.respondents, 1)
    informing = _least_informing(plan, ordered, answers, feeds)
    shares = np.array([informing[subsample == k].max(initial=0) for k in range(1, subsample[-1] + 1)])
    if shares @ widths() ** 2 / 2 > sweep:
        slowed = (subsample > 0) & (answers > 0) & (answers < AMPLE) & (informing < APART)
        subsample = (subsample - subsample[slowed].min(initial=subsample[-1] + 1) + 1).clip(0)
    while subsample[-1] > 1 and (widths() ** 2).sum() > MOST_PRODUCTS:
        subsample = (subsample + 1) // 2
    return subsample


def _least_informing(plan: Plan, ordered: list[EquationBlock], answers: Doubles, feeds: Flags) -> Doubles:
    """The share of respondents who inform each equation block is at least this.

    Of those that it predicts at one wave, the share who answered any is at least (sum of a[i])^2 / sum of a[i, j],
    where a[i, j] answered both of two (the second-moment inequality).
    """
    number, by_wave = {item.name: k for k, item in enumerate(plan.items)}, dict[int | None, dict[int, int]]()
    for k in np.flatnonzero(answers).tolist():
        column = plan.columns[max(ordered[k].blocks, key=lambda block: block.counts.sum()).column]
        by_wave.setdefault(column.wave, {})[k] = number[column.item.name]
    least = (feeds * answers).max(1)
    for members in by_wave.values():
        blocks, items = list(members), list(members.values())
        together, fed = plan.together[np.ix_(items, items)], feeds[:, blocks].astype(float)
        scale = np.sqrt(answers[blocks] / np.diag(together).clip(1))
        both = (fed @ (together * np.outer(scale, scale)) * fed).sum(1)
        least = np.maximum(least, (fed @ answers[blocks]) ** 2 / np.where(both > 0, both, np.inf))
    return least.clip(max=1)
