"""Check bounds and edits against a table's column names and types."""

from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from ..data.entries import working_type
from ..errors import nearest
from ..spec.bounds import bound_edits
from ..spec.clauses import Comparison
from ..spec.edits import parse_edit
from ..spec.expressions import first_line, parse
from ..spec.survey import Survey


def _type_of(text: str, schema: pl.Schema) -> pl.DataType | str:
    """The type that some SQL gives, or what is wrong with it."""
    condition = parse(text)
    types = pl.Schema({name: schema[name] for name in condition.inputs})
    try:
        dtype = pl.DataFrame(schema=types).clear(1).with_columns(condition.expression.alias("")).schema[""]
    except pl.exceptions.PolarsError as error:
        return f"cannot be computed: {first_line(error)}."
    separable = condition.expression.meta.is_row_separable(schema=types)
    return dtype if separable else "looks beyond one row. Add it to the data as a column."


def _comparison_problems(comparison: Comparison, schema: pl.Schema) -> Iterator[str]:
    terms, texts = comparison.left.terms, []
    for term, _ in terms:
        if any(schema[name] == pl.Null for name in term.inputs):  # derived, or without any answer
            return
        dtype = _type_of(term.name, schema) if term.kind == "computed" else schema[term.name]
        if isinstance(dtype, str):
            yield f"has {term.name!r}, which {dtype}"
        elif dtype == pl.String:
            texts.append(term.name)
        elif not (dtype.is_numeric() or dtype in (pl.Boolean, pl.Date, pl.Datetime)):
            yield f"compares {term.name!r}, which holds {dtype}. Convert it to numbers, text or dates."
        elif comparison.level is not None and not dtype.is_temporal():
            yield f"compares {term.name!r}, which holds {dtype}, with the text {comparison.level!r}. Drop the quotes."
    pair = len(texts) == len(terms) == 2 and not comparison.left.constant and sorted(dict(terms).values()) == [-1, 1]
    if texts and comparison.level is None and not pair:
        yield f"takes {texts[0]!r} as a number, but it holds text. Put its levels in single quotes."


def _unknown(names: tuple[str, ...], schema: pl.Schema) -> list[str]:
    return [
        f"names {name!r}, which is not a column. {nearest(name, schema)} Text goes in single quotes."
        for name in names
        if name not in schema
    ]


def _edit_problems(text: str, schema: pl.Schema, survey: Survey) -> list[str]:
    edit = parse_edit(text)
    problems = _unknown(edit.inputs, schema) or [
        problem for clause in edit.clauses for each in clause for problem in _comparison_problems(each, schema)
    ]
    if survey.wave is None and any(term.kind == "previous" for term in edit.terms):
        problems.append("has `previous`, which needs a panel; name the `id` and `wave` columns.")
    return [f"The edit {text!r} {problem}" for problem in problems]


def _bound_problems(name: str, schema: pl.Schema, survey: Survey) -> Iterator[str]:
    variable = survey.variables[name]
    if name in (*survey.keys, survey.weight) or survey.in_design(name):
        yield "is the id, the wave or part of the design, and is never imputed; remove its bounds and its `values`."
    elif schema[name] != pl.Null and not schema[name].is_numeric() and (variable.bracket or variable.needs_numbers):
        yield f"holds {schema[name]}, but a bracket, censoring and `values` need numbers. Declare it continuous."
    if variable.bracket:
        yield from (f"has a `bracket` that {each}" for each in _unknown((variable.bracket["column"],), schema))
    if variable.censored_if:
        inputs = parse(variable.censored_if).inputs
        stored = pl.Schema({k: dtype for k, dtype in schema.items() if not survey.variable(k).derived})
        if unknown := _unknown(inputs, stored):
            yield f"has a `censored_if` that {unknown[0]}"
        elif (found := _type_of(variable.censored_if, stored)) not in (pl.Boolean, pl.Null):
            yield f"has a `censored_if` that {found if isinstance(found, str) else 'is not true or false.'}"


def sound_edits(schema: pl.Schema, survey: Survey) -> tuple[Survey, list[str]]:
    """The survey without its faulty bounds and edits, and their problems."""
    bounded = [name for name, each in survey.variables.items() if each.is_bounded or each.values == "any"]
    if not bounded and not survey.edits:
        return survey, []
    working = {name: working_type(dtype, survey.variable(name)) or dtype for name, dtype in schema.items()}
    types = pl.Schema(working | {name: pl.Null() for name, each in survey.variables.items() if each.derived})
    faults = {text: _edit_problems(text, types, survey) for text in survey.edits}
    problems, variables = [problem for found in faults.values() for problem in found], dict(survey.variables)
    for name in (name for name in bounded if name in schema):
        found = [f"Variable {name!r} {problem}" for problem in _bound_problems(name, types, survey)]
        found += [each for text in bound_edits(name, variables[name]) for each in _edit_problems(text, types, survey)]
        if found:
            problems += found
            variables[name] = replace(variables[name], min=None, max=None, bracket=None, censored_if=None, values=None)
    return replace(survey, variables=variables, edits=tuple(text for text in faults if not faults[text])), problems
