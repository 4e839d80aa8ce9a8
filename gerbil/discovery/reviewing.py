"""What a table's values add to its declarations, before it is profiled. Both runners take these steps."""

import json
from collections.abc import Collection, Iterator, Mapping

import polars as pl

from ..data.entries import codes_of, is_text, spellings, working_type
from ..data.plan import Change
from ..spec.survey import Survey, Value, Variable
from .boxes import find_boxes
from .census import OverBatches, ValueCounts, plain, take_census
from .suspects import Evidence, Suspect, find_suspects
from .waves import order_named_waves


def complete_survey(
    over_batches: OverBatches,
    schema: pl.Schema,
    rows: int,
    census: Mapping[str, ValueCounts],
    suspects: Mapping[str, Collection[Value]],
    survey: Survey,
) -> tuple[Survey, list[Change]]:
    """The survey with its tick boxes and the order of its waves."""
    survey, changes = find_boxes(over_batches, schema, rows, census, suspects, survey)
    if survey.wave is not None and survey.wave in schema and is_text(schema[survey.wave]):
        survey, guesses = order_named_waves(over_batches, schema, census[survey.wave], survey)
        changes += guesses
    return survey, changes


def review_table(table: pl.DataFrame, survey: Survey) -> tuple[Survey, list[Change]]:
    """For a table in memory, whose suspected codes come back as warnings."""
    if table.is_empty():
        return survey, []
    census, columns = take_census([table]), {}
    for name, dtype in table.schema.items():
        variable = survey.variable(name)
        unjudged = (
            name in (*survey.keys, survey.weight)
            or survey.in_design(name)
            or variable.type == "ignore"
            or variable.derived
        )
        if not unjudged and (working := working_type(dtype, Variable())) is not None:
            codes = spellings([code for listed in codes_of(name, survey) for code in listed], working)
            columns[name] = Evidence(census[name], [plain(code) for code in codes])
    suspects = {name: unvouched(found, survey.variable(name)) for name, found in find_suspects(columns).items()}
    warnings = [change for name, found in suspects.items() for change in _code_warnings(name, found, survey)]
    survey, changes = complete_survey(
        lambda work, _: [work(table)], table.schema, table.height, census, suspects, survey
    )
    return survey, warnings + changes


def unvouched(suspects: Mapping[Value, Suspect], variable: Variable) -> dict[Value, Suspect]:
    """Without those that the user has called answers, by naming them or by `missing: []`."""
    levels = variable.levels or ()
    answers = {*levels, *map(str, levels), variable.mass, variable.otherwise}
    return {value: each for value, each in suspects.items() if value not in answers and variable.missing != ()}


def _code_warnings(name: str, suspects: Mapping[Value, Suspect], survey: Survey) -> Iterator[Change]:
    if not suspects:
        return
    entry: dict[str, list[Value]] = {}
    for fate, declared in zip(("missing", "skipped"), codes_of(name, survey), strict=True):
        if found := [value for value, each in suspects.items() if (each.fate or "skipped") == fate]:
            entry[fate] = [*declared, *found]
    verb = "looks like a code but counts" if len(suspects) == 1 else "look like codes but count"
    doubts = "".join(f"{value!r} may be an answer, as {each.doubt}; " for value, each in suspects.items() if each.doubt)
    reason = (
        f"{doubts}codes under `missing` are imputed and those under `skipped` kept: "
        f'add {json.dumps({name: entry}, ensure_ascii=False)} to `variables`, or "missing": [] if there are none'
    )
    yield Change(name, f"{', '.join(map(repr, suspects))} {verb} as answered", reason, "warning")
