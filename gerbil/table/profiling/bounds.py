"""How the answers stand to the declared edits, and the intervals in which missing amounts are known to lie."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...data.entries import BLANK
from ...spec.bounds import bound_edits
from ...spec.edits import parse_edit
from ..breaks import Doubles, Terms
from ..grid import Grid
from ..limits import declared_limits, reported_limits

MOST_INTERVALS = 512


@dataclass(frozen=True, eq=False)
class BoundsProfile:
    checked: Counter[str] = field(default_factory=Counter)  # by edit: the rows that answer all its terms
    broken: Counter[str] = field(default_factory=Counter)
    # By item, wave, and whether `min` and `max` count too: rows of (lowest, highest, missing cells).
    intervals: dict[tuple[str, Any, bool], Doubles] = field(default_factory=dict)


def _pooled(intervals: Doubles) -> Doubles:
    """Equal intervals as one. Too many are thinned to a systematic sample, which keeps their distribution."""
    distinct, which = np.unique(intervals[:, :2], axis=0, return_inverse=True)
    cells = np.bincount(which.ravel(), intervals[:, 2], len(distinct))
    if len(distinct) > MOST_INTERVALS:
        step = cells.sum() / MOST_INTERVALS
        taken = cells.cumsum().searchsorted((np.arange(MOST_INTERVALS) + 0.5) * step)
        cells = np.bincount(taken, minlength=len(distinct)) * step
    return np.c_[distinct, cells][cells > 0]


def profile_bounds(grid: Grid, items: list[str]) -> BoundsProfile:
    survey = grid.survey
    bounded = {name: each for name in items if (each := survey.variable(name)).is_bounded}
    texts = [*(text for name, each in bounded.items() for text in bound_edits(name, each)), *survey.edits]
    edits = [parse_edit(text) for text in dict.fromkeys(texts)]
    names = list(dict.fromkeys([*bounded, *(name for edit in edits for name in edit.inputs)]))
    if not names:
        return BoundsProfile()
    entries = {name: grid.read_item(name) for name in names if name in items}
    entries |= {name: grid.spread(each) for name, each in entries.items() if survey.variable(name).constant}
    terms, intervals = Terms.read(grid, names, entries), {}
    for name in bounded:
        blank = (entries[name].state == BLANK) & entries[name].values.is_null().to_numpy()
        low, high = reported_limits(grid, name)
        least, most = declared_limits(grid, name, terms)
        for declared, ends in ((False, (low, high)), (True, (np.fmax(low, least), np.fmin(high, most)))):
            table = np.c_[np.fmax(ends[0], -np.inf), np.fmin(ends[1], np.inf), np.ones(len(low))]
            usable = blank & np.isfinite(table[:, :2]).any(1) & (table[:, 0] <= table[:, 1])
            for wave, rows, own in zip(
                grid.waves, table.reshape(*grid.shape, 3), usable.reshape(grid.shape), strict=True
            ):
                intervals[name, wave, declared] = _pooled(rows[own])
    counts = (
        Counter(dict(zip((edit.text for edit in edits), each.tolist(), strict=True))) for each in terms.count(edits)
    )
    return BoundsProfile(next(counts), next(counts), intervals)


def merge_bounds(first: BoundsProfile, second: BoundsProfile) -> BoundsProfile:
    intervals = dict(first.intervals)
    for key, table in second.intervals.items():
        intervals[key] = _pooled(np.vstack([intervals[key], table])) if key in intervals else table
    checked = first.checked.copy()
    checked.update(second.checked)  # keeps the edits that no row could check
    return BoundsProfile(checked, first.broken + second.broken, intervals)
