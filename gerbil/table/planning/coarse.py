"""The margin of an amount of which some cells are known only by an interval.

If the rich give brackets and the poor amounts, the answers alone are the wrong margin. Turnbull's estimator shares
each interval's cells out among the values inside it; for censored values it is that of Kaplan and Meier. Where an
interval has no answers, the support gets new values: even ones in a closed bracket, a fitted tail in an open one.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ...data.coding import count_decimals
from ...data.plan import Column
from ...data.tails import Doubles, Tail

FEW = 20  # answers, which are too few to stand for a larger number of cells in an open interval
MOST_BRACKETS, BRACKET_POINTS, TAIL_POINTS = 64, 24, 128
EM_STEPS = 200
BINS = 16
SHAPES = np.linspace(-1, 1.5, 26)
DRAWS = 100


def turnbull(values: Doubles, answers: Doubles, intervals: Doubles, tails: Sequence[Tail] = ()) -> Doubles:
    """The expected number of the intervals' cells at each value. Within a tail, they follow its law."""
    groups = [(tail.codes(values), tail.chances(values[tail.codes(values)])) for tail in tails]
    first, end = values.searchsorted(intervals[:, 0]), values.searchsorted(intervals[:, 1], "right")
    first, end, cells = first[end > first], end[end > first], intervals[end > first, 2]
    expected = (answers == 0).astype(float)
    for _ in range(EM_STEPS):
        margin = answers + expected
        below = np.r_[0, margin.cumsum()]
        rate = cells / (below[end] - below[first]).clip(1e-12)
        steps = np.bincount(first, rate, len(values) + 1) - np.bincount(end, rate, len(values) + 1)
        expected = margin * steps.cumsum()[:-1].clip(0)
        for codes, chances in groups:
            expected[codes] = chances * expected[codes].sum()
    return expected


def _tail_start(values: Doubles, answers: Doubles, intervals: Doubles) -> float | None:
    """The lowest limit of an interval that reaches past the last answer and has too few answers in it."""
    inside = np.r_[answers[::-1].cumsum()[::-1], 0][values.searchsorted(intervals[:, 0], "right")]
    needy = (intervals[:, 1] > values[-1]) & (inside < FEW) & (inside < answers.sum() / 2)
    beyond = needy & ((inside == 0) | (inside < intervals[needy, 2].sum()))
    return float(intervals[beyond, 0].min()) if beyond.any() else None


def _fit_tail(tail: Tail, values: Doubles, margin: Doubles, outer: Doubles, rng: np.random.Generator) -> Tail | None:
    """The posterior of shape and scale, on a grid, from the upper part of the margin. All is mirrored for a lower tail.

    `values` lie before the tail's start. `outer` has (lowest, highest, cells) for all that lies beyond it.
    """
    total, below = margin.sum() + outer[:, 2].sum(), margin.cumsum()
    cuts = np.unique(below.searchsorted(np.linspace(0.4, 1, BINS, endpoint=False) * below[-1]))
    cuts = cuts[cuts < len(values) - 1]
    edges = np.r_[values[cuts] / 2 + values[cuts + 1] / 2, tail.side * tail.start]
    if len(cuts) < 2:
        return None
    data = np.vstack([np.c_[edges[:-1], edges[1:], np.diff(np.r_[below[cuts], below[-1]])], outer])
    threshold, start = tail.mirrored(tail.side * edges[[0, -1]])
    scores = -ndtri(np.array([total - below[cuts[0]], outer[:, 2].sum()]) / total)
    tail = replace(tail, threshold=float(threshold), score=float(scores[0]))
    ends = tail.mirrored(tail.side * data[:, :2])
    grid, fits = [], []
    for shape in SHAPES:
        reach = 6 / np.sqrt(min(data[: len(cuts), 2].sum(), outer[:, 2].sum() * 4).clip(9))
        scales = tail.scale_through(start, scores[1], shape) * np.exp(np.linspace(-reach, reach, 61))
        shares = tail.beyond(ends, shape, scales[:, None, None])
        fits.append(np.log((shares[:, :, 0] - shares[:, :, 1]).clip(1e-300)) @ data[:, 2])
        grid.append(np.c_[np.full(len(scales), shape), scales])
    fit = np.concatenate(fits)
    chances = np.exp(fit - fit.max())
    shapes, scales = np.vstack(grid)[np.r_[fit.argmax(), rng.choice(len(fit), DRAWS, p=chances / chances.sum())]].T
    return replace(tail, shapes=shapes.tolist(), scales=scales.tolist())


