"""Columns as an analysis sees them. A code for "skipped" or "missing" never enters as a number."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from ..data.entries import OTHERWISE, SKIP, holds, overlay, read_entries
from ..spec.survey import Variable
from .source import Imputations

Columns = dict[str, pl.Series]


class Answers(NamedTuple):
    values: pl.Series  # with nulls in place of codes
    skipped: pl.Series


def answer_types(source: Imputations) -> dict[str, pl.DataType]:
    """The type in which each column reaches a formula: numbers that a text code made into text are numbers again."""
    empty = pl.DataFrame(schema=source.schema)
    return {column.name: _answers(source, column.name, column, None).values.dtype for column in empty}


def read_answers(source: Imputations, k: int, names: Iterable[str]) -> Iterator[dict[str, Answers]]:
    """Some columns of imputation k, a batch of rows at a time."""
    names = list(names)
    needed = {*names, *source.model.plan.logic.leaves(names), *filter(None, [source.model.survey.wave])}
    for data, flags in zip(source.values(k, needed), source.flags(k, needed), strict=True):
        yield {name: _read(source, name, data.to_dict(), flags.to_dict()) for name in names}


def _read(source: Imputations, name: str, data: Columns, flags: Columns) -> Answers:
    """A derived item counts as skipped where it is blank because something that it is computed from was."""
    values, skipped = _answers(source, name, data[name], flags.get(name))
    model = source.model
    absent = model.survey.variable(name).absent_waves
    if absent and not any(column.wave is None for column in model.plan.columns if column.item.name == name):
        # A wide file has no such column, so whatever the long rows hold there was never asked.
        unasked = data[str(model.survey.wave)].alias("").cast(pl.String).is_in(absent)
        values, skipped = overlay(values, unasked.to_numpy(), pl.Series([None])), skipped | unasked
    for part in set(model.plan.logic.leaves([name])) - {name}:
        skipped |= values.is_null() & _answers(source, part, data[part], flags.get(part)).skipped
    return Answers(values, skipped)


def _answers(source: Imputations, name: str, values: pl.Series, flags: pl.Series | None) -> Answers:
    survey, values = source.model.survey, values.alias("")
    if name in survey.keys:
        return Answers(values, pl.repeat(False, len(values), eager=True))
    if survey.variables.get(name, Variable()).derived:  # a computed -8 is a number, whatever the file's codes are
        survey = replace(survey, missing=(), skipped=())
    entries = read_entries(name, values, survey)
    skipped = entries.state == SKIP
    if flags is not None:
        # `otherwise` is the user's own answer for those who were not asked, such as 0 hours of work.
        skipped |= (flags.alias("") == "skipped").fill_null(False).to_numpy() & (entries.state != OTHERWISE)
    absent = skipped | holds(entries.values, source.special_values(name))
    return Answers(overlay(entries.values, absent, pl.Series([None])), pl.Series(skipped))
