"""How each item is summarised: its groups, the number followed over the waves, and its scores."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from ..data.modes import find_valleys, within_modes
from ..data.plan import Column, Item, Plan
from .groups import GROUPS, SMALLEST_CELL, STATES, Doubles, Grouping, group_levels, group_values

INDICATORS = 4  # the commonest levels that stand for a categorical item


@dataclass(frozen=True, eq=False)
class Score:
    """A function of an item's code, with mean 0 and variance 1 among each wave's answers (or 0 throughout)."""

    label: str
    squared: bool
    of_code: dict[int, NDArray[np.float32]]  # by column; see `padded`


@dataclass(frozen=True, eq=False)
class Scale:
    item: Item
    columns: dict[int | None, int]  # by wave
    answers: int
    missing: int  # cells of imputed columns that need, or may need, an answer
    groups: Grouping
    states: Grouping
    measure: str  # what the mean of `values` is
    values: dict[int, Doubles]  # by column
    scores: tuple[Score, ...]  # the first stands for the item in correlations

    def column_at(self, wave: int) -> int | None:
        return self.columns.get(wave, self.columns.get(None))


def count_waves(plan: Plan) -> int:
    """1 outside panels."""
    return 1 + max((column.wave or 0 for column in plan.columns), default=0)


@lru_cache(maxsize=1)
def scales_of(plan: Plan) -> tuple[Scale, ...]:
    """One for each item that has a column, in the plan's order."""
    by_item: dict[str, dict[int, Column]] = {item.name: {} for item in plan.items}
    for position, column in enumerate(plan.columns):
        by_item[column.item.name][position] = column
    return tuple(scale(item, by_item[item.name]) for item in plan.items if by_item[item.name])


def scale(item: Item, columns: dict[int, Column]) -> Scale:
    support, at = np.unique(np.concatenate([column.support for column in columns.values()]), return_inverse=True)
    counts = np.bincount(at, np.concatenate([column.counts for column in columns.values()]), len(support)).astype(float)
    common = [code for code in np.argsort(-counts, kind="stable")[:INDICATORS] if counts[code] >= SMALLEST_CELL]
    values = {k: column.support for k, column in columns.items()}
    if item.kind in ("binary", "categorical"):
        # A rare level is never named. With no common one, the first stands for the item under no name.
        levels = [max(common)] if item.kind == "binary" and common else common
        names = [str(item.levels[int(support[code])]) for code in levels] or ["a rare level"]
        indicators = [
            {k: 1.0 * (v == level) for k, v in values.items()} for level in support[levels or [0][: len(support)]]
        ]
        indicators = indicators or [values]
        scores = tuple(
            Score(
                f"{item.name} = {name}", False, {k: padded(standardised(v, columns[k])) for k, v in by_column.items()}
            )
            for name, by_column in zip(names, indicators, strict=True)
        )
        measure, values = f"share with {names[0]}", indicators[0]
    else:
        scores = ranked_scores(item, columns)
        if not item.discrete and (valleys := find_valleys(support, counts)):
            scores += (position_score(item, columns, valleys),)
        measure = "mean level, counted from 0" if item.discrete else "mean"
    group = group_levels if item.discrete else group_values
    return Scale(
        item,
        {column.wave: k for k, column in columns.items()},
        int(counts.sum()),
        sum(column.missing for column in columns.values() if column.role == "imputed"),
        group(item, columns, support, counts, GROUPS),
        group(item, columns, support, counts, STATES),
        measure,
        values,
        scores,
    )


def ranked_scores(item: Item, columns: dict[int, Column]) -> tuple[Score, Score]:
    """Normal scores of the ranks, which no outlier sways, and the part of their square that is not linear in them."""
    linear, squared = {}, {}
    for k, column in columns.items():
        total = column.counts.sum() + 1
        score = standardised(ndtri((column.counts.cumsum() - column.counts / 2 + 0.5) / total), column)
        skewness = score**3 @ column.counts / max(total - 1, 1)
        linear[k], squared[k] = padded(score), padded(standardised(score**2 - skewness * score, column))
    return Score(item.name, False, linear), Score(item.name, True, squared)


def position_score(item: Item, columns: dict[int, Column], valleys: tuple[float, ...]) -> Score:
    """An imputation may get the ranks of an item with separate modes right, and its slopes within them wrong."""
    positions = {k: within_modes(np.searchsorted(valleys, each.support), each.counts) for k, each in columns.items()}
    of_code = {k: padded(standardised(each, columns[k])) for k, each in positions.items()}
    return Score(f"{item.name} within its modes", False, of_code)


def standardised(values: Doubles, column: Column) -> Doubles:
    shares = column.counts / max(column.counts.sum(), 1)
    centred = values - values @ shares
    variance = centred**2 @ shares
    return centred / np.sqrt(variance) if variance > 1e-12 else np.zeros_like(centred)


def padded(scores: Doubles) -> NDArray[np.float32]:
    """Add a last entry of 0, which `scored` gives to cells without a value."""
    return np.append(scores, 0).astype(np.float32)


def scored(table: NDArray[np.float32], codes: NDArray[np.int16]) -> NDArray[np.float32]:
    return table[np.maximum(codes, -1)]
