"""From the user's files to one long table. Its tasks go to a runner, and no result depends on how they are cut."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from gerbil.data.entries import is_text
from gerbil.discovery.census import Census, ValueCounts, add_census, first_texts, take_census
from gerbil.errors import InputError
from gerbil.spec.survey import Survey

from .columns.codes import Codes, code_warnings
from .columns.naming import Names
from .completing import complete
from .documentation import merge_items, separate_codes, write_codebook
from .files import read_files
from .joining import join_module, split_modules
from .layout import Layout, arrange, long_frames, long_spans
from .limits import keeping_to
from .parquet import Part
from .parts import FileTable, Span, batches, column_batches, count_rows, divide, write_parts
from .runner import Runner, Scratch
from .source import Source, data_files
from .table import Table


@dataclass(frozen=True)
class Findings:
    """A table, and the evidence behind it from which a config can be proposed."""

    table: Table
    census: Mapping[str, ValueCounts]
    codes: Mapping[str, Codes]

    def warning_of_codes(self) -> Table:
        """The table, with its undeclared codes among the warnings."""
        warnings = code_warnings(self.codes, self.table.codebook.long_items)
        return replace(self.table, warnings=(*self.table.warnings, *warnings))


def convert(source: Source, survey: Survey, folder: Path, memory: int | None = None) -> Table:
    """Read the source in this process, within `memory` bytes, into long Parquet parts under `folder`."""
    with keeping_to(memory):
        return examine(source, survey, Runner.here(folder)).warning_of_codes()


def examine(source: Source, survey: Survey, runner: Runner) -> Findings:
    """Parquet that is long already is used where it lies."""
    if source.join and not survey.ids:
        raise InputError("input.join needs input.id (--id): the column on which the files are matched.")
    own = [file for _, file in data_files(source)]
    several = bool(source.join) or len(own) > 1
    sheets = read_files(runner, source, survey, several)
    for entry in source.join:
        for module in split_modules(read_files(runner, entry, survey, several, but=set(own)), survey):
            sheets = runner.once(_join, runner.scratch, sheets, module, entry, survey)
    layout, warnings = runner.once(_arrange, sheets, source, survey, several)
    if not any(count_rows(sheet.parts) for sheet in sheets):
        raise InputError(f"{sheets[0].name} has no rows. Check input.path.")
    parts, census = _lengthen_and_count(runner, layout)
    items = merge_items(layout, warnings)
    survey, codes, changes = complete(layout, items, census, runner, parts, warnings)
    codebook = write_codebook(layout, survey, source.wave_pattern, items, census)
    table = Table(parts, count_rows(parts), survey, codebook, tuple(dict.fromkeys(warnings)), tuple(changes))
    return Findings(table, census, codes)


def _join(
    scratch: Scratch, sheets: Sequence[FileTable], module: Sequence[FileTable], source: Source, survey: Survey
) -> list[FileTable]:
    with scratch.folder() as folder:
        joined = join_module(sheets, module, source, survey, folder)
        return [replace(sheet, parts=scratch.keep(sheet.parts, folder)) for sheet in joined]


def _arrange(sheets: Sequence[FileTable], source: Source, survey: Survey, several: bool) -> tuple[Layout, list[str]]:
    """It reads only the columns whose types or codes differ between files."""
    names, warnings = Names(source.wave_pattern, survey, several), [each for sheet in sheets for each in sheet.warnings]
    return separate_codes(arrange(sheets, source, survey, names, warnings)), warnings


def _lengthen_and_count(runner: Runner, layout: Layout) -> tuple[tuple[Part, ...], Census]:
    """The long table's parts, and its census."""
    given = [part for sheet in layout.sheets for part in sheet.parts]
    cells, census = runner.span_cells(given), Census()
    parts = given if (ready := layout.is_ready()) else []
    if ready:
        outcomes = runner.each(_count, [(span,) for span in divide(given, cells)], "count")
    else:
        outcomes = runner.each(_lengthen, [(runner.scratch, *each) for each in long_spans(layout, cells)], "count")
    for written, counted in outcomes:
        parts += written
        add_census(census, counted)
    if not ready:
        runner.scratch.drop(given)
    many = [name for name, tally in census.items() if not tally.complete and is_text(layout.schema[name])]
    for name, counts in zip(many, runner.each(_first_texts, [(parts, name) for name in many]), strict=True):
        census[name].counts = counts
    return tuple(parts), census


def _count(span: Span) -> tuple[tuple[Part, ...], Census]:
    return (), take_census(batches(span.parts))


def _lengthen(scratch: Scratch, layout: Layout, span: Span) -> tuple[tuple[Part, ...], Census]:
    census, parts = Census(), list[Part]()
    with scratch.folder() as folder:
        for frame in long_frames(layout, span):
            add_census(census, take_census([frame]))
            parts += scratch.keep(write_parts([frame], folder, "long"), folder)
    return tuple(parts), census


def _first_texts(parts: Sequence[Part], name: str) -> dict[str, int]:
    return first_texts(column_batches(parts, name))
