"""Between an item's answers and its codes."""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..errors import InputError, nearest
from .cells import Codes
from .entries import BLANK, Entries, convert
from .plan import Column, Item, Plan


def _levels(item: Item, dtype: pl.DataType) -> pl.Series:
    return pl.Series([convert(level, dtype) for level in item.levels], dtype=dtype)


def _numbers(column: Column) -> NDArray[Any]:
    return column.support if column.exact is None else column.exact


def palette(column: Column, dtype: pl.DataType) -> pl.Series:
    """The value of each code."""
    return _levels(column.item, dtype) if column.item.discrete else pl.Series(_numbers(column)).cast(dtype)


def palettes(plan: Plan, indices: list[int], dtype: pl.DataType) -> tuple[pl.Series, NDArray[np.int32]]:
    """The values of an item's codes at all its waves, and where those of each wave start, as [column, 1]."""
    columns = [plan.columns[index] for index in indices]
    if columns[0].item.discrete:
        return palette(columns[0], dtype), np.zeros((1, 1), np.int32)
    starts = np.cumsum([0, *(len(column.support) for column in columns[:-1])], dtype=np.int32)
    return pl.concat([palette(column, dtype) for column in columns]), starts[:, None]


def _count_below(edges: NDArray[Any], values: NDArray[Any]) -> NDArray[np.intp]:
    """`edges.searchsorted(values)`, but for all values at once and without branches, which halves the time."""
    steps = len(edges).bit_length()
    padded = np.pad(edges, (0, (1 << steps) - len(edges)), "edge") if steps else edges
    count = np.zeros(len(values), np.intp)
    for step in reversed(range(steps)):
        count += (padded[(1 << step) - 1 :].take(count) < values) << step
    return np.minimum(count, len(edges))


def _level_codes(item: Item, answers: pl.Series) -> NDArray[Any]:
    levels = _levels(item, answers.dtype)
    if answers.dtype == pl.String:
        codes = answers.cast(pl.Enum(levels), strict=False).to_physical().cast(pl.Int16).fill_null(-1).to_numpy()
    else:
        known, given = levels.to_numpy(), answers.to_numpy()
        order = np.argsort(known)
        codes = order.take(_count_below(known[order][:-1], given))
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
    return _count_below(edges, given)


def otherwise_codes(plan: Plan, indices: list[int]) -> NDArray[np.intp]:
    """In each column of a follow-up, the code of its `otherwise` value as an imputable answer, or -1."""
    codes = np.full(len(indices), -1)
    for k, column in enumerate(plan.columns[index] for index in indices):
        item, rule = column.item, plan.logic.rules.get(column.item.name)
        varies = item.absorbing is None and (column.wave is not None or plan.columns[-1].wave is None)
        if rule and rule.otherwise is not None and column.role == "imputed" and varies:
            values = list(item.levels) or column.support.tolist()
            codes[k] = values.index(rule.otherwise) if rule.otherwise in values else -1
    return codes


def by_wave(codes: NDArray[Any], waves: int) -> NDArray[Any]:
    """An item's codes with a row for every wave, which a constant item lacks."""
    return np.broadcast_to(codes, (waves, codes.shape[1]))


def fill_blanks(plan: Plan, indices: list[int], entries: Entries, codes: Codes) -> Entries:
    """Give blanks without a value that of their code, if they have one. `codes` is [column, respondent]."""
    cells = by_wave(codes, len(entries.state) // max(codes.shape[1], 1))
    empty = (entries.state == BLANK) & (cells >= 0).ravel() & entries.values.is_null().to_numpy()
    if not empty.any():
        return entries
    values, starts = palettes(plan, indices, entries.values.dtype)
    return entries.filled(empty, values.gather((cells + starts).ravel().compress(empty)))


def count_decimals(values: NDArray[np.float64]) -> int | None:
    """The decimals to which all these values are rounded, even if they were stored as Float32; None past six."""
    for decimals in range(7):
        rounded = values.round(decimals)
        if (
            (rounded == values) | (rounded.astype(np.float32) == values) & (np.abs(values) < 10 ** (6 - decimals))
        ).all():
            return decimals
    return None


def fill_values(
    column: Column, entries: Entries, shape: tuple[int, ...], respondents: NDArray[np.intp], values: NDArray[np.float64]
) -> Entries:
    """Give these respondents' blanks numbers that need not be in the support; or text, by its position.

    `shape` is (waves, respondents). A constant item's value goes to every wave.
    """
    waves = np.arange(shape[0]) if column.wave is None else np.array([column.wave])
    cells, values = (waves[:, None] * shape[1] + respondents).ravel(), np.tile(values, len(waves))
    order = np.argsort(cells)
    order = order[entries.state[cells[order]] == BLANK]
    where, dtype = np.zeros(len(entries.state), np.bool_), entries.values.dtype
    where[cells[order]] = True
    given = pl.Series(values[order])
    return entries.filled(where, palette(column, dtype).gather(given.cast(pl.Int64)) if dtype == pl.String else given)
