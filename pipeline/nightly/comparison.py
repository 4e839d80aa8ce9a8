"""What differs between the data of two runs, from the counts in their models. docs/operations.md has the tolerances."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gerbil.data.plan import Column
from gerbil.diagnostics.groups import SMALLEST_CELL
from gerbil.table.model import Model

FEWER, MORE = 0.1, 0.5  # shares by which the rows may fall, and the respondents grow
SHARE = 0.1  # by which a missing share or a distribution may move
MEAN = 0.25  # standard deviations
LOOSER = 3  # times those two, for a wave that is new or still coming in
LEVEL = 0.01  # of an item's answers, for a level that comes or goes
NOISE = 4  # standard errors; a smaller difference is never beyond tolerance
SHOWN = 0.2  # of its tolerance, from which a difference is listed
FEWEST = 30  # answers, for a distribution to be compared


class Difference(NamedTuple):
    item: str | None  # None for the whole table
    what: str  # rows, waves, item, type, levels, missing or distribution
    text: str
    beyond: bool  # the tolerance


@dataclass(frozen=True)
class Delivery:
    """One night's data, as far as a run describes it."""

    model: Model
    rows: int

    @cached_property
    def waves(self) -> list[str]:
        return [str(wave) for wave in self.model.waves]

    def columns(self, name: str) -> dict[str | None, Column]:
        columns = (self.model.plan.columns[index] for index in self.model.plan.indices[name])
        return {None if column.wave is None else self.waves[column.wave]: column for column in columns}

    @cached_property
    def sizes(self) -> dict[str | None, int]:
        """Respondents who took part in each wave, by its most answered item: a wide file has rows for all the rest."""
        sizes: dict[str | None, int] = {None: self.model.plan.respondents, **dict.fromkeys(self.waves, 0)}
        for name in self.model.plan.indices:
            for wave, column in self.columns(name).items():
                sizes[wave] = max(sizes[wave], int(column.counts.sum()))
        return sizes


def compare(old: Delivery, new: Delivery) -> list[Difference]:
    """Those beyond tolerance come first."""
    found = [*_shape(old, new), *_items(old.model, new.model)]
    for name in (name for name in new.model.plan.indices if name in old.model.plan.indices):
        before, now = old.columns(name), new.columns(name)
        found += _levels(name, before, now, declared=bool(new.model.survey.variable(name).levels))
        for wave in now:
            if wave in before:
                filling = wave is not None and new.sizes[wave] > (1 + MORE) * old.sizes[wave]
                pair = Pair(before[wave], now[wave], old.sizes[wave], new.sizes[wave])
                found += pair.differences(name, "" if wave is None else f"at wave {wave}, ", LOOSER if filling else 1)
            elif wave is not None and wave not in old.waves:
                found += _new_wave(name, wave, new)
    return sorted(found, key=lambda difference: not difference.beyond)


def _shape(old: Delivery, new: Delivery) -> Iterator[Difference]:
    added, gone = ([wave for wave in a.waves if wave not in b.waves] for a, b in ((new, old), (old, new)))
    if new.rows != old.rows:
        yield Difference(None, "rows", f"{new.rows:,} rows, from {old.rows:,}", new.rows < (1 - FEWER) * old.rows)
    before, now = old.sizes[None], new.sizes[None]
    grown = now > (1 + MORE) * before and not added
    if grown or (new.waves and now != before):
        yield Difference(None, "rows", f"{now:,} respondents, from {before:,}", grown or now < (1 - FEWER) * before)
    for waves, verb in ((added, "new"), (gone, "gone")):
        yield from (Difference(None, "waves", f"wave {wave} is {verb}", verb == "gone") for wave in waves)
    for wave in new.waves:
        if (now := new.sizes[wave]) < (1 - FEWER) * (before := old.sizes.get(wave, 0)):
            yield Difference(None, "rows", f"{now:,} respondents answered wave {wave}, from {before:,}", True)


def _items(old: Model, new: Model) -> Iterator[Difference]:
    """What the config itself changed is listed, and is within tolerance."""
    before, now = old.types, new.types
    for name in before | now:
        redeclared = old.survey.variable(name).type != new.survey.variable(name).type
        if name not in before:
            yield Difference(name, "item", "the column is new", False)
        elif name not in now:
            yield Difference(name, "item", "the column is gone", name in old.plan.indices)
        elif name in old.plan.indices and name in new.carried:
            yield Difference(name, "item", f"no longer imputed, as {new.carried[name]}", True)
        elif before[name] != now[name]:
            unexpected = not redeclared and name in old.plan.indices
            yield Difference(name, "type", f"{now[name]}, but was {before[name]}", unexpected)


def _level_counts(columns: Mapping[Any, Column]) -> dict[Any, int]:
    counts = np.sum([column.counts for column in columns.values()], axis=0)
    return {level: int(n) for level, n in zip(next(iter(columns.values())).item.levels, counts, strict=True) if n}


