"""Read a file, and gather what its config should say."""

import re
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from gerbil.discovery.scales import order_by_numbers
from gerbil.discovery.words import fate_of_words
from gerbil.errors import InputError
from gerbil.spec.expressions import named
from gerbil.spec.parsing import parse_survey
from gerbil.spec.survey import Settings, Survey, Value, Variable
from gerbil.table import chunking
from gerbil.table.boxes import boxes_of
from gerbil.table.identifiers import respondent_key
from gerbil.table.model import Discovered, Model
from gerbil.table.planning.inference import MAX_ORDINAL_LEVELS
from gerbil.table.planning.planner import make_model
from gerbil.table.profiling.profile import profile_chunk

from ...reading import Source, Table, parse_source
from ...reading.columns.codes import Codes
from ...reading.columns.text_column import StrayText
from ...reading.conversion import Findings, examine
from ...reading.parts import batches
from ...reading.runner import Runner
from .orders import reconsider_orders
from .rules import find_rules, with_skip_codes
from .structure import guess_keys, guess_pattern, guess_weight
from .writing import Entry, Proposal, write_config

SAMPLE_CELLS = 6_000_000
SAMPLE_ROWS = 100_000


def propose_config(
    path: str | Path, id: str | Sequence[str] | None = None, wave: str | None = None, **keys: Any
) -> str:
    """A config that runs as it stands. `keys` takes `weight`, `cluster`, `strata`, and SOURCE_KEYS such as `join`.

    Codes and the counts of rules come from every row, and types from a sample of whole respondents.
    """
    design = {key: keys.pop(key, None) for key in ("weight", "cluster", "strata")}
    source = parse_source({"path": path, **keys}, Path.cwd())
    survey = parse_survey({"id": id, "wave": wave, **design}, None, "--")
    with tempfile.TemporaryDirectory(prefix="gerbil-init-") as scratch:
        if source.join and not (survey.ids and survey.wave):  # the keys are needed first
            survey = _with_keys(_read(replace(source, join=()), Survey(survey.id), Path(scratch))[0].table, survey)
        findings, given = _read(source, survey, Path(scratch))
        pattern = None
        if not findings.table.codebook.waves:
            survey = _with_keys(findings.table, survey)
            pattern = None if survey.wave else guess_pattern(findings.table.scan().collect_schema().names())
            if pattern and pattern.sure:
                source = replace(source, wave_pattern=pattern.text)
            if source.wave_pattern or survey.keys != given.keys:
                findings, given = _read(source, survey, Path(scratch))
        entries, edits, sampled = _entries(findings, given)
        weight = None if survey.weight else guess_weight(findings.table.scan().collect_schema())
    doubtful = pattern.text if pattern and not pattern.sure else None
    table = findings.table
    waves = table.survey.variable(survey.wave).levels if survey.wave else None
    return write_config(
        Proposal(source, survey, waves, weight, doubtful, table.rows, sampled, entries, table.warnings, edits)
    )


def _with_keys(table: Table, survey: Survey) -> Survey:
    ids, wave = guess_keys(table.scan(), table.rows, survey.ids, survey.wave)
    if wave and not ids:
        raise InputError(f"No column identifies respondents within a wave of {wave!r}. Name one with --id.")
    return replace(survey, id=ids if len(ids) > 1 else next(iter(ids), None), wave=wave)


def _read(source: Source, survey: Survey, folder: Path) -> tuple[Findings, Survey]:
    """Declare the text that stands among numbers, until the file can be read."""
    while True:
        try:
            return examine(source, survey, Runner.here(folder)), survey
        except StrayText as error:
            variables = {
                name: _declare(words, survey.variables.get(name, Variable())) for name, words in error.values.items()
            }
            survey = replace(survey, variables={**survey.variables, **variables})


def _declare(words: list[str], variable: Variable) -> Variable:
    fates = {word: fate_of_words(word) or (re.fullmatch(r"[-?*#–—.]+", word) and "missing") for word in words}  # noqa: RUF001
    if not all(fates.values()) or set(words) & {*(variable.missing or ()), *(variable.skipped or ())}:
        return Variable(type="ignore", missing=tuple(word for word in words if not fates[word]))
    missing = (*(variable.missing or ()), *(word for word in fates if fates[word] == "missing"))
    skipped = (*(variable.skipped or ()), *(word for word in fates if fates[word] == "skipped"))
    return Variable(missing=missing or None, skipped=skipped or None)


