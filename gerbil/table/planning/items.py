"""From one column's profile to an item of the model, and its columns wave by wave."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, Literal

import numpy as np
import polars as pl

from ...data.entries import convert, working_type
from ...data.plan import Change, Column, Item
from ...errors import InputError, nearest
from ...spec.survey import Survey
from ..profiling.profile import Profile
from ..profiling.tally import Tally, add
from ..strata import strata_column
from .inference import constancy, find_levels, infer_kind, mass_position, may_be_codes

FEW_ANSWERS = 5


class Draft:
    """An item in the making. Decisions about it gather in `changes`."""

    def __init__(self, name: str, profile: Profile, survey: Survey, waves: Sequence[Any]) -> None:
        self.name, self.found, self.stored = name, profile.items[name], profile.schema[name]
        self.variable, self.respondents, self.panel = survey.variable(name), profile.respondents, bool(survey.wave)
        if name == survey.weight and self.variable.type is None:
            self.variable = replace(self.variable, type="continuous")
        self.working = working_type(self.stored, self.variable) or self.stored
        self.tallies = [self.found.answers[wave] for wave in waves]
        self.total = reduce(partial(add, mass=self.found.mass), self.tallies)
        cells = [profile.respondents if survey.add_absent_waves else profile.rows[wave] for wave in waves]
        self.added_rows = sum(cells) - profile.rows.total()
        self.gaps = [
            count - tally.total - self.found.skipped[wave]
            for count, tally, wave in zip(cells, self.tallies, waves, strict=True)
        ]
        self.changes: list[Change] = []
        self.is_strata = name == survey.strata

    def _note(self, change: str, reason: str) -> None:
        self.changes.append(Change(self.name, change, reason))

    def item(self, is_gate: bool) -> Item | str:
        """The item, or the reason why this column is carried through."""
        if self.is_strata:
            found = strata_column(self.name, self.found.first_answers or self.total)
            if isinstance(found, str):
                return found
            self.strata, changes = found
            self.changes += changes
            return self.strata.item
        fullest = max(self.tallies, key=lambda tally: tally.total)
        gaps = sum(self.gaps) > self.added_rows
        kind, reason = infer_kind(self.name, self.variable, self.stored, self.total, fullest, gaps)
        if kind is None:
            return reason
        if self.variable.needs_numbers and kind not in ("continuous", "semicontinuous"):
            kind, reason = "continuous", "it may take values that nobody gave"
        if reason:
            self.changes.append(Change(self.name, f"inferred as {kind}", reason, "type"))
        ordered_numbers = kind in ("ordinal", "continuous") and self.working.is_numeric()
        if reason and ordered_numbers and may_be_codes(self.name, self.total):
            self._note(
                "may be unordered codes", "its numbers count as ordered; if they are not, declare it categorical"
            )
        item = Item(self.name, kind, asked_if=self.variable.asked_if, method=self.variable.method)
        if item.discrete:
            departures = tuple(self.found.departures.tolist()) if self.panel else ()
            return replace(self._with_levels(item, is_gate), persistence=self._persistence(), departures=departures)
        return self._with_mass(item) if kind == "semicontinuous" else item

    def _persistence(self) -> float:
        pairs, changes = self.found.departures[:2].tolist()
        by_chance = pairs * float(((self.total.counts / self.total.total) ** 2).sum())
        return (pairs - changes - by_chance) / (pairs - by_chance) if by_chance < pairs else 0

    def _with_mass(self, item: Item) -> Item:
        values, own = self.total.values, self.total.own
        if self.variable.mass is not None:
            mass = convert(self.variable.mass, pl.Float32() if self.stored == pl.Float32 else pl.Float64())
        elif self.variable.type is None:
            mass = values[mass_position(self.total)]
        else:
            mass = 0 if 0 in values else values[own.argmax()]
            if mass:
                self._note(f"mass set at {mass:g}", "no answer is 0, and this is the commonest; set `mass` for another")
        if mass not in values:
            self._note("treated as continuous", f"no answer equals its mass of {mass:g}")
            return replace(item, kind="continuous")
        return replace(item, mass=float(mass))

    def _with_levels(self, item: Item, is_gate: bool) -> Item:
        variable = self.variable
        levels = find_levels(self.name, variable, self.stored, self.working, self.total)
        if variable.type == "ordinal" and not variable.levels and self.stored in (pl.String, pl.Categorical):
            self._note("levels ordered by name", f"{' < '.join(levels[:20])}; list its `levels` for another order")
        absorbing = None if variable.absorbing is None else convert(variable.absorbing, self.working)
        if absorbing is not None and absorbing not in levels:
            raise InputError(
                f"Variable {self.name!r} has {absorbing!r} under `absorbing`, which is not one of its levels. "
                f"{nearest(absorbing, levels)} If nobody gave that answer, list it under `levels`."
            )
        # A gate keeps them: a follow-up can show that it holds a level which nobody was seen to give.
        unseen = set(levels) - set(self.total.values.tolist())
        unused = [level for level in levels if level in unseen and (not is_gate or convert(level, self.stored) is None)]
        if unused:
            self._note("levels left out", f"nobody answered {', '.join(map(repr, unused))}")
        levels = [level for level in levels if level not in unused]
        return replace(item, levels=tuple(levels), absorbing=levels.index(absorbing) if absorbing in levels else None)

    def columns(self, item: Item) -> Iterator[Column]:
        if self.is_strata:
            yield replace(self.strata, item=item)
            return
        first_answers = self.found.first_answers
        evidence = None if self.variable.constant else constancy(first_answers, self.total.total)
        if evidence:
            self.changes.append(Change(self.name, "treated as constant", evidence, "constant"))
        if first_answers is not None and (self.variable.constant or evidence):
            missing = self.respondents - first_answers.total - self.found.never_asked
            yield self._column(item, None, first_answers, missing)
            return
        answered = self._answered_waves(item)
        for wave, gaps in enumerate(self.gaps):
            source = min(answered, key=lambda other: abs(other - wave))
            column = self._column(item, wave if self.panel else None, self.tallies[source], gaps)
            yield column if wave == source else replace(column, role="fixed", counts=np.zeros_like(column.counts))

    def _answered_waves(self, item: Item) -> list[int]:
        """A stray answer or two must not become the value of everybody at a wave, if the item varies at others."""
        varies = not item.discrete and any(len(tally.values) > 1 for tally in self.tallies)
        return [
            wave
            for wave, (tally, gaps) in enumerate(zip(self.tallies, self.gaps, strict=True))
            if tally.total and not (varies and len(tally.values) == 1 and tally.total < min(FEW_ANSWERS, gaps))
        ]

    def _column(self, item: Item, wave: int | None, tally: Tally, missing: int) -> Column:
        exact = None
        if item.discrete:
            given = dict(zip(tally.values.tolist(), tally.counts.tolist(), strict=True))
            support = np.arange(len(item.levels), dtype=np.float64)
            counts = np.array([given.get(level, 0) for level in item.levels], np.int64)
        else:
            support, starts = np.unique(tally.values.astype(np.float64), return_index=True)
            counts = np.add.reduceat(tally.counts, starts)
            if tally.values.dtype.kind in "iu" and np.abs(support).max() >= 2**53:
                exact = tally.values[starts]
        role: Literal["complete", "imputed", "fixed"] = "imputed"
        if len(support) == 1 or len(self.total.values) == 1 or (np.count_nonzero(counts) == 1 and not missing):
            role = "fixed"
        elif tally.total == self.respondents:
            role = "complete"
        return Column(item, wave, role, support, counts, missing, exact)
