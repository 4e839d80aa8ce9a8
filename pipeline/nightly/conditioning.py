"""Impute some respondents from a chain's parameters, given the imputed values that they were released with.

A released value is pinned: it is written into the input, where the rules and the method take it for an answer. One
that tonight's answers or rules make impossible is freed, and so is all that was asked because of it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from gerbil.data.cells import RESTRICTED, Cells, Codes, is_wanted
from gerbil.data.entries import ANSWER, Mask, overlay, read_entries
from gerbil.spec.bounds import declared_edits
from gerbil.spec.clauses import Edit
from gerbil.spec.edits import parse_edit
from gerbil.table.breaks import Terms
from gerbil.table.decoding import decode
from gerbil.table.encoding import encode
from gerbil.table.grid import Grid

from .matching import Released
from .rows import NO_CODE, Rows, imputable, splice

Draw = Callable[[Cells, int], Codes]  # the second argument counts the attempts, each of which needs new randomness
Completion = tuple[pl.DataFrame, pl.DataFrame]  # values and flags


@dataclass
class Pins:
    """By item, for each of the rows."""

    values: dict[str, pl.Series]
    held: dict[str, Mask]
    intact: Mask  # released rows of respondents who have had no pin freed

    def only(self, chosen: Mask) -> "Pins":
        values = {name: values.filter(chosen) for name, values in self.values.items()}
        return Pins(values, {name: held[chosen] for name, held in self.held.items()}, self.intact[chosen])

    def free(self, rows: Rows, cells: dict[str, Mask]) -> None:
        plan = rows.model.plan
        constant = {name for name in self.held if len(plan.indices[name]) < rows.grid.shape[0]}
        cells = {name: rows.of_respondents(each) if name in constant else each for name, each in cells.items()}
        self.intact = self.intact & ~rows.of_respondents(np.logical_or.reduce([self.intact & False, *cells.values()]))
        for name, held in self.held.items():
            for cause in cells.keys() & {name, *plan.columns[plan.indices[name][0]].item.gates}:
                held &= ~(rows.of_respondents(cells[cause]) if name in constant else cells[cause])

    def over(self, name: str, column: pl.Series) -> pl.Series:
        held = self.held.get(name)
        return column if held is None else overlay(column, held, self.values[name].filter(held))


def impute_given(rows: Rows, cells: Cells, before: Released | None, draw: Draw, k: int) -> tuple[Completion, int]:
    """Imputation k of the rows, whose codes are `cells`; and the number of released imputed values that moved."""
    if before is None or not len(before.positions):
        return decode(rows.frame, rows.model, cells, draw(cells, 0), k), 0
    offered = _offered(rows, before)
    completed, flags = _complete(rows, _possible(rows, cells, offered), draw, k, 0)
    now = {name: completed.get_column(name).alias("") for name in offered.held}
    differ = (now[name].ne_missing(values.cast(now[name].dtype)).to_numpy() for name, values in offered.values.items())
    return (completed, flags), sum(int((a & b).sum()) for a, b in zip(differ, offered.held.values(), strict=True))


def _offered(rows: Rows, before: Released) -> Pins:
    """The released imputed values, as far as tonight's columns can hold them."""
    source = pl.Series(values=[None], dtype=pl.Int64).new_from_index(0, len(rows))
    source = source.scatter(before.positions, np.arange(len(before.positions)))
    pins = Pins({}, {}, source.is_not_null().to_numpy())
    for name in (name for name in imputable(rows.model) if name in before.values.columns):
        given = before.values.get_column(name).alias("").gather(source)
        pins.values[name] = given.cast(rows.grid.frame.schema[name], strict=False)
        fits = pins.values[name].cast(given.dtype, strict=False).eq_missing(given)
        imputed = before.flags.get_column(name).alias("").gather(source).eq_missing("imputed")
        pins.held[name] = (fits & imputed).to_numpy(writable=True)
    return pins


def _possible(rows: Rows, cells: Cells, offered: Pins) -> Pins:
    """Those that tonight's answers leave open, and admit. A cell that they decide gets its value in decoding."""
    plan, marks = rows.model.plan, cells.codes.copy()
    if len(cells.joint):  # the others' marks are only those of a starting point
        marks[:, cells.joint] = np.where(cells.own_marks != 0, cells.own_marks, marks[:, cells.joint])
    pins, impossible = Pins(offered.values, {}, offered.intact), {}
    for name, held in offered.held.items():
        mark, code = marks[rows.indices(name), rows.respondent], rows.codes(name, offered.values[name])
        admitted = code != NO_CODE
        # A number may lie between tonight's codes, so only its exact value can show that it breaks an edit.
        if plan.columns[plan.indices[name][0]].item.discrete or name in plan.logic.inputs:
            restricted = admitted & (mark <= RESTRICTED)
            admitted[restricted] = cells.admissible[RESTRICTED - mark[restricted], code[restricted]]
        pins.held[name] = held & is_wanted(mark)
        impossible[name] = pins.held[name] & ~admitted
    pins.free(rows, impossible)
    return pins


