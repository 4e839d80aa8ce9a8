"""Which cells `not_at_random` moves, and whether a model can honour it."""

from collections.abc import Iterator, Mapping

import polars as pl

from ..data.entries import Mask
from ..data.plan import Change, Plan
from ..errors import InputError, nearest, refuse
from ..spec.expressions import first_line, parse
from ..spec.not_at_random import NotAtRandom, in_words
from ..spec.survey import Survey
from .model import Model
from .validation import sample_values

Shifts = Mapping[str, NotAtRandom]


def declared_shifts(survey: Survey) -> dict[str, NotAtRandom]:
    return {name: variable.not_at_random for name, variable in survey.variables.items() if variable.not_at_random}


def chosen_rows(name: str, where: str | None, table: pl.DataFrame) -> Mask:
    """A row for which the condition is null is not chosen."""
    if where is None:
        return pl.repeat(True, table.height, eager=True).to_numpy()
    condition = parse(where)
    if unknown := [column for column in condition.inputs if column not in table.columns]:
        raise InputError(
            f"The `where` of {name!r} names {unknown[0]!r}, which is not a column. "
            f"{nearest(unknown[0], table.columns)} Text goes in single quotes."
        )
    try:
        chosen = table.with_columns(condition.expression.alias(name)).get_column(name).alias("")
    except pl.exceptions.PolarsError as error:
        raise InputError(f"The `where` of {name!r} cannot be evaluated: {first_line(error)}") from None
    if chosen.dtype != pl.Boolean:
        raise InputError(f"The `where` of {name!r} is not true or false. Compare it with a value.")
    return chosen.fill_null(False).to_numpy()


def shift_problems(shifts: Shifts, plan: Plan, survey: Survey, columns: pl.Schema) -> Iterator[str]:
    """`columns` are those of a completed table."""
    items = {item.name: item for item in plan.items if item.name not in (survey.weight, survey.strata)}
    for name, assumed in shifts.items():
        if name not in items:
            yield f"{name!r} is not imputed, so it cannot be shifted. {nearest(name, items)}".strip()
        elif items[name].kind == "categorical":
            yield f"{name!r} is categorical, and a shift needs an order. Declare it ordinal, with its `levels`."
        elif any(plan.columns[index].computed for index in plan.indices[name]):
            yield f"{name!r} is computed from an edit, so it cannot be shifted. Shift the items that it follows from."
        else:
            try:
                chosen_rows(name, assumed["where"], pl.DataFrame(schema=columns))
            except InputError as error:
                yield str(error)
    if shifts and plan.settings.from_last_run == "keep":
        yield "Imputations that `from_last_run: keep` keeps cannot be shifted. Set it to start or none."


def review_shifts(model: Model, schema: pl.Schema) -> Iterator[Change]:
    """Refuses those that cannot be honoured, and states the others."""
    plan, survey = model.plan, model.survey
    if not (shifts := declared_shifts(survey)):
        return
    derived = {
        name: each.dtype for name, each in sample_values(schema, survey)[0].items() if plan.logic.is_derived(name)
    }
    refuse(shift_problems(shifts, plan, survey, pl.Schema(derived | dict(schema))))
    for name, assumed in shifts.items():
        columns = [plan.columns[index] for index in plan.indices[name]]
        if not any(column.missing and column.role == "imputed" for column in columns):
            yield Change(name, "not shifted", "the model imputes none of its cells, so `not_at_random` moves nothing")
            continue
        order = f"; higher means towards {columns[0].item.levels[-1]!r}" if columns[0].item.levels else ""
        yield Change(name, "not missing at random", f"assumed: {in_words(name, assumed)}{order}")