def _tail(
    side: int, values: Doubles, answers: Doubles, intervals: Doubles, rng: np.random.Generator
) -> tuple[Tail, float] | None:
    """One side's tail, and the cells in it; None if no interval needs one, or the answers cannot give one."""
    positive, spread = values[0] > 0 and intervals[:, 1].min() > 0, values[-1] - values[0]
    if side < 0:
        values, answers, intervals = -values[::-1], answers[::-1], intervals[:, [1, 0, 2]] * [-1, -1, 1]
    if (start := _tail_start(values, answers, intervals)) is None:
        return None
    before = values < start if (values < start).any() else values <= start
    points = np.r_[values[before], start]
    capped = np.c_[intervals[:, :2].clip(max=start), intervals[:, 2]]
    margin = np.r_[answers[before], answers[~before].sum()]
    margin = margin + turnbull(points, margin, capped)
    exact, step = values[~before], 1e-3 * spread
    outer = np.vstack([intervals[intervals[:, 0] >= start], np.c_[exact - step / 2, exact + step, answers[~before]]])
    outer = np.vstack([outer, [start, np.inf, max(margin[-1] - outer[:, 2].sum(), 0)]])
    outer[:, 1] = np.maximum(outer[:, 1], outer[:, 0] + step)
    if side > 0:
        origin: float | None = 0 if positive else values[0] - spread
    else:
        origin = None if positive else -values[0] + spread
    tail = _fit_tail(Tail(side, origin, side * start), points[:-1], margin[:-1], outer, rng)
    return None if tail is None else (tail, float(margin[-1]))


def with_intervals(column: Column, intervals: Doubles, rng: np.random.Generator) -> Column:
    """The column with the intervals' cells in its margin, and with the values that they need in its support."""
    values, answers = column.support, column.counts.astype(float)
    amounts = np.arange(len(values)) != column.mass_code
    off_mass = ~((intervals[:, 0] <= values[~amounts][:, None]) & (intervals[:, 1] >= values[~amounts][:, None])).any(0)
    tails, points = [], [values]
    for side in (1, -1) if off_mass.any() and amounts.sum() > 2 else ():
        if found := _tail(side, values[amounts], answers[amounts], intervals[off_mass], rng):
            tail, count = found[0], int(np.clip(found[1], 4, TAIL_POINTS))
            tails.append(tail)
            points.append(tail.quantile(tail.share(tail.start) * (np.arange(count) + 0.5) / count))
    if len(intervals) <= MOST_BRACKETS:
        known = np.sort(np.concatenate(points))
        empty = known.searchsorted(intervals[:, 0]) == known.searchsorted(intervals[:, 1], "right")
        for low, high, cells in intervals[empty & np.isfinite(intervals).all(1)]:
            count = int(min(cells, BRACKET_POINTS))
            points.append(low + (high - low) * (np.arange(count) + 0.5) / count)
    new = np.concatenate(points)[len(values) :]
    decimals = count_decimals(values)
    support = np.union1d(values, (new if decimals is None else new.round(decimals))[np.isfinite(new)])
    counts = np.zeros(len(support), np.int64)
    counts[support.searchsorted(values)] = column.counts
    coarse = turnbull(support, counts.astype(float), intervals, tails)
    return replace(column, support=support, counts=counts, coarse=coarse, tails=tuple(tails))
