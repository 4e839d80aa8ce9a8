"""Suspects within one column: a level, a heap, its blanks, or one end of its scale."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...data.cells import ABSENT, RESTRICTED, SKIPPED, Codes, is_wanted
from ...data.markers import Marker
from ...data.plan import Column, Plan
from .evidence import FEWEST_GAPS, MOST_EXCEPTIONS, Doubles, Mask, Suspect, stands_out, usable_predictors

TAILS = (0.01, 0.05)  # the shares of an ordered column that are looked at, at either end
HEAP, STEPS = 5, 3  # times the count of the values beside it, and times the distance between them
SHORT, NEAR_QUARTILE = 12, 0.1  # values, and a share of the respondents
SCALE = 4  # answered values that it takes to show a trend
MANY_LEVELS = 10  # gaps at unanswered levels, beyond five times what chance would put there
FIRST_LOOK = 2048  # respondents, whose answers clear most ranges
NEAREST = 20  # values beside a heap


class Range(NamedTuple):
    """Of one column's codes, with both ends."""

    column: int
    low: int
    high: int


def _is_ordered(column: Column) -> bool:
    return column.item.kind != "categorical" and len(column.counts) > 2


def _ranges(index: int, column: Column) -> Iterator[Range]:
    counts, last = column.counts, len(column.counts) - 1
    single = range(last + 1) if column.item.discrete else (0, last, column.mass_code or 0)
    found = {(int(code), int(code)) for code in single if counts[code] >= (1 if column.item.discrete else FEWEST_GAPS)}
    for tail in TAILS if _is_ordered(column) else ():
        low, high = np.searchsorted(counts.cumsum(), np.array([tail, 1 - tail]) * counts.sum()).tolist()
        found |= {(0, low), (high, last)}
    if column.role == "imputed":
        found.add((ABSENT, SKIPPED))
    return (Range(index, *ends) for ends in sorted(found))


def _bits(mask: Mask) -> NDArray[np.uint64]:
    return np.packbits(np.r_[mask, np.zeros(-len(mask) % 64, np.bool_)]).view(np.uint64)


class Levels:
    """Who lies in each range, as bits, so that one target is held against all of them at once."""

    def __init__(self, plan: Plan, sample: Codes, weight: str | None) -> None:
        self.plan, self.sample, self.weight = plan, sample, weight
        varying = [(k, column) for k, column in enumerate(plan.columns) if column.role != "fixed"]
        self.ranges = [each for k, column in varying for each in _ranges(k, column)]
        self.columns = np.array([each.column for each in self.ranges], np.intp)
        self.bits = np.array([_bits((sample[k] >= low) & (sample[k] <= high)) for k, low, high in self.ranges])

    def _count(self, ranges: NDArray[np.intp], mask: Mask) -> NDArray[np.int64]:
        """Among as many respondents as the mask covers."""
        bits = _bits(mask)
        return np.bitwise_count(self.bits[ranges, : len(bits)] & bits).sum(1, dtype=np.int64)

    def suspects(self, target: int) -> Iterator[Suspect]:
        answered, wanted = self.sample[target] >= 0, is_wanted(self.sample[target])
        ranges = np.flatnonzero(usable_predictors(self.plan, target)[self.columns])
        ranges = ranges[self._count(ranges, answered[:FIRST_LOOK]) <= MOST_EXCEPTIONS]
        answers = self._count(ranges, answered)
        ranges, answers = ranges[answers <= MOST_EXCEPTIONS], answers[answers <= MOST_EXCEPTIONS]
        gaps = self._count(ranges, wanted)
        flagged = ranges[stands_out(answers, gaps, answered.sum(), wanted.sum())]
        unanswered = np.bincount(self.columns[ranges], gaps * (answers == 0), len(self.plan.columns))
        for index in np.union1d(self.columns[flagged], np.flatnonzero(unanswered >= MANY_LEVELS)).tolist():
            pair = _Pair(self, target, index, answered, wanted)
            own = list(pair.suspects([self.ranges[k] for k in flagged if self.columns[k] == index]))
            yield from own if any(each.markers[0].codes != (SKIPPED,) for each in own) else own + pair.small_levels()


