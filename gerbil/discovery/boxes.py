"""Which columns are tick boxes, and which boxes belong to one question."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import groupby, pairwise
from typing import Any

import polars as pl

from ..data.entries import BLANK, codes_of, is_blank, not_ticked, read_entries, spellings, working_type
from ..data.logic import Logic, Routing, build_logic
from ..data.plan import Change
from ..errors import refuse
from ..spec.survey import Survey, Value, Variable
from ..table.validation import usable
from .census import OverBatches, ValueCounts

BLANK_SHARES = {1: 0.5, 2: 0.25, 3: 0.1}  # from which a column of one value is a box, by how many there are of them
MANY_BLANKS = 50
# DIQ175A, q5_12, race___3, owns.car, Q7[2], q7r2
OPTION = re.compile(r"(.*\d)[A-Za-z]{1,2}\d*|(.+?)[\W_]+[^\W_]+\W?|(.*\D)\d+")


def find_boxes(
    over_batches: OverBatches,
    schema: pl.Schema,
    rows: int,
    census: Mapping[str, ValueCounts],
    suspects: Mapping[str, Collection[Value]],
    survey: Survey,
) -> tuple[Survey, list[Change]]:
    """The survey with a `type` and a `question` for each box."""
    values = {
        name: _answers(name, schema[name], census[name], suspects.get(name, ()), survey)
        for name in schema
        if name not in (*survey.keys, survey.weight) and not survey.in_design(name)
    }
    declared = [name for name in values if survey.variable(name).type == "checkbox"]
    refuse(problem for name in declared for problem in _problems(name, values[name], schema[name]))
    single = [
        name for name in values if len(values[name]) == 1 and _is_open(survey.variable(name), rows - census[name].total)
    ]
    shares = {name: 1 - census[name].total / rows for name in single}
    shares |= _blank_shares_among_asked([name for name in single if shares[name]], over_batches, schema, survey)
    questions = _questions([name for name in values if name in declared or shares.get(name)], schema.names(), survey)
    clear = {*declared, *_likely_boxes(shares, len(declared))}
    found = {name: question for question, boxes in questions if clear.intersection(boxes) for name in boxes}

    variables, changes = dict(survey.variables), []
    for name, question in found.items():
        variable = survey.variable(name)
        if name in declared or values[name] != [not_ticked(schema[name])]:
            variables[name] = replace(variable, type="checkbox", question=question)
        else:  # a tick that is 0 could not be told from none
            variables[name] = Variable("ignore", missing=variable.missing, skipped=variable.skipped)
            reason = f"it holds only {values[name][0]!r} and blanks; list that under `levels` to fill them with it"
            changes.append(Change(name, "carried through, not imputed", reason))
    for question, boxes in questions:
        if guessed := [name for name in boxes if name not in declared and variables.get(name, Variable()).question]:
            together = f", in the question {question!r} of {len(boxes)} boxes" if len(boxes) > 1 else ""
            reason = f"one value or a blank, which is kept{together}; list the value under `levels` to fill blanks"
            changes += [Change(name, "taken for a tick box", reason) for name in guessed]
    survey = replace(survey, variables=variables)
    return survey, [*changes, *_tests_for_null(survey)]


def _likely_boxes(shares: Mapping[str, float], declared: int) -> Iterator[str]:
    """One or two columns with few blanks are constants with gaps, unless they are named as one question's."""
    for several, least in BLANK_SHARES.items():
        found = [name for name, share in shares.items() if share > least]
        stems = Counter(filter(None, map(_stem, found)))
        yield from (name for name in found if len(found) + declared >= several or stems[_stem(name) or ""] > 1)


def _answers(name: str, dtype: pl.DataType, tally: ValueCounts, suspects: Collection, survey: Survey) -> list[Any]:
    if (working := working_type(dtype, Variable())) is None:
        return []
    codes = spellings([code for listed in codes_of(name, survey) for code in listed], working)
    return [value for value in tally.counts if value not in codes and value not in suspects]


