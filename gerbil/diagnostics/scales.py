"""How each item is summarised: its groups, the number followed over the waves, and its scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from ..plan import Column, Item, Plan

Floats = NDArray[np.float64]

SMALLEST_CELL = 10  # no distribution, mean or correlation is given for fewer answers
GROUPS = 16
STATES = 5  # groups between which transitions are counted
INDICATORS = 4  # the commonest levels that stand for a categorical item


@dataclass(frozen=True, eq=False)
class Grouping:
    labels: tuple[str, ...]
    of_code: dict[int, NDArray[np.intp]]  # by column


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
    values: dict[int, Floats]  # by column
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
    counts = np.bincount(at, np.concatenate([column.counts for column in columns.values()]), len(support))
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


def standardised(values: Floats, column: Column) -> Floats:
    shares = column.counts / max(column.counts.sum(), 1)
    centred = values - values @ shares
    variance = centred**2 @ shares
    return centred / np.sqrt(variance) if variance > 1e-12 else np.zeros_like(centred)


def padded(scores: Floats) -> NDArray[np.float32]:
    """Add a last entry of 0, which `scored` gives to cells without a value."""
    return np.append(scores, 0).astype(np.float32)


def scored(table: NDArray[np.float32], codes: NDArray[np.int16]) -> NDArray[np.float32]:
    return table[np.maximum(codes, -1)]


def group_levels(item: Item, columns: dict[int, Column], support: Floats, counts: Floats, most: int) -> Grouping:
    """One group for each common level, and one for all the rest."""
    if item.kind == "ordinal" and np.count_nonzero(counts) > most:
        starts = cuts(counts, most)
        named = [f"from {item.levels[int(support[k])]}" if counts[k] >= SMALLEST_CELL else "higher" for k in starts]
        labels = ("lowest", *(f"{name} ({k + 2})" if name == "higher" else name for k, name in enumerate(named)))
        return Grouping(labels, {k: support[starts].searchsorted(c.support, "right") for k, c in columns.items()})
    kept = [code for code in np.argsort(-counts, kind="stable") if counts[code] >= SMALLEST_CELL]
    # Too small a remainder could be worked out from the total, so the rarest named level joins it.
    while kept and (rest := counts.sum() - counts[kept].sum()) and (rest < SMALLEST_CELL or len(kept) >= most):
        kept.pop()
    kept = sorted(kept[:most])
    group = np.full(len(support), len(kept))
    group[kept] = np.arange(len(kept))
    labels = tuple(str(item.levels[int(support[code])]) for code in kept)
    of_code = {k: group[support.searchsorted(column.support)] for k, column in columns.items()}
    return Grouping((*labels, "(other levels)") if len(kept) < len(support) else labels, of_code)


def group_values(item: Item, columns: dict[int, Column], support: Floats, counts: Floats, most: int) -> Grouping:
    """Intervals between round numbers. The outer two are open, so that no extreme is given away."""
    edges = even_edges(support, counts, most) if most > STATES else []
    if len(edges) < 3:
        edges = [round_between(support[k - 1], support[k]) for k in cuts(counts, most)]
    texts = [f"{edge:,.12g}" for edge in edges]
    labels = (
        (f"under {texts[0]}", *(f"{a} to <{b}" for a, b in pairwise(texts)), f"{texts[-1]} or more") if texts else ()
    )
    of_code = {k: np.searchsorted(edges, column.support, "right") for k, column in columns.items()}
    return Grouping(labels or ("all",), of_code)


def even_edges(support: Floats, counts: Floats, most: int) -> Sequence[float]:
    """Round, equally spaced edges over the bulk of the answers, less those that would leave a small cell."""
    if not counts.sum():
        return []
    low, high = support[counts.cumsum().searchsorted(np.array([0.01, 0.99]) * counts.sum())]
    if not 0 < high - low < np.inf:
        return []
    least = max((high - low) / (most - 2), float(np.all(support == np.round(support))))
    step = next(step for step in np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(least)) if step >= least)
    edges = [float(f"{k * step:.12g}") + 0.0 for k in np.arange(np.floor(low / step), np.floor(high / step) + 1)]
    inside = np.bincount(np.searchsorted(edges, support, "right"), counts, len(edges) + 1)
    return [edges[k - 1] for k in starts_of(inside, SMALLEST_CELL)][: most - 1]


def cuts(counts: Floats, most: int) -> list[int]:
    """The first code of every group but the lowest, for groups of about equal size."""
    return starts_of(counts, max(counts.sum() / (most + 0.5), SMALLEST_CELL))[: most - 1]


def starts_of(counts: Floats, size: float) -> list[int]:
    below, starts, passed = counts.cumsum(), [], 0.0
    while (last := int(below.searchsorted(passed + size))) < len(below) and below[-1] - below[last] >= SMALLEST_CELL:
        starts.append(last + 1)
        passed = below[last]
    return starts


def round_between(low: float, high: float) -> float:
    """The number with the fewest digits that is above `low` and at most `high`."""
    if low < 0 <= high:
        return 0.0
    for digits in range(1, 13):
        step = 10.0 ** (np.floor(np.log10(max(abs(low), abs(high)))) - digits + 1)
        if low < (edge := float(f"{np.floor(high / step) * step:.12g}")) <= high:
            return edge
    return float(high)
