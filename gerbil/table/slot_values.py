"""What a chunk's rows hold of the quantities that edits read."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..constraints.edits.system import Doubles, Known, ground
from ..data.cells import Codes
from ..data.entries import ANSWER, SKIP, Entries, Mask, overlay
from ..data.logic import Routing
from ..data.plan import Column
from ..spec.bounds import declared_edits
from ..spec.clauses import Comparison, Term
from ..spec.edits import parse_edit
from .added_waves import extended
from .breaks import Terms
from .grid import Grid
from .limits import reported_limits
from .model import Model


class SlotValues:
    def __init__(self, grid: Grid, model: Model, entries: Mapping[str, Entries]) -> None:
        self.grid, self.model, self.plan, self.entries = grid, model, model.plan, entries
        self.grounding, rules = ground(model.plan), model.plan.edits.rules
        self.limits = {name: reported_limits(grid, name) for name in self.plan.edits.limited}
        self.terms = self._read_terms()  # before any gap is filled
        self.tied_to_gates = {rule.follow_up for rule in rules}

    def _read_terms(self) -> Terms:
        """As observed, with `otherwise` where a question was not asked."""
        names, given, logic = self.model.edit_inputs, {}, self.plan.logic
        for name in (name for name in names if not logic.is_derived(name)):
            entries = self.entries.get(name) or self.grid.read(name)
            if (
                name not in self.plan.indices
                and self.grid.survey.add_absent_waves
                and name not in self.grid.survey.keys
            ):
                entries = extended(self.grid.read(name), self.grid.rows, nearest=False)
            elif name in logic.rules and (otherwise := logic.rules[name].otherwise) is not None:
                entries = Entries(overlay(entries.values, entries.state == SKIP, pl.Series([otherwise])), entries.state)
            given[name] = entries
        return Terms.read(self.grid, names, given)

    def known(self, slot: Known) -> Doubles:
        source = slot.source
        if isinstance(source, Comparison):
            values: NDArray[Any] = self.terms.is_false(source)
        elif source.kind == "absent":
            values = ~self.grid.present
        elif source.kind in ("lowest", "highest"):
            values = self.limits[source.name][source.kind == "highest"]
        else:
            values = self.terms.numbers(source)
        return values.reshape(self.grid.shape)[slot.wave].astype(np.float64)

    def at(self, column: Column, cells: NDArray[np.bool_]) -> Mask:
        """By respondent: at the column's wave or, for a constant, at any."""
        by_wave = cells.reshape(self.grid.shape)
        return np.asarray(by_wave.any(0) if column.wave is None else by_wave[column.wave])

    def answers(self, index: int, codes: Codes) -> Doubles:
        """The exact value of each cell that has a code; NaN for the others."""
        column = self.plan.columns[index]
        values = self.grounding.values(column)[codes.clip(0)]
        if not column.item.discrete:
            entries, size = self.entries[column.item.name], self.grid.shape[1]
            cells = self.grid.first_answers(entries)[0] if column.wave is None else column.wave * size + np.arange(size)
            values = self.terms.numbers(Term(column.item.name))[cells]
        return np.where(codes >= 0, values, np.nan)

    def widest(self, index: int) -> tuple[float, float]:
        """All that a column can hold."""
        column, slot = self.plan.columns[index], self.grounding.system.slots[self.grounding.slot_of[index]]
        dtype = self.grid.frame.schema[column.item.name]
        if slot["closed"]:
            values = np.r_[self.grounding.values(column), slot["otherwise"]]
            return np.nanmin(values), np.nanmax(values)
        if dtype.is_integer() and dtype not in (pl.Int64, pl.Int128):
            limits = np.iinfo(pl.Series(dtype=dtype).to_numpy().dtype)
            return limits.min, limits.max if dtype != pl.UInt64 else np.inf
        return -np.inf, np.inf

    def is_spanned(self, column: Column, from_start: bool) -> Mask | bool:
        """Who lacks a row at the column's wave, between two that `previous` links."""
        if column.wave is None or column.item.name not in self.plan.edits.spanned:
            return False
        present = self.grid.present.reshape(self.grid.shape)
        return np.asarray(present[column.wave :].any(0) & (present[: column.wave].any(0) | from_start))

    def is_asked(self, column: Column, routing: Routing) -> Mask:
        """Who surely is: by their gates, or by an answer to another question behind the same rule."""
        if column.item.name not in routing.surely:
            return np.ones(self.grid.shape[1], np.bool_)
        alike = [name for name, rule in self.plan.logic.rules.items() if rule.text == column.item.asked_if]
        answered = [self.entries[name].state == ANSWER for name in alike if name in self.entries]
        surely, possibly = routing.surely[column.item.name], routing.possibly[column.item.name]
        return self.at(column, surely | (possibly & np.logical_or.reduce(answered)))

    def is_limited(self, column: Column) -> Mask:
        """Who gave a bracket, or a censored value."""
        limits = self.limits.get(column.item.name, np.full((1, self.grid.rows.size), np.nan))
        return self.at(column, np.asarray(~np.isnan(limits).all(0)))

    def count_breaks(self) -> Counter[tuple[str, str]]:
        """The rows whose own answers break each bound, bracket and edit."""
        texts = declared_edits(self.model.survey)
        return Counter({(text, "broken"): int(self.terms.breaks(parse_edit(text)).sum()) for text in texts})
