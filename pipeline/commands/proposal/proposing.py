"""Read a file, and gather what its config should say."""

import re
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from gerbil.discovery.suspects import fate_of_words
from gerbil.errors import InputError
from gerbil.spec.expressions import named
from gerbil.spec.survey import Settings, Survey, Value, Variable
from gerbil.table import chunking
from gerbil.table.model import Model
from gerbil.table.planning.inference import MAX_ORDINAL_LEVELS
from gerbil.table.planning.planner import make_model
from gerbil.table.profiling.profile import profile_chunk

from ...reading import Source, Table, parse_source
from ...reading.columns.codes import Codes
from ...reading.columns.text_column import StrayText
from ...reading.conversion import Findings, examine
from ...reading.parts import batches
from .rules import find_rules, with_skip_codes
from .structure import guess_keys, guess_pattern, guess_weight
from .writing import Entry, Proposal, write_config

SAMPLE_CELLS = 6_000_000
SAMPLE_ROWS = 100_000


def propose_config(path: str | Path, id: str | None = None, wave: str | None = None, **reading: Any) -> str:
    """A config that runs as it stands. `reading` takes other SOURCE_KEYS, such as `encoding`.

    Codes and the counts of rules come from every row, and types from a sample of whole respondents.
    """
    source = parse_source({"path": path, **reading}, Path.cwd())
    with tempfile.TemporaryDirectory(prefix="gerbil-init-") as scratch:
        findings, given = _read(source, Survey(id=id, wave=wave), Path(scratch))
        pattern = None
        if not findings.table.codebook.waves:
            id, wave = guess_keys(findings.table.scan(), findings.table.rows, id, wave)
            if wave and not id:
                raise InputError(f"No column identifies respondents within a wave of {wave!r}. Name one with --id.")
            pattern = None if wave else guess_pattern(findings.table.scan().collect_schema().names())
            if pattern and pattern.sure:
                source = replace(source, wave_pattern=pattern.text)
            if source.wave_pattern or (id, wave) != (given.id, given.wave):
                findings, given = _read(source, Survey(id=id, wave=wave), Path(scratch))
        entries, sampled = _entries(findings, given)
        weight = guess_weight(findings.table.scan().collect_schema())
    doubtful = pattern.text if pattern and not pattern.sure else None
    table = findings.table
    return write_config(Proposal(source, id, wave, weight, doubtful, table.rows, sampled, entries, table.warnings))


def _read(source: Source, survey: Survey, folder: Path) -> tuple[Findings, Survey]:
    """Declare the text that stands among numbers, until the file can be read."""
    while True:
        try:
            return examine(source, survey, folder), survey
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


def _entries(findings: Findings, given: Survey) -> tuple[list[Entry], int]:
    table = findings.table
    sample = _sample(table)
    codes = with_skip_codes(sample, table, _with_codes(table.survey, findings.codes), findings.codes)
    survey = _with_codes(table.survey, codes)
    chunking.cut(table.scan(), survey)
    rows = pl.int_range(sample.height, eager=True).alias(chunking.ROW)
    model = make_model(profile_chunk(sample.hstack([rows]), survey), survey, Settings())
    discovered = find_rules(table, survey)
    rules = {rule.item: rule for rule in discovered if rule.kind != "edit"}
    entries = []
    for name in (name for name in sample.columns if name not in (survey.id, survey.wave)):
        found, tally = codes.get(name, Codes({}, {}, {})), findings.census[name]
        every = {*found.declared, *found.marked, *found.suspected}
        answers = [value for value in tally.counts if value not in every]
        kind, reason = _type(name, model, given, len(answers), sample.height == table.rows)
        constant = kind != "ignore" and _is_constant(name, model, table, every, sample.height == table.rows)
        item = table.codebook.long_items[name]
        entries.append(Entry(name, kind, reason, constant, item, found, tally, rules.get(name)))
    return entries, sample.height


def _sample(table: Table) -> pl.DataFrame:
    """Rows spread evenly over the file; in a panel, all rows of some respondents."""
    share = min(SAMPLE_ROWS, SAMPLE_CELLS // len(table.codebook.long_items)) / table.rows
    random = np.random.default_rng(0)

    def chosen(frame: pl.DataFrame) -> np.ndarray:
        if table.survey.wave:
            return frame.get_column(str(table.survey.id)).to_physical().hash().to_numpy() / 2**64 < share
        return random.random(frame.height) < share

    return pl.concat(frame if share >= 1 else frame.filter(chosen(frame)) for frame in batches(table.parts))


def _with_codes(survey: Survey, codes: Mapping[str, Codes]) -> Survey:
    variables = dict(survey.variables)
    for name, found in codes.items():
        missing, skipped = found.of("missing", suspected=True), found.of("skipped", suspected=True)
        variables[name] = replace(variables.get(name, Variable()), missing=missing, skipped=skipped)
    return replace(survey, variables=variables)


def _type(name: str, model: Model, given: Survey, answers: int, whole: bool) -> tuple[str | None, str]:
    """The type and its reason. None where a sample's verdict may not hold for the whole file."""
    declared = given.variables.get(name, Variable())
    if declared.type == "ignore":
        strays = ", ".join(repr(word) for word in (declared.missing or ())[:3])
        return (
            "ignore",
            f"CHECK: {strays} among numbers; to impute it, list that under `missing` or make it categorical",
        )
    kind = model.types.get(name, "ignore")
    reasons = [each.reason for each in model.changes if each.item == name and each.kind == "type"]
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
    pairs = table.scan().select(id=named(str(table.survey.id)), value=named(name))
    if codes:
        pairs = pairs.filter(
            ~value.is_in(pl.Series(list(codes), strict=False).cast(pairs.collect_schema()["value"]).implode())
        )
    changing = pairs.group_by("id").agg(changes=value.min() != value.max()).select(pl.col("changes").any())
    return not changing.collect(engine="streaming").item()
