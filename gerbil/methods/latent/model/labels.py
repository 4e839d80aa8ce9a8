"""Names for the rows of the matrix and for the cuts. Their order depends on the data, so only names match two runs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....data.interactions import Factor
from ....data.plan import Column, Plan
from .blocks import FEW_LEVELS, LatentBlock
from .system import System


class Label(NamedTuple):
    item: str
    wave: int | None  # its position among the waves
    term: str


INTERCEPT_LABEL = Label("", None, "intercept")


def _level(column: Column, code: int) -> str:
    return repr(column.item.levels[code] if column.item.discrete else column.support[code].item())


def _within(block: LatentBlock) -> str:
    return f" in mode {block.mode + 1}" if block.part == "position" else ""


def _state_levels(column: Column, block: LatentBlock) -> list[str]:
    if block.part == "mass":
        return ["the mass", "an amount"]
    if block.part == "mode":
        return [f"mode {k + 1}" for k in range(len(block.counts))]
    return [_level(column, code) for code in np.argsort(block.states)[-len(block.counts) :]]


def _covariate_terms(column: Column, count: int) -> list[str]:
    """In the order of `covariate_terms`."""
    levels = len(column.counts)
    if column.item.kind == "categorical" or levels <= 2:
        return [f"is {_level(column, code)}" for code in range(levels - count, levels)]
    if column.scores is not None:
        return ["score"]
    terms = ["normal score"] + ["is the mass"] * (column.mass_code is not None)
    if modes := range(1, len(column.item.splits) + 2) if column.item.splits else ():
        terms += [*(f"is in mode {k}" for k in modes[1:]), *(f"position in mode {k}" for k in modes)]
    if levels <= FEW_LEVELS:
        return terms + [f"spline at {_level(column, code)}" for code in range(levels)]
    return terms + [f"spline at quartile {k}" for k in (1, 2, 3)]


def _block_labels(plan: Plan, block: LatentBlock) -> Iterator[Label]:
    column = plan.columns[block.column]
    name, wave = column.item.name, column.wave
    if block.series:
        yield Label(name, None, "latent of onset")
        yield from (Label(name, plan.columns[each].wave, "is absorbed") for each in block.series)
        return
    levels = _state_levels(column, block) if block.nested or block.indicators is not None else []
    if block.nested:
        yield from (Label(name, wave, f"latent of {levels[k]}") for k in block.nested)
    else:
        yield Label(name, wave, f"latent of {block.part}{_within(block)}")
    for k in range(block.width - block.latents):
        yield Label(name, wave, f"is {levels[k]}" if block.nested else f"is above {levels[k]}")


def row_labels(plan: Plan, system: System) -> list[Label]:
    labels = [INTERCEPT_LABEL] * system.size
    labels[system.size - len(system.further_rows) :] = map(Label._make, system.further_rows)
    firsts: dict[int, list[int]] = {}
    for index, first, terms in {each.first_row: each for each in system.covariates}.values():
        firsts.setdefault(index, []).append(first)
        copy = f", without markers ({len(firsts[index]) - 1})" if len(firsts[index]) > 1 else ""
        column = plan.columns[index]
        for row, term in enumerate(_covariate_terms(column, len(terms)), first):
            labels[row] = Label(column.item.name, column.wave, term + copy)
    for block, first in zip(system.blocks, system.first_rows, strict=True):
        labels[first : first + block.width] = _block_labels(plan, block)
    for product in system.products:
        pair = system.factors[product.first], system.factors[product.second]
        waves = [wave for each in pair if (wave := plan.columns[each.column].wave) is not None]
        term = " times ".join(_factor_name(plan.columns[each.column], each.factor) for each in pair)
        labels[product.row] = Label(pair[0].factor.item, max(waves, default=None), term)
    return labels


def _factor_name(column: Column, factor: Factor) -> str:
    return (
        f"{factor.item!r} is {_level(column, factor.level)}"
        if factor.part == "level"
        else f"{factor.part} of {factor.item!r}"
    )


def cut_label(plan: Plan, block: LatentBlock, state: int, rank: int) -> Label:
    """Of the threshold above a state. A continuous item's values differ between runs, so it goes by `rank`."""
    column = plan.columns[block.column]
    if block.series:
        return Label(column.item.name, plan.columns[block.series[state]].wave, "threshold of onset")
    term = f"threshold above {_state_levels(column, block)[state]}" if column.item.discrete else f"threshold {rank}"
    return Label(column.item.name, column.wave, term + _within(block))