def _problems(name: str, answers: list[Any], dtype: pl.DataType) -> Iterator[str]:
    if len(ticks := [value for value in answers if value != not_ticked(dtype)]) > 1:
        yield (
            f"Column {name!r} is declared a checkbox, but holds both {ticks[0]!r} and {ticks[1]!r}. "
            "List codes under `missing` or `skipped`, or make it binary or categorical."
        )


def _is_open(variable: Variable, blanks: int) -> bool:
    """Whether the declaration leaves room for a box. `binary` does where it would give many the only value."""
    kept = ("missing", "skipped", "asked_if", "constant", "predictors", "exclude", "absent_waves")
    only_those = replace(variable, type=None) == Variable(**{key: getattr(variable, key) for key in kept})
    return only_those and (variable.type is None or (variable.type == "binary" and blanks >= MANY_BLANKS))


def _blank_shares_among_asked(
    names: list[str], over_batches: OverBatches, schema: pl.Schema, survey: Survey
) -> dict[str, float]:
    """A follow-up that all who were asked answered alike is mostly blank too, but is no box."""
    names = [name for name in names if survey.variable(name).asked_if]
    if not names or usable(schema, survey)[1]:  # the plan reports faulty rules
        return {}
    logic = build_logic(schema, survey).only(names)
    count = partial(_count_blanks, names=names, logic=logic, survey=survey)
    counts = sum(over_batches(count, list(logic.columns)), Counter[tuple[str, str]]())
    return {name: counts[name, "blank"] / max(counts[name, "asked"], 1) for name in names}


def _count_blanks(frame: pl.DataFrame, names: list[str], logic: Logic, survey: Survey) -> Counter[tuple[str, str]]:
    columns = {name: frame.get_column(name).alias("") for name in logic.columns}
    entries = {name: read_entries(name, column, survey) for name, column in columns.items()}
    surely, counts = Routing(logic, entries).surely, Counter[tuple[str, str]]()
    for name in names:
        counts[name, "asked"] = int(surely[name].sum())
        counts[name, "blank"] = int((surely[name] & (entries[name].state == BLANK) & is_blank(columns[name])).sum())
    return counts


def _stem(name: str) -> str | None:
    found = OPTION.fullmatch(name)
    return found and next(filter(None, found.groups()))


def _questions(names: list[str], columns: list[str], survey: Survey) -> list[tuple[str, list[str]]]:
    """Boxes belong together if they share a rule, and a stem of their names or else a run of adjacent columns."""
    stems = {name: _stem(name) for name in names}
    for first, second in pairwise(names):  # pet_dog and pet_guinea_pig
        for own, other in ((first, second), (second, first)):
            if (stem := stems[other]) and re.match(rf"{re.escape(stem)}[\W_]", stems[own] or ""):
                stems[own] = stem
    sizes = Counter(stems.values())
    shared = {name: stem for name, stem in stems.items() if stem and sizes[stem] > 1}
    firsts: dict[str, str] = {}
    for is_loose, run in groupby(columns, lambda name: name in stems and name not in shared):
        adjacent = list(run)
        firsts |= dict.fromkeys(adjacent, adjacent[0]) if is_loose else {}
    groups: dict[tuple[str, str | None], list[str]] = {}
    for name in names:
        variable = survey.variable(name)
        key = (variable.question, None) if variable.question else (shared.get(name) or firsts[name], variable.asked_if)
        groups.setdefault(key, []).append(name)
    labels = [label for label, _ in groups]
    return [(boxes[0] if rule and labels.count(label) > 1 else label, boxes) for (label, rule), boxes in groups.items()]


def _tests_for_null(survey: Survey) -> Iterator[Change]:
    boxes = [name for name, variable in survey.variables.items() if variable.type == "checkbox"]
    for name, variable in survey.variables.items():
        text = variable.asked_if or variable.derived or ""
        for box in boxes if "null" in text.lower() else ():
            if re.search(rf'(?<!\w){re.escape(box)}"?\s+(?i:is\s+(not\s+)?null)', text):
                reason = f"rules see {box!r} as 0 where it is not ticked, not as null; compare it with its tick"
                yield Change(name, "tests a tick box for null", reason, "warning")
