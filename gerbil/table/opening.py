"""Read a chunk as a model expects it. New respondents may come with other columns and types than the fitted ones."""

from collections.abc import Iterator

import polars as pl

from ..errors import InputError, nearest, refuse
from .entries import Entries, working_type
from .model import Model
from .sheet import Sheet


def _needed(model: Model) -> list[str]:
    return list(dict.fromkeys([*model.plan.places, *model.plan.logic.columns]))


def check_columns(schema: pl.Schema, model: Model) -> None:
    """Refuse a table that lacks a column of the model."""
    needed = [name for name in (model.survey.id, model.survey.wave) if name is not None] + _needed(model)
    spare = [name for name in schema if name not in needed]
    refuse(
        f"The data lacks the column {name!r}, which the model needs. {nearest(name, spare)}".strip()
        for name in needed
        if name not in schema
    )


def _conform(name: str, column: pl.Series, model: Model) -> pl.Series | None:
    """The column in a type that holds the model's values, if its own does not."""
    fitted = getattr(pl, model.working[name])()
    working = working_type(column.dtype, model.survey.variable(name))
    if working == fitted or (working == pl.Float64 and fitted.is_integer()):
        return None
    try:
        if working is not None and working.is_float() and fitted.is_integer():
            return column.cast(pl.Float64)
        return column.cast(fitted)
    except pl.exceptions.PolarsError:
        raise InputError(f"Column {name!r} holds {column.dtype}, but the model was fitted on {fitted}.") from None


def open_sheet(frame: pl.DataFrame, model: Model) -> Sheet:
    check_columns(frame.schema, model)
    conformed = {name: _conform(name, frame.get_column(name).alias(""), model) for name in model.plan.places}
    if changed := [column.alias(name) for name, column in conformed.items() if column is not None]:
        frame = frame.with_columns(changed)
    series = dict.fromkeys(column.item.name for column in model.plan.columns if column.wave is not None)
    return Sheet(frame, model.survey, model.waves, series)


def read_all(sheet: Sheet, model: Model) -> Iterator[tuple[str, Entries]]:
    """The entries of every item, and of every other column that a rule reads. Constant items come filled in."""
    for name in _needed(model):
        places = model.plan.places.get(name)
        if places is None:
            yield name, sheet.read(name, imputed=name in model.plan.logic.rules)
        else:
            entries = sheet.read_item(name)
            yield name, sheet.spread(entries) if len(places) < sheet.shape[0] else entries
