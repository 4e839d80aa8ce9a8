"""Tick boxes. A blank means "not ticked", unless the whole question went unanswered: then its boxes are imputed."""

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from ..data.entries import ANSWER, BLANK, SKIP, Entries, Mask, is_blank, not_ticked, overlay, read_entries, working_type
from ..data.logic import Logic, Routing, build_logic
from ..spec.survey import Survey
from .chunking import ROW

if TYPE_CHECKING:
    from .grid import Grid


def boxes_of(name: str, survey: Survey) -> list[str]:
    """The boxes of the question to which this one belongs."""
    question = survey.variable(name).question
    return [name] if question is None else [box for box, each in survey.variables.items() if each.question == question]


def _marks(columns: Iterable[tuple[str, pl.Series]], survey: Survey) -> tuple[Mask, Mask, Mask]:
    """Where some box of a question is filled in, where one holds a missing code, and where one holds a skip code."""
    found = []
    for name, column in columns:
        state, written = read_entries(name, column, survey).state, ~is_blank(column)
        found.append([written & (state == each) for each in (ANSWER, BLANK, SKIP)])
    ticked, refused, skipped = np.logical_or.reduce(found)
    return ticked, refused, skipped


def responded(frame: pl.DataFrame, name: str, survey: Survey) -> Mask:
    """The rows that show that this box's question was asked: one of its boxes is ticked or holds a missing code."""
    ticked, refused, _ = _marks(((box, frame.get_column(box).alias("")) for box in boxes_of(name, survey)), survey)
    return ticked | refused


class Questions:
    """The tick-box questions of a grid."""

    def __init__(self, grid: "Grid") -> None:
        self._grid, self._survey = grid, grid.survey
        self._marks: dict[tuple[str, ...], tuple[Mask, Mask, Mask]] = {}
        self._asked: dict[str, Mask] = {}

    def with_gaps(self, name: str, entries: Entries) -> Entries:
        """A box's entries, in which a blank is a gap or a skip wherever it cannot be read as "not ticked"."""
        grid = self._grid
        boxes = tuple(box for box in boxes_of(name, self._survey) if box in grid.frame.schema)
        if boxes not in self._marks:
            self._marks[boxes] = _marks(((box, grid.column(box)) for box in boxes), self._survey)
        ticked, refused, skipped = self._marks[boxes]
        blank = is_blank(grid.column(name))
        unknown = blank & ~ticked & (refused | skipped | self._missed_waves | ~self._surely_asked(name))
        if self._survey.variable(name).constant:  # a tick at one wave holds at all
            unknown |= blank & np.tile(((entries.state == ANSWER) & ~blank).reshape(grid.shape).any(0), grid.shape[0])
        state = np.where(unknown, np.where(skipped & ~refused, SKIP, BLANK), entries.state).astype(np.int8)
        return Entries(overlay(entries.values, unknown, pl.Series([None])), state)

    @cached_property
    def _logic(self) -> Logic:
        return build_logic(self._grid.frame.schema, self._survey)

    def _surely_asked(self, name: str) -> Mask:
        grid, rule = self._grid, self._survey.variable(name).asked_if
        if rule is None:
            return np.ones(grid.rows.size, np.bool_)
        if rule not in self._asked:
            logic, gates = self._logic.only([name]), {}
            for gate in (gate for gate in logic.columns if gate != name):
                variable = self._survey.variable(gate)
                entries = grid.read(gate, imputed=variable.type != "ignore")
                gates[gate] = grid.spread(entries) if variable.constant else entries
            self._asked[rule] = Routing(logic, gates).surely[name]
        return self._asked[rule]

    @cached_property
    def _missed_waves(self) -> Mask:
        """Cells without a row, and rows that only pad a panel, as those of a wide file do.

        Such a row lacks every item that comes and goes between a respondent's waves, and those are most of the items
        that change at all. Constants and what an archive fills in, such as age, thus do not count as an interview.
        """
        grid, survey = self._grid, self._survey
        absent = grid.rows < 0
        if survey.wave is None:
            return absent.ravel()
        lacking, gapped, complete = ~absent, 0, 0
        for name in (name for name in grid.frame.columns if name not in (*survey.keys, survey.weight)):
            variable = survey.variable(name)
            if variable.type in ("checkbox", "ignore") or working_type(grid.frame.schema[name], variable) is None:
                continue
            entries = grid.read(name)
            blank, answered = ((entries.state == each).reshape(grid.shape) & ~absent for each in (BLANK, ANSWER))
            if (blank.any(0) & answered.any(0)).any():
                lacking, gapped = lacking & ~answered, gapped + 1
            elif name != ROW and answered.any() and grid.conflicts(entries):
                complete += 1
        return (absent | (lacking & (gapped > complete))).ravel()


def blank_where_not_ticked(completed: pl.Series, imputed: Mask, dtype: pl.DataType) -> pl.Series:
    """An imputed "not ticked" is written as the input writes it. `dtype` is the input's."""
    if not imputed.any():
        return completed.cast(dtype) if dtype == pl.Enum else completed
    unticked = imputed & completed.eq_missing(not_ticked(completed.dtype)).to_numpy()
    written = overlay(completed, unticked, pl.Series([None]))
    return written.cast(dtype) if dtype == pl.Enum else written
