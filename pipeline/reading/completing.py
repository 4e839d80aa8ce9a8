"""The survey, completed by what its files declare and what their values show."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import polars as pl

from gerbil.data.plan import Change
from gerbil.discovery.census import OverBatches, ValueCounts, plain
from gerbil.discovery.reviewing import complete_survey
from gerbil.discovery.suspects import Evidence, find_suspects
from gerbil.errors import InputError
from gerbil.spec.survey import Survey, Variable

from .codebook import STAND_INS, Metadata
from .columns.codes import Codes, apply_codes, find_codes
from .columns.measures import is_labelled_identifier, level_warnings, type_from_file
from .layout import Layout
from .parquet import Part
from .parts import count_rows, nameless
from .runner import Runner


def complete(
    layout: Layout,
    items: Mapping[str, Metadata],
    census: Mapping[str, ValueCounts],
    runner: Runner,
    parts: tuple[Part, ...],
    warnings: list[str],
) -> tuple[Survey, dict[str, Codes], list[Change]]:
    """The survey with its codes, types, tick boxes and order of waves; each item's codes; and the guesses made."""
    survey, rows, changes = layout.survey, count_rows(parts), []
    if layout.schema.get(survey.wave or "") == pl.String and not survey.variable(str(survey.wave)).levels:
        warnings += _wave_warnings(str(survey.wave), list(census[str(survey.wave)].counts))
    over_batches = partial(runner.over_batches, parts)
    variables, codes = _with_codes(layout, items, census, over_batches)
    evidence = {
        name: Evidence(census[name], {*found.declared, *found.marked}, items[name].value_labels)
        for name, found in codes.items()
    }
    for name, suspects in find_suspects(evidence).items():
        codes[name] = found = codes[name].with_suspects(suspects, survey.variable(name))
        variable, tally, item = variables.get(name, Variable()), census[name], items[name]
        answers = [v for v in tally.counts if v not in evidence[name].declared and v not in found.suspected]
        if name not in survey.variables and is_labelled_identifier(item, tally, rows):
            variables[name] = replace(variable, type="ignore")
            reason = "its label is that of an identifier; declare its type to use it"
            changes.append(Change(name, "carried through, not imputed", reason))
        elif tally.complete and not variable.derived:
            warnings += level_warnings(name, answers)
            untyped = variable.type is None and variable.levels is None and variable.mass is None
            if untyped and (kind := type_from_file(item, answers)):
                variables[name] = replace(variable, type=kind)
    doubtful = {name: {*found.suspected, *found.doubts} for name, found in codes.items()}
    survey = replace(survey, variables=variables)
    survey, guesses = complete_survey(over_batches, pl.Schema(layout.schema), rows, census, doubtful, survey)
    return survey, codes, changes + guesses


def _with_codes(
    layout: Layout, items: Mapping[str, Metadata], census: Mapping[str, ValueCounts], over_batches: OverBatches
) -> tuple[dict[str, Variable], dict[str, Codes]]:
    """The variables with the codes that are declared or marked, as the table holds them; and those of the items."""
    survey = layout.survey
    variables, codes = dict(survey.variables), {}
    for name, dtype in layout.schema.items():
        variable, between = variables.get(name, Variable()), partial(_between, over_batches, name, census[name])
        if name in survey.keys:
            if tags := [tag for code, tag in items[name].special.items() if tag in STAND_INS and between(code, code)]:
                raise InputError(f"Column {name!r} holds the missing value {tags[0]}. Every row needs its id and wave.")
            continue
        # What the file marks as missing is no weight, and no value for a rule to read.
        unimputed = name == survey.weight or survey.in_design(name) or variable.type == "ignore"
        if unimputed and not (items[name].special or items[name].user_missing):
            continue
        found = find_codes(variable, survey, items[name], dtype, census[name], between)
        if (variable := apply_codes(variable, survey, found, dtype)) != Variable():
            variables[name] = variable
        if not unimputed:
            codes[name] = found
    return variables, codes


def _between(over_batches: OverBatches, name: str, tally: ValueCounts, low: Any, high: Any) -> list[Any]:
    if tally.complete or isinstance(low, str):
        return [value for value in tally.counts if low <= value <= high]
    found = over_batches(partial(_values_between, name=name, low=low, high=high), [name])
    return sorted({plain(value) for values in found for value in values})


def _values_between(frame: pl.DataFrame, name: str, low: Any, high: Any) -> list[Any]:
    column = nameless(frame)[name]
    return column.filter(column.is_between(low, high)).unique().to_list()


def _wave_warnings(name: str, waves: list[str]) -> list[str]:
    if not any(
        re.fullmatch(r"\d{1,2}[./-]\d{1,2}[./-]\d{2,4}|\d{1,2}[ -]?[A-Za-z]{3,}[ -]?\d{2,4}", each) for each in waves
    ):
        return []
    return [
        f"The waves in {name!r} are dates written as {waves[0]!r}, which do not sort by time. Write them as 2024-01-31."
    ]
