"""How each column is carried by latent normal variables, and by what it predicts the others."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from ....constraints.edits.system import ground
from ....data.interactions import curves
from ....data.modes import within_modes
from ....data.plan import Column, Plan
from ....data.series import smoothed_counts
from ..numerics.normal import OPEN
from ..numerics.registers import Floats
from .onsets import absorbing_series, onset_counts

# A complete ordered item with more levels than this is treated as a smooth scale.
FEW_LEVELS = 12
# A binary answer predicts better by its value than by its latent. That costs a row, so only this many items do.
BY_VALUE = 32
# With fewer answers, a continuous item keeps the scale of its normal scores.
SCALABLE = 200
# An ordinal item that an edit ties to its own past predicts by its levels, if it has no more than this.
MOST_STAIRS = 20
# So does one whose square predicts with this strength, as long as all such items add no more than this many rows.
CURVED, CURVED_ROWS = 0.01, 128
THIN = 0.005

Part = Literal["value", "mass", "amount", "onset", "mode", "position"]
Sampled = Literal["none", "knots", "all"]


@dataclass(frozen=True, eq=False)
class LatentBlock:
    """Latents that the I step draws together.

    A cell's code gives its state. A lone latent lies between cuts s and s + 1 in state s. Of nested latents, the
    s-th is the first above its cut. A block with `indicators` predicts by those, not by its latents.
    Indicator f marks state f if the block is nested, and else changes only between states f and f + 1.
    """

    column: int
    part: Part
    states: NDArray[np.int16]  # by code; -1 where the code says nothing of this block
    counts: NDArray[np.float64]  # answers in each state
    nested: range | None = None  # which of a categorical item's nested latents these are
    indicators: Floats | None = None  # [state, indicator]
    sampled: Sampled = "none"  # which of its cuts
    series: tuple[int, ...] = ()  # of an onset: the column that each indicator stands for
    onset_row: int = 0  # of an onset: its codes, which follow the columns'
    scores: NDArray[np.float64] | None = None  # of a smooth series: each state's position on the latent scale
    widths: NDArray[np.float64] | None = None  # of an amount with stayers: what stands for the counts in its cuts
    mode: int = -1  # of a position: the mode that it lies within

    @property
    def source(self) -> int:
        return self.onset_row if self.series else self.column

    @property
    def latents(self) -> int:
        return len(self.nested) if self.nested else 1

    @property
    def width(self) -> int:
        return self.latents + (0 if self.indicators is None else self.indicators.shape[1])

    @property
    def cuts_each(self) -> int:
        """Of each latent, with both open ends."""
        return 3 if self.nested else len(self.counts) + 1

    def margins(self) -> list[NDArray[np.float64]]:
        """For each latent, the answers between successive cuts."""
        if self.nested is None:
            return [self.counts]
        return [np.array([self.counts[k + 1 :].sum(), self.counts[k]]) for k in self.nested]

    def cuts(self) -> list[Floats]:
        """The cuts that give standard normal latents the observed margin; or those halfway between the scores."""
        if self.scores is not None:
            return [np.r_[-OPEN, (self.scores[1:] + self.scores[:-1]) / 2, OPEN].astype(np.float32)]
        shares = [np.cumsum(np.maximum(margin, 0.5)) for margin in self.margins()]
        shares = shares if self.widths is None else [self.widths.cumsum()]
        return [np.r_[-OPEN, ndtri(share[:-1] / share[-1]), OPEN].astype(np.float32) for share in shares]


def make_blocks(plan: Plan, marked: Mapping[str, list[int]]) -> list[LatentBlock]:
    """An item with `marked` codes is nested with those first, and predicts by its latents; see markers.py."""
    blocks: list[LatentBlock] = []
    absorbed: set[int] = set()
    for k, series in enumerate(absorbing_series(plan)):
        waves = len(series)
        steps = np.tri(waves, waves + 1, dtype=np.float32).T.copy()  # absorbed by each wave
        states, counts = np.arange(waves + 1, dtype=np.int16), onset_counts(plan, series)
        blocks.append(
            LatentBlock(series[0], "onset", states, counts, None, steps, "all", series, len(plan.columns) + k)
        )
        absorbed.update(series)

    pooled: dict[str, Any] = {}
    for column in plan.columns:
        if column.item.kind == "categorical":
            pooled[column.item.name] = pooled.get(column.item.name, 0) + column.counts
    gates = {gate for item in plan.items for gate in item.gates}
    limited = ground(plan).drawn_items
    fullest = {name: np.max([plan.columns[k].counts for k in plan.indices[name]], axis=0) for name in plan.repeating}
    curved = _curved_ordinals(plan)
    for index, column in enumerate(plan.columns):
        if column.role != "imputed":
            continue
        if column.item.splits:
            blocks += _mode_blocks(index, column)
            continue
        name, codes = column.item.name, np.arange(len(column.counts))
        if name in pooled:
            codes = np.argsort(pooled[name], kind="stable")
        if name in marked:
            codes = codes[np.argsort(~np.isin(codes, marked[name]), kind="stable")]
        codes = codes[codes != (column.item.absorbing if index in absorbed else column.mass_code)]
        states = np.full(len(column.counts), -1, np.int16)
        states[codes] = np.arange(len(codes))
        counts, levels = column.margin[codes].astype(float), len(codes)
        part: Part = "value" if column.mass_code is None else "amount"
        if column.mass_code is not None:
            margin = np.array([column.margin[column.mass_code], counts.sum()])
            blocks.append(LatentBlock(index, "mass", (states >= 0).astype(np.int16), margin))
        if column.scores is not None and levels > 2:
            blocks.append(LatentBlock(index, part, states, counts, scores=column.scores[codes]))
        elif levels == 2:
            blocks.append(LatentBlock(index, part, states, counts))
        elif levels > 2 and name not in pooled and name not in marked:
            # A latent that follows its own last value must fall at times, and would make up for it with rises.
            by_level = name in gates or (name in plan.edits.spanned and levels <= MOST_STAIRS)
            stairs = np.tri(levels, levels - 1, -1, np.float32) if column.item.discrete and by_level else None
            if stairs is None and name in curved:  # without the long, thin top that counts have
                common = int(np.count_nonzero(counts.cumsum() < (1 - THIN) * counts.sum()))
                stairs = np.tri(levels, max(common, 1), -1, np.float32)
            sampled: Sampled = "all" if column.item.discrete else "knots" if counts.sum() >= SCALABLE else "none"
            sampled = "none" if column.tails else sampled  # no answer could hold a knot in a fitted tail
            widths = smoothed_counts(counts, fullest[name][codes]) if name in fullest else None
            blocks.append(LatentBlock(index, part, states, counts, None, stairs, sampled, widths=widths))
        elif (
            levels > 2
            and name not in marked
            and (plan.settings.categories_as == "indicators" or name in gates | limited)
        ):
            indicators = np.eye(levels, levels - 1, dtype=np.float32)
            blocks.append(LatentBlock(index, part, states, counts, range(levels - 1), indicators))
        elif levels > 2:
            blocks += [LatentBlock(index, part, states, counts, range(k, k + 1)) for k in range(levels - 1)]
    return _by_value(plan, blocks) if plan.settings.categories_as == "indicators" else blocks


def _curved_ordinals(plan: Plan) -> set[str]:
    """A curve shows that the steps between an item's levels are uneven, and levels fit those better than a square."""
    chosen, rows = set[str](), 0
    for name, strength in curves(plan.interactions).items() if plan.settings.categories_as == "indicators" else ():
        item = plan.columns[plan.indices[name][0]].item
        more = (len(item.levels) - 1) * len(plan.indices[name])
        is_short = item.kind == "ordinal" and len(item.levels) <= MOST_STAIRS
        if is_short and strength >= CURVED and rows + more <= CURVED_ROWS:
            chosen, rows = chosen | {name}, rows + more
    return chosen


