"""Between an item's answers and its codes."""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..cells import Codes
from ..errors import InputError, nearest
from ..plan import Column, Item, Plan
from .entries import BLANK, Entries, convert


def _levels(item: Item, dtype: pl.DataType) -> pl.Series:
    return pl.Series([convert(level, dtype) for level in item.levels], dtype=dtype)


def _numbers(column: Column) -> NDArray[Any]:
    return column.support if column.exact is None else column.exact


def palette(column: Column, dtype: pl.DataType) -> pl.Series:
    """The value of each code."""
    return _levels(column.item, dtype) if column.item.discrete else pl.Series(_numbers(column)).cast(dtype)


def _level_codes(item: Item, answers: pl.Series) -> NDArray[Any]:
    levels = _levels(item, answers.dtype)
    if answers.dtype == pl.String:
        codes = answers.cast(pl.Enum(levels), strict=False).to_physical().cast(pl.Int16).fill_null(-1).to_numpy()
    else:
        known, given = levels.to_numpy(), answers.to_numpy()
        order = np.argsort(known)
        codes = order[known[order].searchsorted(given).clip(max=len(known) - 1)]
        codes[known[codes] != given] = -1
    if len(unseen := np.flatnonzero(codes < 0)):
        value = answers[int(unseen[0])]
        hint = f" {nearest(value, item.levels)}" if isinstance(value, str) else ""
        raise InputError(
            f"Column {item.name!r} holds {value!r}, a level that the model never saw.{hint} "
            "Recode it, blank it, or fit the model again with these rows."
        )
    return codes


def to_codes(column: Column, answers: pl.Series) -> NDArray[Any]:
    """A number that is not in the support gets the code of the nearest one, though never that of the mass."""
    if column.item.discrete:
        return _level_codes(column.item, answers)
    support, given = column.support, answers.to_numpy().astype(np.float64)
    middles = support[:-1] / 2 + support[1:] / 2
    edges = np.where(middles < support[1:], middles, support[:-1])  # neighbouring floats have no middle
    if (mass := column.mass_code) is not None:
        edges[mass : mass + 1] = support[mass]
        edges[max(mass - 1, 0) : mass] = np.nextafter(support[mass], -np.inf)
    return edges.searchsorted(given)


def otherwise_codes(plan: Plan, places: list[int]) -> NDArray[np.intp]:
    """In each column of a follow-up, the code of its `otherwise` value as an imputable answer, or -1."""
    codes = np.full(len(places), -1)
    for k, column in enumerate(plan.columns[place] for place in places):
        item, rule = column.item, plan.logic.rules.get(column.item.name)
        varies = item.absorbing is None and (column.wave is not None or plan.columns[-1].wave is None)
        if rule and rule.otherwise is not None and column.role == "imputed" and varies:
            values = list(item.levels) or column.support.tolist()
            codes[k] = values.index(rule.otherwise) if rule.otherwise in values else -1
    return codes


def by_wave(codes: NDArray[Any], waves: int) -> NDArray[Any]:
    """An item's codes with a row for every wave, which a constant item lacks."""
    return np.broadcast_to(codes, (waves, codes.shape[1]))


def fill_blanks(plan: Plan, places: list[int], entries: Entries, codes: Codes) -> Entries:
    """Give blanks without a value that of their code, if they have one. `codes` is [place, respondent]."""
    columns = [plan.columns[place] for place in places]
    cells = by_wave(codes, len(entries.state) // max(codes.shape[1], 1))
    empty = (entries.state == BLANK) & (cells >= 0).ravel() & entries.values.is_null().to_numpy()
    if not empty.any():
        return entries
    if columns[0].item.discrete:
        return entries.filled(empty, palette(columns[0], entries.values.dtype).gather(cells.ravel()[empty]))
    starts = np.cumsum([0, *(len(column.support) for column in columns[:-1])])
    values = pl.concat([palette(column, entries.values.dtype) for column in columns])
    return entries.filled(empty, values.gather((cells + starts[:, None]).ravel()[empty]))