def _entries(findings: Findings, given: Survey) -> tuple[list[Entry], list[Discovered], int]:
    table = findings.table
    sample = _sample(table)
    codes = with_skip_codes(sample, table, _with_codes(table.survey, findings.codes, asked=True), findings.codes)
    survey = _with_codes(table.survey, codes)
    chunking.cut(table.scan(), survey)
    rows = pl.int_range(sample.height, eager=True).alias(chunking.ROW)
    model = make_model(profile_chunk(sample.hstack([rows]), survey), survey, Settings())
    orders = reconsider_orders(sample, model, table.codebook.long_items)
    discovered = find_rules(table, _with_codes(table.survey, codes, asked=True))
    rules = {rule.item: rule for rule in discovered if rule.kind != "edit"}
    entries = []
    for name in (
        name for name in sample.columns if name not in (*survey.keys, survey.weight) and not survey.in_design(name)
    ):
        found, tally = codes.get(name, Codes({}, {}, {})), findings.census[name]
        every = {*found.declared, *found.marked, *found.suspected}
        answers = [value for value in tally.counts if value not in every]
        kind, reason = orders.get(name) or _type(name, model, given, table, len(answers), sample.height == table.rows)
        levels = order_by_numbers(answers) if kind == "categorical" and tally.complete else None
        if levels:
            kind, reason = "ordinal", "its levels are amounts; if they have no order, make it categorical"
        question = survey.variable(name).question if len(boxes_of(name, survey)) > 1 else None
        constant = kind != "ignore" and _is_constant(name, model, table, every, sample.height == table.rows)
        item = table.codebook.long_items[name]
        entries.append(Entry(name, kind, reason, constant, item, found, tally, rules.get(name), question, levels))
    return entries, [rule for rule in discovered if rule.kind == "edit"], sample.height


def _sample(table: Table) -> pl.DataFrame:
    """Rows spread evenly over the file; in a panel, all rows of some respondents."""
    share = min(SAMPLE_ROWS, SAMPLE_CELLS // len(table.codebook.long_items)) / table.rows
    random = np.random.default_rng(0)

    def chosen(frame: pl.DataFrame) -> np.ndarray:
        if table.survey.wave:
            return (
                frame.select(respondent_key(table.survey)).to_series().to_physical().hash().to_numpy() / 2**64 < share
            )
        return random.random(frame.height) < share

    return pl.concat(frame if share >= 1 else frame.filter(chosen(frame)) for frame in batches(table.parts))


def _with_codes(survey: Survey, codes: Mapping[str, Codes], asked: bool = False) -> Survey:
    """With `asked`, a code in doubt counts as missing, so that it shows that its question was asked."""
    variables = dict(survey.variables)
    for name, found in codes.items():
        if asked:
            found = replace(
                found, suspected={**found.suspected, **dict.fromkeys(found.doubts.keys() & found.suspected, "missing")}
            )
        missing, skipped = found.of("missing", suspected=True), found.of("skipped", suspected=True)
        variables[name] = replace(variables.get(name, Variable()), missing=missing, skipped=skipped)
    return replace(survey, variables=variables)


def _type(name: str, model: Model, given: Survey, table: Table, answers: int, whole: bool) -> tuple[str | None, str]:
    """The type and its reason. None where a sample's verdict may not hold for the whole file."""
    declared = given.variables.get(name, Variable())
    if declared.type == "ignore":
        strays = ", ".join(repr(word) for word in (declared.missing or ())[:3])
        return (
            "ignore",
            f"CHECK: {strays} among numbers; to impute it, list that under `missing` or make it categorical",
        )
    kind = model.types.get(name, "ignore")
    if kind == "checkbox":
        return kind, "one value, or a blank for not ticked; to fill blanks, make it binary with its `levels`"
    reasons = [each.reason for each in model.changes if each.item == name and each.kind == "type"]
    reasons += [each.reason for each in table.changes if each.item == name]
    reason = model.carried.get(name) or next(
        iter(reasons), "" if kind == "ignore" else "by the file's labels or measure"
    )
    if not whole and model.survey.variables.get(name, Variable()).type is None:
        fits = {"binary": answers <= 2, "ordinal": answers <= MAX_ORDINAL_LEVELS, "categorical": answers <= 100}
        if not fits.get(kind, answers > MAX_ORDINAL_LEVELS or not answers):
            return None, "its type is left to the run, which sees every row"
    return kind, reason or "it has no heading"


def _is_constant(name: str, model: Model, table: Table, codes: set[Value], whole: bool) -> bool:
    inferred = any(each.item == name and each.kind == "constant" for each in model.changes)
    if not inferred or whole:
        return inferred
    value = pl.col("value")
    pairs = table.scan().select(id=respondent_key(table.survey), value=named(name))
    if codes:
        pairs = pairs.filter(
            ~value.is_in(pl.Series(list(codes), strict=False).cast(pairs.collect_schema()["value"]).implode())
        )
    changing = pairs.group_by("id").agg(changes=value.min() != value.max()).select(pl.col("changes").any())
    return not changing.collect(engine="streaming").item()