def _mode_blocks(index: int, column: Column) -> Iterator[LatentBlock]:
    """The mode, and a position within each mode. Like an amount, every position has a latent for everybody."""
    modes, sizes = column.modes, np.bincount(column.modes, column.counts).astype(float)
    stairs = np.tri(len(sizes), len(sizes) - 1, -1, np.float32)
    yield LatentBlock(index, "mode", modes.astype(np.int16), sizes, None, stairs, "all" if len(sizes) > 2 else "none")
    for mode, size in enumerate(sizes):
        own = modes == mode
        states, counts = np.where(own, own.cumsum() - 1, -1).astype(np.int16), column.counts[own].astype(float)
        yield LatentBlock(index, "position", states, counts, sampled="knots" if size >= SCALABLE else "none", mode=mode)


def _by_value(plan: Plan, blocks: list[LatentBlock]) -> list[LatentBlock]:
    """Give an indicator to the most evenly split binary items, at all their waves."""
    binary = {k: (plan.columns[u.column].item.name, u.part) for k, u in enumerate(blocks) if len(u.counts) == 2}
    events: Counter[tuple[str, str]] = Counter()
    for k, name in binary.items():
        events[name] += int(blocks[k].counts.min())
    chosen, indicator = dict(events.most_common(BY_VALUE)), np.array([[0], [1]], np.float32)
    return [
        replace(block, indicators=indicator) if binary.get(k) in chosen and not block.series else block
        for k, block in enumerate(blocks)
    ]


def covariate_terms(column: Column) -> tuple[Floats, int]:
    """A complete column's terms as [term, code], and how many are plain ones; the rest are spline terms."""
    counts, levels = column.counts, len(column.counts)
    shares = counts / counts.sum()
    if column.item.kind == "categorical" or levels <= 2:
        terms, plain = np.eye(levels)[1:] if levels == 2 else np.eye(levels), levels
    elif column.scores is not None:
        terms, plain = column.scores[None], 1
    else:
        score = ndtri(np.clip(np.cumsum(shares) - shares / 2, 0.25 / counts.sum(), 1 - 0.25 / counts.sum()))
        straight = [score] if column.mass_code is None else [score, np.arange(levels) == column.mass_code]
        if column.item.splits:
            inside = np.equal.outer(np.arange(len(column.item.splits) + 1), column.modes)
            straight += [*inside[1:], *(inside * within_modes(column.modes, counts))]
        if levels <= FEW_LEVELS:
            splines = list(np.eye(levels))
        else:
            splines = [np.maximum(score - knot, 0) for knot in ndtri([0.25, 0.5, 0.75])]
        terms, plain = np.array(straight + splines), len(straight)
    return (terms - (terms @ shares)[:, None]).astype(np.float32), plain