def _levels(name: str, old: Mapping[Any, Column], new: Mapping[Any, Column], declared: bool) -> Iterator[Difference]:
    if not all(column.item.discrete for column in (*old.values(), *new.values())):
        return
    before, now = _level_counts(old), _level_counts(new)
    for counts, others, verb in ((now, before, "new"), (before, now, "gone")):
        only = {level: count for level, count in counts.items() if level not in others}
        if only:
            # The report shows no answer that only a few respondents gave.
            named = [repr(level) for level, count in only.items() if count >= SMALLEST_CELL][:5]
            named += [f"{len(only) - len(named)} rare or further"] * (len(named) < len(only))
            answers = sum(only.values())
            large = answers >= max(SMALLEST_CELL, LEVEL * sum(counts.values()))
            text = f"{verb} levels: {', '.join(named)} ({answers:,} answer{'s' * (answers > 1)})"
            yield Difference(name, "levels", text, large and not (declared and verb == "new"))


def _new_wave(name: str, wave: str, new: Delivery) -> Iterator[Difference]:
    """Against the wave before, allowing for as much change as earlier waves showed."""
    columns, waves = new.columns(name), new.waves[: new.waves.index(wave) + 1]
    steps = [Pair(columns[a], columns[b], new.sizes[a], new.sizes[b]) for a, b in pairwise(waves)]
    if not steps or new.sizes[wave] < FEWEST or not all(step.old.counts.any() for step in steps):
        return  # a module that is not asked at every wave
    *earlier, last = steps
    # One step does not show whether the item is such as age, which moves with every wave.
    steady = bool(earlier) and all(step.distance < LOOSER * SHARE / 2 for step in earlier)
    for found in last.differences(name, f"at the new wave {wave}, against the wave before, ", LOOSER):
        if found.beyond and (found.what == "missing" or steady):
            yield found


@dataclass(frozen=True)
class Pair:
    """An item's answers in two columns, and the respondents who could have given them."""

    old: Column
    new: Column
    old_size: int
    new_size: int

    @cached_property
    def answers(self) -> tuple[int, int]:
        return int(self.old.counts.sum()), int(self.new.counts.sum())

    @cached_property
    def distance(self) -> float:
        """Kolmogorov's, max |F - G|, between numbers; else the total variation, sum |p - q| / 2."""
        old, new = (column.counts / max(column.counts.sum(), 1) for column in (self.old, self.new))
        if self.old.item.discrete and self.new.item.discrete:
            gaps = dict(zip(self.old.item.levels, old, strict=True))
            for level, share in zip(self.new.item.levels, new, strict=True):
                gaps[level] = gaps.get(level, 0) - share
            return float(sum(map(abs, gaps.values())) / 2)
        values, position = np.unique(np.r_[self.old.support, self.new.support], return_inverse=True)
        return float(np.abs(np.bincount(position, np.r_[old, -new], len(values)).cumsum()).max())

    def differences(self, name: str, where: str, slack: float) -> Iterator[Difference]:
        for what, (text, excess) in (("missing", self._missing(slack)), ("distribution", self._shape(slack))):
            if excess > SHOWN:
                yield Difference(name, what, where + text, excess > 1)

    def _missing(self, slack: float) -> tuple[str, float]:
        """Both the share missing and the share answered must move: respondents who join later lack the early waves."""
        answers, sizes = np.array(self.answers), np.array([self.old_size, self.new_size]).clip(1)
        asked = (answers + np.array([self.old.missing, self.new.missing])).clip(1)
        missing = 1 - answers / asked
        if answers[0] >= SMALLEST_CELL and not answers[1]:
            return f"it has no answers, from {answers[0]:,}", np.inf
        pooled = np.average(missing, weights=asked)
        tolerance = max(slack * SHARE, NOISE * np.sqrt(pooled * (1 - pooled) * (1 / asked).sum()))
        among_present = abs(np.diff(answers / sizes)[0]) / (asked / sizes).clip(max=1).max()
        moved = min(abs(missing[1] - missing[0]), 2 * among_present)
        return f"{missing[1]:.0%} of the answers are missing, from {missing[0]:.0%}", float(moved / tolerance)

    def _shape(self, slack: float) -> tuple[str, float]:
        if min(self.answers) < FEWEST or self.old.item.discrete != self.new.item.discrete:
            return "", 0
        error = float(np.sqrt(1 / self.answers[0] + 1 / self.answers[1]))
        # A share's standard error is at most error / 2. By chance alone, k levels differ by up to 0.4 sqrt(k) error.
        chance = (NOISE / 2 + 0.4 * np.sqrt(len(self.new.item.levels) or 1)) * error
        text, excess = f"the distribution moved by {self.distance:.2f}", self.distance / max(slack * SHARE, chance)
        if not self.new.item.discrete:
            before, now = (np.average(column.support, weights=column.counts) for column in (self.old, self.new))
            spread = np.sqrt(np.average((self.old.support - before) ** 2, weights=self.old.counts))
            if len(self.old.support) > 1 and 0 < spread < np.inf:
                shift = (now - before) / spread
                text += f", and the mean by {shift:+.2f} standard deviations"
                excess = max(excess, abs(shift) / max(slack * MEAN, NOISE * error))
        return text, float(excess)
