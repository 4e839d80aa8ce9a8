"""What a row says of a value that it does not hold: a bracket, a top code, or a bound."""

import numpy as np
import polars as pl

from ..data.entries import ANSWER, holds
from ..errors import InputError
from ..spec.clauses import Comparison
from ..spec.edits import parse_sum
from .breaks import Doubles, Terms
from .grid import Grid


def reported_limits(grid: Grid, name: str) -> tuple[Doubles, Doubles]:
    """By cell, the lowest and highest value that its bracket or its censoring allows; NaN for no limit."""
    variable = grid.survey.variable(name)
    lowest, highest = np.full((2, grid.rows.size), np.nan)
    if variable.bracket:
        band = grid.read(variable.bracket["column"])
        unlisted = band.state == ANSWER
        for level, low, high in variable.bracket["ranges"]:
            inside = holds(band.values, [level])
            lowest[inside], highest[inside] = np.array([low, high], float)
            unlisted &= ~inside
        if unlisted.any():
            raise InputError(
                f"Column {variable.bracket['column']!r} holds {band.values[int(unlisted.argmax())]!r}, which the "
                f"`bracket` of {name!r} does not list. Give it a range, or list it under that column's `missing`."
            )
    if variable.censored_if:
        recorded = grid.read(name)
        censored = grid.censored(name, recorded)
        lowest[censored] = np.fmax(lowest[censored], recorded.values.filter(censored).cast(pl.Float64).to_numpy())
    return lowest, highest


def declared_limits(grid: Grid, name: str, terms: Terms) -> tuple[Doubles, Doubles]:
    """By cell, an item's `min` and `max`, where the answers give them; NaN elsewhere."""

    def computed(bound: float | str | None) -> Doubles:
        if isinstance(bound, str):
            return terms.left_side(Comparison(parse_sum(bound), "<="))[0]
        return np.full(grid.rows.size, np.nan if bound is None else bound, float)

    variable = grid.survey.variable(name)
    return computed(variable.min), computed(variable.max)
