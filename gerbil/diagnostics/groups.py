"""Groups of an item's values, each large enough to give nobody away."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ..data.plan import Column, Item

Doubles = NDArray[np.float64]

SMALLEST_CELL = 10  # no distribution, mean or correlation is given for fewer answers
GROUPS = 16
STATES = 5  # groups between which transitions are counted


@dataclass(frozen=True, eq=False)
class Grouping:
    labels: tuple[str, ...]
    of_code: dict[int, NDArray[np.intp]]  # by column


def group_levels(item: Item, columns: dict[int, Column], support: Doubles, counts: Doubles, most: int) -> Grouping:
    """One group for each common level, and one for all the rest."""
    if item.kind == "ordinal" and np.count_nonzero(counts) > most:
        starts = cuts(counts, most)
        named = [f"from {item.levels[int(support[k])]}" if counts[k] >= SMALLEST_CELL else "higher" for k in starts]
        labels = ("lowest", *(f"{name} ({k + 2})" if name == "higher" else name for k, name in enumerate(named)))
        return Grouping(labels, {k: support[starts].searchsorted(c.support, "right") for k, c in columns.items()})
    kept = [code for code in np.argsort(-counts, kind="stable") if counts[code] >= SMALLEST_CELL]
    kept = kept if len(support) <= most else kept[: most - 1]
    # Too small a remainder could be worked out from the total, so the rarest named level joins it.
    if kept and 0 < counts.sum() - counts[kept].sum() < SMALLEST_CELL:
        kept.pop()
    kept.sort()
    group = np.full(len(support), len(kept))
    group[kept] = np.arange(len(kept))
    labels = tuple(str(item.levels[int(support[code])]) for code in kept)
    of_code = {k: group[support.searchsorted(column.support)] for k, column in columns.items()}
    return Grouping((*labels, "(other levels)") if len(kept) < len(support) else labels, of_code)


def group_values(item: Item, columns: dict[int, Column], support: Doubles, counts: Doubles, most: int) -> Grouping:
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


def even_edges(support: Doubles, counts: Doubles, most: int) -> Sequence[float]:
    """Round, equally spaced edges over the bulk of the answers, less those that would leave a small cell."""
    if not counts.sum():
        return []
    low, high = support[counts.cumsum().searchsorted(np.array([0.01, 0.99]) * counts.sum())]
    if not 0 < high - low < np.inf:
        return []
    least = max((high - low) / (most - 2), float(np.all(support == np.round(support))))
    step = next(step for step in np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(least)) if step >= least)
    edges = [float(f"{k * step:.12g}") + 0.0 for k in np.arange(np.floor(low / step), np.floor(high / step) + 1)]
    inside = np.bincount(np.searchsorted(edges, support, "right"), counts, len(edges) + 1).astype(float)
    return [edges[k - 1] for k in starts_of(inside, SMALLEST_CELL)][: most - 1]


def cuts(counts: Doubles, most: int) -> list[int]:
    """The first code of every group but the lowest, for groups of about equal size."""
    return starts_of(counts, max(counts.sum() / (most + 0.5), SMALLEST_CELL))[: most - 1]


def starts_of(counts: Doubles, size: float) -> list[int]:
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
