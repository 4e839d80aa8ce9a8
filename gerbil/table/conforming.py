"""Read a chunk as a model expects it. New respondents may come with other columns and types than the fitted ones."""

from collections.abc import Iterable, Iterator

import polars as pl

from ..data.entries import Entries, convert, working_type
from ..data.plan import Column
from ..errors import InputError, nearest, refuse
from .grid import Grid
from .model import Model

NARROW = (pl.Int8, pl.Int16, pl.Int32, pl.UInt8, pl.UInt16, pl.UInt32)


def _needed(model: Model) -> list[str]:
    return list(dict.fromkeys([*model.plan.indices, *model.plan.logic.columns]))


def check_columns(schema: pl.Schema, model: Model) -> None:
    """Refuse a table that lacks a column of the model."""
    needed = [*model.survey.keys, *_needed(model), *model.plan.logic.leaves(model.edit_inputs)]
    refuse(
        f"The data lacks the column {name!r}, which the model needs. {nearest(name, schema.keys() - needed)}".strip()
        for name in needed
        if name not in schema
    )


def _holds_all(dtype: pl.DataType, columns: list[Column]) -> bool:
    if columns[0].item.discrete:
        return all(convert(level, dtype) is not None for level in columns[0].item.levels)
    ends = min(column.support[0] for column in columns), max(column.support[-1] for column in columns)
    return dtype not in NARROW or all(convert(end, dtype) is not None for end in ends)


def _conform(name: str, column: pl.Series, model: Model) -> pl.Series | None:
    """The column in a type that holds the model's values, if its own does not."""
    fitted = getattr(pl, model.working[name])()
    working = working_type(column.dtype, model.survey.variable(name))
    if working == fitted:
        columns = [model.plan.columns[index] for index in model.plan.indices[name]]
        return None if _holds_all(column.dtype, columns) else column.cast(fitted)
    if column.dtype.is_numeric() and fitted.is_numeric():
        common = pl.Float64 if fitted.is_float() or column.dtype.is_float() else fitted
        return None if column.dtype == common else column.cast(common)
    if column.null_count() == len(column) or (column.dtype.is_float() and column.is_nan().all()):
        return pl.repeat(None, len(column), dtype=fitted, eager=True)
    if working is not None and fitted != pl.Boolean:
        cast = column.cast(working).cast(fitted, strict=False)
        if cast.null_count() == column.null_count():
            return cast
    raise InputError(f"Column {name!r} holds {column.dtype}, but the model was fitted on {fitted}. Convert it.")


def open_grid(frame: pl.DataFrame, model: Model) -> Grid:
    check_columns(frame.schema, model)
    conformed = {name: _conform(name, frame.get_column(name).alias(""), model) for name in model.plan.indices}
    if changed := [column.alias(name) for name, column in conformed.items() if column is not None]:
        frame = frame.with_columns(changed)
    series = dict.fromkeys(column.item.name for column in model.plan.columns if column.wave is not None)
    return Grid(frame, model.survey, model.waves, series)


def read_all(grid: Grid, model: Model, names: Iterable[str] | None = None) -> Iterator[tuple[str, Entries]]:
    """The entries of some columns; by default of all items and all that rules read. Constant items come filled in."""
    for name in _needed(model) if names is None else names:
        indices = model.plan.indices.get(name)
        if indices is None:
            yield name, grid.read(name, imputed=name in model.plan.logic.rules)
        else:
            entries = grid.read_item(name)
            yield name, grid.spread(entries) if len(indices) < grid.shape[0] else entries
