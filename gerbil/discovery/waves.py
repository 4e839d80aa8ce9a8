"""The order of waves that have names, such as "baseline" and "3 months"."""

import json
import re
from dataclasses import replace
from functools import partial
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import polars as pl

from ..data.entries import convert, natural_order
from ..data.plan import Change
from ..spec.expressions import named
from ..spec.survey import Survey
from ..table.chunking import MAX_WAVES
from ..table.identifiers import respondent_key
from ..table.validation import key_problems
from .census import OverBatches, ValueCounts

DAYS = {"d": 1, "w": 7, "m": 30.4, "y": 365}
SPAN = re.compile(r"(?i)(?<![a-z])(days?|weeks?|wks?|months?|mos?|years?|yrs?)(?![a-z])")
START = re.compile(r"(?i)base.*|pre.*|screen.*")


def order_named_waves(
    over_batches: OverBatches, schema: pl.Schema, tally: ValueCounts, survey: Survey
) -> tuple[Survey, list[Change]]:
    """The survey with `levels` for a wave column of text, unless it has them or its names are plainly numbered."""
    name, waves = str(survey.wave), natural_order(tally.counts) if schema[str(survey.wave)] != pl.Enum else []
    if survey.variable(name).levels or not 1 < len(waves) <= MAX_WAVES or _are_numbered(waves):
        return survey, []
    if any(key_problems(schema, survey)):
        return survey, []
    # Rows that were merely sorted by name say nothing of time.
    in_file = _order_of_rows(over_batches, survey, waves)
    if in_file and in_file not in (sorted(waves), waves):
        order, source = in_file, "the order of the rows"
    else:
        order, source = sorted(waves, key=_elapsed), "their names"
    reason = f"from {source}; to confirm or change it, give {name!r} `levels: {json.dumps(order, ensure_ascii=False)}`"
    variables = {**survey.variables, name: replace(survey.variable(name), levels=tuple(order))}
    return replace(survey, variables=variables), [Change(name, "the order of the waves is a guess", reason, "warning")]


def _are_numbered(waves: list[str]) -> bool:
    """Numbers, one wording around one number ("w1", "w2"), or a year and then its parts ("2020-03", "2020Q1")."""
    if all(convert(wave, pl.Float64()) is not None for wave in waves):
        return True
    one_wording = len({re.sub(r"\d+", "0", wave).casefold() for wave in waves}) == 1
    return one_wording and all(re.fullmatch(r"\D*(\d+\D*|\d{4}\D.*)", wave) for wave in waves)


def _order_of_rows(over_batches: OverBatches, survey: Survey, waves: list[str]) -> list[str] | None:
    """The one order in which all respondents' rows come, or in which the waves are stacked."""
    steps: set[tuple[str, str, bool]] = set()
    last: list[pl.DataFrame] = []
    for own, ends in over_batches(partial(_changes_and_ends, survey=survey), list(survey.keys)):
        if ends.height:
            steps |= own | _changes_of_wave(pl.concat([*last, ends.head(1)]))
            last = [ends.tail(1)]
    within, anywhere = {step[:2] for step in steps if step[2]}, {step[:2] for step in steps}
    for pairs in (within, anywhere):
        earlier = {wave: [before for before, after in pairs if after == wave] for wave in waves}
        try:
            order = list(TopologicalSorter(earlier).static_order())
        except CycleError:
            continue
        if len(order) == len(waves) and pairs.issuperset(pairwise(order)):
            return order
    return None


def _changes_of_wave(keys: pl.DataFrame) -> set[tuple[str, str, bool]]:
    """From one row to the next: the waves, and whether the respondent is the same."""
    steps = keys.select(before=pl.col("wave").shift(), after="wave", same=pl.col("id") == pl.col("id").shift())
    return set(steps.filter(pl.col("before") != pl.col("after")).unique().iter_rows())


def _changes_and_ends(frame: pl.DataFrame, survey: Survey) -> tuple[set[tuple[str, str, bool]], pl.DataFrame]:
    keys = frame.select(respondent_key(survey), named(str(survey.wave)).cast(pl.String).alias("wave")).drop_nulls()
    return _changes_of_wave(keys), keys[[0, -1]] if keys.height else keys


def _elapsed(wave: str) -> float:
    """Days since the start, as far as a name tells. The others keep their order, at the end."""
    number, unit = re.search(r"\d+(\.\d+)?", wave), SPAN.search(wave)
    if number and unit:
        return float(number[0]) * DAYS[unit[0][0].lower()]
    return -1 if START.fullmatch(wave) else float("inf")
