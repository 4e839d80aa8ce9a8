"""Check the declarations against a table's column names and types."""

from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from ..data.entries import convert, read_entries, working_type
from ..data.logic import build_logic
from ..errors import InputError, nearest, refuse
from ..spec.expressions import parse
from ..spec.survey import Survey, Variable
from .design import design_problems
from .edit_checks import sound_edits


def key_problems(schema: pl.Schema, survey: Survey) -> Iterator[str]:
    """What keeps a table from being cut into respondents."""
    for role, name in (*(("id", name) for name in survey.ids), ("wave", survey.wave)):
        if name is not None and name not in schema:
            yield f"The {role} column {name!r} is not in the data. {nearest(name, schema)}"
        elif name is not None and (schema[name].is_nested() or schema[name] == pl.Object):
            yield f"The {role} column {name!r} holds {schema[name]}; it needs numbers, text or dates."
    if survey.wave is not None and survey.id is None:
        yield f"A panel needs an `id` column beside its wave column {survey.wave!r}."
    if survey.wave in survey.ids:
        yield f"Column {survey.wave!r} cannot be both the id and the wave."


def mixes_units(text: str, schema: pl.Schema, survey: Survey) -> bool:
    """Whether an expression sets an imputed date or time, which is held in days, beside one in another unit."""
    times = [name for name in parse(text).inputs if name in schema and schema[name].is_temporal()]
    kept = [name for name in times if survey.variable(name).type != "continuous"]
    return len(kept) < len(times) and ("TIMESTAMP" in text.upper() or any(schema[name] != pl.Date for name in kept))


def _variable_problems(name: str, schema: pl.Schema, survey: Survey) -> Iterator[str]:
    variable = survey.variables[name]
    known = [*schema, *(other for other, each in survey.variables.items() if each.derived)]
    if name not in known:
        yield f"is not a column of the data. {nearest(name, schema)}"
        return
    text = variable.derived or variable.asked_if
    mentions = {
        "derived" if variable.derived else "asked_if": parse(text).inputs if text else (),
        "predictors": variable.predictors or (),
        "exclude": variable.exclude,
    }
    for key, others in mentions.items():
        for other in (other for other in others if other not in known):
            quotes = " Text goes in single quotes." if key in ("derived", "asked_if") else ""
            yield f"names {other!r} in `{key}`, which is not a column. {nearest(other, known)}{quotes}"
    if text and mixes_units(text, schema, survey):
        yield "compares an imputed date, which rules see in days, with a TIMESTAMP. Use a DATE, or impute both."
    if name in (*survey.keys, survey.weight) and (text or variable.absorbing is not None):
        yield "is the id, wave or weight, which is never changed; remove its `asked_if`, `derived` or `absorbing`."
    if variable.per and variable.per not in survey.cluster:
        yield f"is `per` {variable.per!r}, which is not a declared cluster. Name that column under `cluster`."
    elif variable.per and (name in (*survey.keys, survey.weight) or survey.in_design(name)):
        yield "is the id, wave or weight, or belongs to the design, and is never changed; remove its `per`."
    if survey.in_design(name):
        if text or variable.absorbing is not None:
            yield "belongs to the design, which is never changed; remove its `asked_if`, `derived` or `absorbing`."
        return
    if variable.absorbing is not None and survey.wave is None:
        yield "is `absorbing`, which needs a panel; name the `id` and `wave` columns."
    if variable.derived or variable.type == "ignore" or name in survey.keys or schema[name] == pl.Null:
        return
    dtype = working_type(schema[name], variable)
    if dtype is None:
        if variable.type or variable.levels or variable.otherwise is not None or variable.absorbing is not None:
            remedy = "Declare it continuous" if schema[name].is_temporal() else "Convert it to numbers or text"
            yield f"holds {schema[name]}, which cannot be imputed as declared. {remedy}, or declare it ignore."
        return
    if dtype == pl.Boolean and (variable.type in ("continuous", "semicontinuous") or variable.mass is not None):
        yield "holds true and false, so it can only be binary."
    declared = [("otherwise", variable.otherwise), ("absorbing", variable.absorbing)]
    for key, value in [*declared, *(("levels", level) for level in variable.levels or ())]:
        if value is not None and convert(value, dtype if key == "levels" else schema[name]) is None:
            yield f"has {value!r} under `{key}`, which {schema[name]} cannot hold. Change it, or the column's type."
        elif value is not None and convert(value, dtype) is None:
            yield f"has {value!r} under `{key}`, which is not a number."


def sample_values(schema: pl.Schema, survey: Survey) -> tuple[dict[str, pl.Series], dict[str, str]]:
    """Follow the rules on a table without rows: the types of their columns, and the rules that fail."""
    logic = build_logic(schema, survey)
    values = {name: read_entries(name, pl.Series(dtype=schema[name]), survey).values for name in logic.columns}
    values = {name: series.extend_constant(None, 1) for name, series in values.items()}
    failures = {}
    for name, rule in logic.rules.items():
        if not all(part in values for part in rule.condition.inputs):
            continue
        try:
            result = logic.evaluate(name, rule.condition, values)
        except InputError as error:
            failures[name] = str(error)
            continue
        types = pl.Schema({part: values[part].dtype for part in rule.condition.inputs})
        if not rule.condition.expression.meta.is_row_separable(schema=types):
            failures[name] = f"Variable {name!r}: {rule.text!r} looks beyond one row. Add it to the data as a column."
        elif rule.derived:
            values[name] = result
        elif result.dtype not in (pl.Boolean, pl.Null):
            failures[name] = f"Variable {name!r}: {rule.text!r} is not true or false. Compare it with a value."
    return values, failures


def usable(schema: pl.Schema, survey: Survey) -> tuple[Survey, list[str]]:
    """The survey without its faulty declarations, so that the rest can still be checked, and their problems."""
    problems = [*key_problems(schema, survey), *design_problems(schema, survey)]
    if survey.weight is not None:
        weight = survey.weight
        dtype = schema.get(weight)
        if dtype is None:
            problems.append(f"The weight column {weight!r} is not in the data. {nearest(weight, schema)}")
        elif weight in survey.keys or not dtype.is_numeric():
            problems.append(f"The weight column {weight!r} must be a column of numbers, apart from the id and wave.")
    if survey.add_absent_waves and survey.wave is None:
        problems.append("`add_absent_waves` needs a panel; name the `id` and `wave` columns.")
    if both := [code for code in survey.missing if code in survey.skipped]:
        problems.append(f"The code {both[0]!r} is listed under both `missing` and `skipped`; keep it under one.")
    survey, faulty_edits = sound_edits(schema, survey)
    problems += faulty_edits
    variables = dict(survey.variables)
    for name, variable in survey.variables.items():
        if found := [f"Variable {name!r} {problem}" for problem in _variable_problems(name, schema, survey)]:
            problems += found
            variables[name] = Variable(missing=variable.missing, skipped=variable.skipped)
    try:
        # A derived item that was dropped above still has to be found by the rules that read it.
        complete = pl.Schema(dict.fromkeys(variables, pl.Null()) | dict(schema))
        failures = sample_values(complete, replace(survey, variables=variables))[1]
    except InputError as error:
        failures = {"": str(error)}
    problems += failures.values()
    if problems:
        variables = {name: replace(each, asked_if=None, derived=None) for name, each in variables.items()}
    return replace(survey, variables=variables), problems


def check_survey(schema: pl.Schema, survey: Survey) -> None:
    """Refuse what can be refused before any row is read."""
    refuse(usable(schema, survey)[1])
