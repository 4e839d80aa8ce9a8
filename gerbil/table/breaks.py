"""Which rows of a chunk break an edit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..data.edits import FLOAT32_TOLERANCE, TOLERANCE
from ..data.entries import Entries, Mask, convert
from ..data.logic import Routing, build_logic
from ..errors import InputError
from ..spec.clauses import Comparison, Edit, Term
from ..spec.edits import parse_edit
from ..spec.expressions import first_line, parse
from ..spec.survey import Survey
from .grid import Grid

Doubles = NDArray[np.float64]


class Breaks(NamedTuple):
    """By edit. Both add over chunks."""

    checked: NDArray[np.int64]  # rows with a value in every term
    broken: NDArray[np.int64]  # rows in which the edit is false


class Terms:
    """The terms of edits, cell by cell. Null stands for whatever is not a value: a blank, a code, an absent row."""

    def __init__(self, grid: Grid, values: Mapping[str, pl.Series]) -> None:
        self.grid, self.values = grid, values
        self._numbers: dict[Term, Doubles] = {}

    @classmethod
    def read(cls, grid: Grid, names: Sequence[str], given: Mapping[str, Entries] | None = None) -> "Terms":
        """From the grid, but for the columns that are `given`. Derived items are computed."""
        logic = build_logic(grid.frame.schema, grid.survey)
        logic = logic.only(name for name in names if logic.is_derived(name))
        stored = (name for name in dict.fromkeys([*names, *logic.columns]) if not logic.is_derived(name))
        entries = {name: (given or {}).get(name) or grid.read(name) for name in stored}
        derived = Routing(logic, entries).values if logic.rules else {}
        return cls(grid, derived | {name: each.values for name, each in entries.items()})

    def series(self, term: Term) -> pl.Series:
        if term.kind == "column":
            return self.values[term.name]
        if term.kind == "previous":
            return self.values[term.name].shift(self.grid.shape[1])
        condition = parse(term.name)
        frame = pl.DataFrame({name: self.values[name] for name in condition.inputs})
        try:
            return frame.with_columns(condition.expression.alias("")).get_column("")
        except pl.exceptions.PolarsError as error:
            raise InputError(f"{term.name!r} cannot be computed: {first_line(error)}.") from None

    def numbers(self, term: Term) -> Doubles:
        """NaN for null. Dates count in days."""
        if term not in self._numbers:
            series = self.series(term)
            series = series.cast(pl.Datetime("ms")).to_physical() / 86_400_000 if series.dtype.is_temporal() else series
            numbers = series.cast(pl.Float64).to_numpy()
            self._numbers[term] = np.where(np.isfinite(numbers), numbers, np.nan)
        return self._numbers[term]

    def _ranks(self, name: str, series: pl.Series, among: pl.Series) -> Doubles:
        """The places of texts in the order of a column's levels, or else of the alphabet."""
        dtype = self.grid.frame.schema.get(name)
        stated = self.grid.survey.variable(name).levels or (dtype.categories if isinstance(dtype, pl.Enum) else ())
        order = [convert(level, pl.String()) for level in stated] + among.drop_nulls().unique().sort().to_list()
        return series.cast(pl.Enum(list(dict.fromkeys(order)))).to_physical().cast(pl.Float64).to_numpy()

    def left_side(self, comparison: Comparison) -> tuple[Doubles, Doubles | float]:
        """What the comparison sets against 0, and the rounding error to allow in it."""
        (first, weight), *_ = terms = comparison.left.terms or ((Term(""), 0.0),)
        if not weight:
            return np.full(self.grid.rows.size, float(comparison.left.constant)), 0
        sides = [self.series(term) for term, _ in terms]
        # A bracket may spell its column's values as text or as numbers, whichever the column holds.
        if comparison.level is None and len(sides) == 1 and sides[0].dtype == pl.String:
            comparison = replace(comparison, level=convert(-comparison.left.constant / weight + 0.0, pl.String()))
        elif comparison.level is not None and (sides[0].dtype.is_numeric() or sides[0].dtype == pl.Boolean):
            number = convert(comparison.level, sides[0].dtype)
            return weight * (self.numbers(first) - (np.inf if number is None else number)), 0
        if comparison.level is not None and sides[0].dtype.is_temporal():
            level = pl.Series([comparison.level]).str.to_datetime(time_unit="ms", strict=False).to_physical()
            return weight * (self.numbers(first) - level.cast(pl.Float64).to_numpy() / 86_400_000), 0
        if comparison.level is not None or sides[0].dtype == pl.String:
            other = sides[1] if comparison.level is None else pl.Series([comparison.level])
            both = pl.concat([sides[0].cast(pl.String), other.cast(pl.String)])
            ranks = self._ranks(first.name, both, both)
            return weight * (ranks[: len(sides[0])] - ranks[len(sides[0]) :]), 0
        parts = [factor * self.numbers(term) for term, factor in terms]
        tolerance = FLOAT32_TOLERANCE if any(side.dtype == pl.Float32 for side in sides) else TOLERANCE
        return np.sum(parts, 0) + comparison.left.constant, tolerance * np.abs(parts).sum(0)

    def is_false(self, comparison: Comparison) -> Mask:
        left, slack = self.left_side(comparison)
        if comparison.relation in ("<", "<="):
            return left > slack if comparison.relation == "<=" else left >= -slack
        return np.abs(left) > slack if comparison.relation == "=" else np.abs(left) <= slack

    def breaks(self, edit: Edit) -> Mask:
        broken = np.zeros(self.grid.rows.size, np.bool_)
        for clause in edit.clauses:
            broken |= np.logical_and.reduce([self.is_false(comparison) for comparison in clause])
        return broken & self.grid.present

    def count(self, edits: Sequence[Edit]) -> Breaks:
        checked = [
            np.sum(self.grid.present & np.all([self.series(term).is_not_null().to_numpy() for term in edit.terms], 0))
            for edit in edits
        ]
        return Breaks(np.array(checked, np.int64), np.array([self.breaks(edit).sum() for edit in edits], np.int64))


def count_breaks(
    frame: pl.DataFrame, survey: Survey, edits: Sequence[str], waves: Sequence[Any] | None = None
) -> Breaks:
    """In a chunk, observed or completed. `waves` are the whole table's, in order; by default, the chunk's own."""
    parsed = [parse_edit(text) for text in edits]
    names = list(dict.fromkeys(name for edit in parsed for name in edit.inputs))
    return Terms.read(Grid(frame, survey, waves or None), names).count(parsed)
