"""From the user's files to one long table."""

import shutil
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from gerbil.discovery.census import ValueCounts, take_census
from gerbil.errors import InputError
from gerbil.spec.survey import Survey

from .columns.codes import Codes, code_warnings
from .columns.naming import Names
from .completing import complete
from .documentation import merge_items, separate_codes, write_codebook
from .files import read_files
from .joining import join_module, split_modules
from .layout import Layout, arrange, long_frames
from .limits import keeping_to
from .parts import batches, count_rows, write_parts
from .source import Source, data_files
from .table import Table


@dataclass(frozen=True)
class Findings:
    """A table, and the evidence behind it from which a config can be proposed."""

    table: Table
    census: Mapping[str, ValueCounts]
    codes: Mapping[str, Codes]


def convert(source: Source, survey: Survey, folder: Path, memory: int | None = None) -> Table:
    """Read the source once, within `memory` bytes, into long Parquet parts under `folder`.

    Local Parquet that is long already is used where it lies. What an interrupted call left in `folder` is replaced.
    """
    with keeping_to(memory):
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
        if source.join and not survey.ids:
            raise InputError("input.join needs input.id (--id): the column on which the files are matched.")
        names = Names(source.wave_pattern, survey, several=bool(source.join) or len(data_files(source)) > 1)
        sheets = read_files(source, survey, names, scratch)
        for at, entry in enumerate(source.join):
            files = read_files(
                entry, survey, names, scratch / f"join-{at}", but={file for _, file in data_files(source)}
            )
            for k, module in enumerate(split_modules(files, survey)):
                sheets = join_module(sheets, module, entry, survey, scratch / f"module-{at}-{k}")
        warnings = [warning for sheet in sheets for warning in sheet.warnings]
        layout = separate_codes(arrange(sheets, source, survey, names, warnings))
        parts = _keep(layout, scratch, folder)
        if not count_rows(parts):
            raise InputError(f"{sheets[0].name} has no rows. Check input.path.")
        items = merge_items(layout, warnings)
        census = take_census(batches(parts))
        survey, codes, changes = complete(layout, items, census, parts, warnings)
        codebook = write_codebook(layout, survey, source.wave_pattern, items, census)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    table = Table(folder, parts, count_rows(parts), survey, codebook, tuple(dict.fromkeys(warnings)), tuple(changes))
    return Findings(table, census, codes)


def _keep(layout: Layout, scratch: Path, folder: Path) -> tuple[Path, ...]:
    if not layout.is_ready():
        return write_parts(long_frames(layout), folder, "part")
    parts = [part for sheet in layout.sheets for part in sheet.parts]
    return tuple(
        part.replace(folder / f"part-{at:06}.parquet") if part.is_relative_to(scratch) else part
        for at, part in enumerate(parts)
    )