def _complete(rows: Rows, pins: Pins, draw: Draw, k: int, attempt: int) -> Completion:
    """Draw; then, for respondents who break an edit, free some pins and draw again."""
    completed, flags = _draw_around(rows, pins, draw, k, attempt)
    blamed = _blamed(rows, pins, completed)
    if not blamed:
        return completed, flags
    again = rows.of_clusters(np.logical_or.reduce(list(blamed.values())))
    pins.free(rows, blamed)
    redrawn = _complete(rows.only(again), pins.only(again), draw, k, attempt + 1)
    return splice(completed, again, redrawn[0]), splice(flags, again, redrawn[1])


def _draw_around(rows: Rows, pins: Pins, draw: Draw, k: int, attempt: int) -> Completion:
    """An added row that holds a pin goes in as if it were the input's. Decoding adds the others again, in order."""
    given = np.logical_or.reduce([np.arange(len(rows)) < len(rows.frame), *pins.held.values()])
    frame = pl.DataFrame({name: _as_answers(rows, pins, name) for name in rows.frame.columns}).filter(given)
    cells, back = encode(frame, rows.model), np.argsort(np.r_[np.flatnonzero(given), np.flatnonzero(~given)])
    completed, flags = (table[back] for table in decode(frame, rows.model, cells, draw(cells, attempt), k))
    marks = {column.name: column.alias("") for column in flags}
    marks |= {name: overlay(marks[name], held, pl.Series(["imputed"])) for name, held in pins.held.items()}
    return pl.DataFrame({each.name: pins.over(each.name, each.alias("")) for each in completed}), pl.DataFrame(marks)


def _as_answers(rows: Rows, pins: Pins, name: str) -> pl.Series:
    """A censored answer stays as recorded. Its imputed value would be taken for a higher limit."""
    column = rows.column(name)
    pinned = pins.over(name, column)
    if not rows.model.survey.variable(name).censored_if:
        return pinned
    recorded = read_entries(name, column, rows.model.survey).state == ANSWER
    return overlay(pinned, recorded, column.filter(recorded))


def _blamed(rows: Rows, pins: Pins, completed: pl.DataFrame) -> dict[str, Mask]:
    """The pins that an edit reads where it is broken. Of one that spans waves, only the latest, which may be enough."""
    model, blamed = rows.model, dict[str, Mask]()
    edits = [parse_edit(text) for text in declared_edits(model.survey)]
    learnt = {rule.text for rule in model.discovered}
    for edit, now, anyway in zip(edits, _breaks(rows, completed, edits), _breaks(rows, rows.frame, edits), strict=True):
        names = [name for name in model.plan.logic.leaves(edit.inputs) if name in pins.held]
        # A rule that is only learnt tonight is no reason to change what was released.
        broken = rows.by_wave(now & ~anyway & ~(pins.intact & (edit.text in learnt)))
        if not names or not broken.any():
            continue
        pinned = rows.by_wave(np.logical_or.reduce([pins.held[name] for name in names]))
        if any(term.kind == "previous" for term in edit.terms):
            pinned &= np.logical_or.accumulate(broken[::-1])[::-1]
            broken = pinned & (pinned[::-1].cumsum(0)[::-1] == 1)
        for name in names:
            if (cells := pins.held[name] & broken[rows.wave, rows.respondent]).any():
                blamed[name] = blamed.get(name, cells) | cells
    return blamed


def _breaks(rows: Rows, table: pl.DataFrame, edits: list[Edit]) -> list[Mask]:
    if not edits:
        return []
    grid = Grid(table, rows.model.survey, rows.model.waves or None)
    terms = Terms.read(grid, list(dict.fromkeys(name for edit in edits for name in edit.inputs)))
    cells = np.arange(grid.rows.size).reshape(grid.shape)
    last_present = np.maximum.accumulate(np.where(grid.present.reshape(grid.shape), cells, cells[0])).ravel()
    bridged = Terms(grid, {name: values.gather(last_present) for name, values in terms.values.items()})
    return [(bridged if _is_monotone(edit) else terms).breaks(edit)[grid.output_cells()] for edit in edits]


def _is_monotone(edit: Edit) -> bool:
    """Such as x >= previous(x), which must hold across a missed wave too."""
    (first, *others), terms = [each for clause in edit.clauses for each in clause], edit.terms
    one_series = len(terms) == 2 and terms[0].name == terms[1].name and not others
    balanced = not first.left.constant and not sum(weight for _, weight in first.left.terms)
    return one_series and balanced and first.relation != "<>"