class _Pair:
    """A target and one of its predictors, by the predictor's codes."""

    def __init__(self, levels: Levels, target: int, index: int, answered: Mask, wanted: Mask) -> None:
        self.target, self.index, self.column = target, index, levels.plan.columns[index]
        self.is_weight, codes = self.column.item.name == levels.weight, levels.sample[index]
        self.answers, self.gaps = (
            np.bincount(codes[who & (codes >= 0)], minlength=len(self.column.counts)) for who in (answered, wanted)
        )

    def _suspect(self, codes: list[int], span: tuple[int, int] | None = None, lesser: bool = False) -> Suspect:
        table = np.zeros(len(self.column.counts) - RESTRICTED)
        table[np.array(codes + [ABSENT] * (SKIPPED in codes)) - RESTRICTED] = 2
        marker = Marker(self.target, self.index, () if span else tuple(codes), span=span)
        return Suspect((marker,), {self.index: table}, lesser)

    def suspects(self, flagged: list[Range]) -> Iterator[Suspect]:
        if flagged and flagged[0].low < 0:
            yield self._suspect([SKIPPED])
            flagged = flagged[1:]
        single = [low for _, low, high in flagged if low == high]
        if apart := [code for code in single if not _is_ordered(self.column) or self._is_apart(code)]:
            yield from (self._suspect([code]) for code in apart)
            if self.column.item.discrete:
                others = np.flatnonzero((self.answers == 0) & (self.gaps > 0)).tolist()
                yield from (self._suspect([code], lesser=True) for code in others if code not in apart)
        elif flagged:
            yield from self._beyond(flagged)

    def small_levels(self) -> list[Suspect]:
        """Reasons for not answering may be too many for any one to stand out. Together they do."""
        sizes, codes = self.answers + self.gaps, np.flatnonzero((self.answers == 0) & (self.gaps > 0))
        if self.column.item.kind != "categorical":
            return []
        by_chance = sizes @ (self.gaps.sum() / sizes.sum()) ** sizes
        return [self._suspect(codes.tolist())] if self.gaps[codes].sum() >= MANY_LEVELS + 5 * by_chance else []

    def _is_apart(self, code: int) -> bool:
        """Whether one value of an ordered column is no part of its scale, as a weight of 0 is not."""
        column, answers = self.column, self.answers
        if column.item.discrete:
            below, above = answers[:code].sum(), answers[code + 1 :].sum()
            return bool(min(below, above) > MOST_EXCEPTIONS)
        if code == column.mass_code or (self.is_weight and column.support[code] <= 0):
            return True
        # A heap that merely ends the scale, as 52 weeks worked does, lies one ordinary step from the next value.
        inward = slice(None, NEAREST) if code == 0 else slice(None, -NEAREST - 1, -1)
        steps, counts = np.abs(np.diff(self._values()[inward])), column.counts[inward]
        at_end = code in (0, len(answers) - 1)
        return bool(at_end and counts[0] > HEAP * counts[1:].mean() and steps[0] > STEPS * np.median(steps[1:]))

    def _values(self) -> Doubles:
        levels = self.column.item.levels
        numbers = levels and not any(isinstance(level, str) for level in levels)
        values = np.array(levels, np.float64) if numbers else self.column.support
        return values / (np.abs(values).max() or 1)

    def _beyond(self, flagged: list[Range]) -> Iterator[Suspect]:
        """The values past the last answers go on along the scale, unless it is too short or they lie apart from it."""
        answers, values = self.answers.copy(), self._values()
        for _, low, high in flagged:
            answers[low : high + 1] = 0
        if not len(seen := np.flatnonzero(answers)):
            return
        low = int(seen[0]) if any(each.high < seen[0] for each in flagged) else 0
        high = int(seen[-1]) if any(each.low > seen[-1] for each in flagged) else len(answers) - 1
        if not (outside := [*range(low), *range(high + 1, len(answers))]):
            return
        if len(seen) < SCALE:
            yield self._suspect(outside)
            return
        deviation = np.sqrt(np.cov(values, fweights=answers, ddof=0))
        step = max(deviation / 4, 1.5 * np.median(np.abs(np.diff(values[seen]))))
        apart = list(range(low)) if low and abs(values[low] - values[low - 1]) > step else []
        if high + 1 < len(answers) and abs(values[high + 1] - values[high]) > step:
            apart += range(high + 1, len(answers))
        if apart:
            yield self._suspect(apart)
        elif self._bends_beyond(outside):
            yield self._suspect(outside, (low, high))

    def _bends_beyond(self, outside: list[int]) -> bool:
        """A short scale has a term for each value, and a complete number has hinges at its quartiles."""
        counts, complete = self.column.counts, self.column.role == "complete"
        if len(counts) <= SHORT:
            return complete or self.column.item.discrete
        return complete and counts[outside].sum() >= NEAR_QUARTILE * counts.sum()
