"""From the user's files to one long table."""

import re
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import polars as pl
import pyarrow as pa

from gerbil.discovery.census import ValueCounts, plain, take_census
from gerbil.errors import InputError
from gerbil.spec.survey import Survey, Variable

from ..store.addresses import slashed
from .codebook import STAND_INS, Metadata
from .columns.codes import Codes, apply_codes, code_warnings, find_codes
from .columns.measures import level_warnings, type_from_file
from .columns.naming import Names
from .documentation import merge_items, separate_codes, write_codebook
from .formats.containers import unpack, unreadable
from .formats.text import read_text
from .layout import Layout, arrange, long_frames
from .parts import FileTable, batches, column_batches, count_rows, schema_of, write_parts
from .source import Source, Wave, catalog_of, data_files, fetch, file_name, parse_wave
from .table import Table


@dataclass(frozen=True)
class Findings:
    """A table, and the evidence behind it from which a config can be proposed."""

    table: Table
    census: Mapping[str, ValueCounts]
    codes: Mapping[str, Codes]


def convert(source: Source, survey: Survey, folder: Path) -> Table:
    """Read the source once, in bounded memory, into long Parquet parts under `folder`.

    Local Parquet that is long already is used where it lies. What an interrupted call left in `folder` is replaced.
    """
    findings = examine(source, survey, folder)
    table = findings.table
    return replace(table, warnings=(*table.warnings, *code_warnings(findings.codes, table.codebook.long_items)))


def examine(source: Source, survey: Survey, folder: Path) -> Findings:
    """As `convert`, but undeclared codes are returned as data, not as warnings."""
    folder = folder.absolute()
    scratch = folder / "unfinished"
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir(parents=True)
    try:
        files = data_files(source)
        names = Names(source.wave_pattern, survey, several=len(files) > 1)
        sheets = [_read(file, wave, source, survey, names, scratch / str(at)) for at, (wave, file) in enumerate(files)]
        warnings = [warning for sheet in sheets for warning in sheet.warnings]
        layout = separate_codes(arrange(sheets, source, survey, names, warnings))
        parts = _keep(layout, scratch, folder)
        if not count_rows(parts):
            raise InputError(f"{sheets[0].name} has no rows. Check input.path.")
        items = merge_items(layout, warnings)
        census = take_census(batches(parts))
        survey, codes = _complete(layout, items, census, parts, warnings)
        codebook = write_codebook(layout, survey, source.wave_pattern, items, census)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return Findings(
        Table(folder, parts, count_rows(parts), survey, codebook, tuple(dict.fromkeys(warnings))), census, codes
    )


def _read(file: str, wave: Wave | None, source: Source, survey: Survey, names: Names, folder: Path) -> FileTable:
    name = file_name(file)
    path, format = unpack(fetch(file, folder), name, folder)
    if format == "parquet":
        sheet = _read_parquet(path, file, source, folder)
    elif format in ("text", "xlsx"):
        long_names = lambda headings: [long for long, _ in names.place(headings, wave, name)]  # noqa: E731
        sheet = read_text(path, name, format, source, survey, long_names, folder)
    else:
        from .formats.statistical import read_statistical  # its libraries are slow to load

        catalog = catalog_of(file, source) or catalog_of(str(path), source)
        sheet = read_statistical(
            path, name, format, source.encoding, fetch(catalog, folder) if catalog else None, folder
        )
    return replace(sheet, wave=wave)


def _read_parquet(path: Path, file: str, source: Source, folder: Path) -> FileTable:
    """Folders named as in `year=2020/` hold the value of a column that their files leave out."""
    try:
        schema = schema_of(path)
    except (pl.exceptions.PolarsError, pa.ArrowException) as error:
        raise unreadable(file_name(file), error) from error
    root = re.split(r"[*?\[]", slashed(source.path))[0].rpartition("/")[0] if isinstance(source.path, str) else file
    below = slashed(file).removeprefix(slashed(root))
    keys = {key: unquote(value) for key, value in re.findall(r"/([^/=]+)=([^/]*)(?=/)", below)}
    columns = [
        pl.lit(None if value == "__HIVE_DEFAULT_PARTITION__" else _partition_value(value)).alias(key)
        for key, value in keys.items()
        if key not in schema
    ]
    parts = (
        write_parts((part.with_columns(columns) for part in batches([path])), folder, "typed") if columns else (path,)
    )
    return FileTable(file_name(file), "parquet", parts)


def _partition_value(text: str) -> Wave:
    return parse_wave(text) if str(parse_wave(text)) == text else text


def _keep(layout: Layout, scratch: Path, folder: Path) -> tuple[Path, ...]:
    if not layout.is_ready():
        return write_parts(long_frames(layout), folder, "part")
    parts = [part for sheet in layout.sheets for part in sheet.parts]
    return tuple(
        part.replace(folder / f"part-{at:06}.parquet") if part.is_relative_to(scratch) else part
        for at, part in enumerate(parts)
    )


def _complete(
    layout: Layout,
    items: Mapping[str, Metadata],
    census: Mapping[str, ValueCounts],
    parts: tuple[Path, ...],
    warnings: list[str],
) -> tuple[Survey, dict[str, Codes]]:
    """The survey with the codes and types that the files declare."""
    survey = layout.survey
    variables, codes = dict(survey.variables), {}
    for name, dtype in layout.schema.items():
        variable, tally = variables.get(name, Variable()), census[name]
        if name == survey.wave and dtype == pl.String:
            warnings += _wave_warnings(name, list(tally.counts))
        between = partial(_between, parts, name, tally)
        if name in (survey.id, survey.wave):
            if tags := [tag for code, tag in items[name].special.items() if tag in STAND_INS and between(code, code)]:
                raise InputError(f"Column {name!r} holds the missing value {tags[0]}. Every row needs its id and wave.")
            continue
        unimputed = name == survey.weight or survey.in_design(name) or variable.type == "ignore"
        if unimputed and not (items[name].special or items[name].user_missing):
            continue
        found = find_codes(variable, survey, items[name], dtype, tally, between)
        variable = apply_codes(variable, survey, found, dtype)
        if unimputed:  # what the file marks as missing is no weight, and no value for a rule to read
            variables[name] = variable
            continue
        answers = [
            v for v in tally.counts if not any(v in each for each in (found.declared, found.marked, found.suspected))
        ]
        if tally.complete and not variable.derived:
            warnings += level_warnings(name, answers)
            if variable.type is None and variable.levels is None and variable.mass is None:
                variable = replace(variable, type=type_from_file(items[name], answers))
        if variable != Variable():
            variables[name] = variable
        codes[name] = found
    return replace(survey, variables=variables), codes


def _between(parts: tuple[Path, ...], name: str, tally: ValueCounts, low: Any, high: Any) -> list[Any]:
    if tally.complete or isinstance(low, str):
        return [value for value in tally.counts if low <= value <= high]
    columns = column_batches(parts, name)
    return sorted({plain(value) for each in columns for value in each.filter(each.is_between(low, high)).unique()})


def _wave_warnings(name: str, waves: list[str]) -> list[str]:
    if not any(
        re.fullmatch(r"\d{1,2}[./-]\d{1,2}[./-]\d{2,4}|\d{1,2}[ -]?[A-Za-z]{3,}[ -]?\d{2,4}", each) for each in waves
    ):
        return []
    return [
        f"The waves in {name!r} are dates written as {waves[0]!r}, which do not sort by time. Write them as 2024-01-31."
    ]
