"""From a run to finished files."""

import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import count
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

import polars as pl

from gerbil.data.entries import is_text
from gerbil.errors import InputError, nearest

from ...progress import Event, Progress
from ...published.runs import Run
from ...reading.codebook import Metadata
from ...reading.source import Wave
from . import layouts, stata
from .dataset import Dataset, DatasetColumn, Notes, by_position, listed
from .destination import delivering, refuse_unsafe
from .open_formats import write_parquet, write_text
from .sas import write_sas
from .spss import write_spss

Writer = Callable[[Dataset, Path, Notes], None]
TEXT_WRITERS: dict[str, Writer] = {".csv": write_text, ".tsv": partial(write_text, separator="\t")}
PACKAGE_WRITERS: dict[str, Writer] = {".dta": stata.write_stata, ".sav": write_spss, ".xpt": write_sas}
WRITERS: dict[str, Writer] = {".parquet": write_parquet, **TEXT_WRITERS, **PACKAGE_WRITERS}


def export(
    run: Run, to: str | Path, imputation: int | None = None, layout: str | None = None, progress: Progress | None = None
) -> list[str]:
    """Write the imputations to a file or URL, in the format of its extension. Returns lines to show the user.

    All are stacked, in the `layout` of r, stata, spss or sas if one is given, unless `imputation` picks one.
    """
    suffix = PurePosixPath(to).suffix.lower()
    _check_request(run, suffix, imputation, layout)
    files = _files(run, str(to))
    for file in files.values():
        refuse_unsafe(run, file)
    # Sizing fields, and finding the cells to blank, each read the imputations once more.
    passes = 1 + (suffix in PACKAGE_WRITERS) + bool(layout and layouts.LAYOUTS[layout].with_original)
    total, reads = len(files) * passes * (1 if imputation else run.imputations), count(1)

    def advance() -> None:
        if progress:
            progress(Event("export", "advanced", min(next(reads), total), total))

    lines = []
    for wave, file in files.items():
        notes = Notes()
        imputed = partial(_imputation, run, wave, advance)
        with delivering(file, run) as path, TemporaryDirectory(dir=path.parent) as scratch:
            if imputation is None:
                stacking = layouts.LAYOUTS[layout] if layout else layouts.STACKED
                dataset, filled = layouts.stack(imputed, run.imputations, stacking, Path(scratch))
            else:
                dataset, filled = imputed(imputation), []
            if layout == "r" and suffix in TEXT_WRITERS:
                dataset = layouts.readable_by_r(dataset, notes)
            commands: list[str] = []
            if layout == "stata":
                dataset, commands = _for_stata(run, dataset, filled, suffix, notes)
            WRITERS[suffix](dataset, path, notes)
        lines += [f"{file}:"] if wave is not None else []
        lines += notes.lines() + (_advice(run, layout, file, commands, notes.renamed) if layout else [])
    return lines


def _check_request(run: Run, suffix: str, imputation: int | None, layout: str | None) -> None:
    if suffix not in WRITERS:
        raise InputError(f"The name given to --to must end in one of {', '.join(WRITERS)}, which decides the format.")
    if layout is not None and layout not in layouts.LAYOUTS:
        raise InputError(f"There is no layout for {layout!r}. {nearest(layout, layouts.LAYOUTS)}")
    if imputation is not None and layout is not None:
        raise InputError(f"--for {layout} stacks all the imputations, and --imputation picks one. Drop either.")
    if imputation is not None and not 1 <= imputation <= run.imputations:
        raise InputError(f"There is no imputation {imputation}. Choose one from 1 to {run.imputations}.")


def _files(run: Run, to: str) -> Mapping[Wave | None, str]:
    if "{wave}" not in to:
        return {None: to}
    if run.codebook.layout != "files":
        raise InputError("{wave} in --to is for input that came as one file per wave. Give a plain file name.")
    return {wave: to.replace("{wave}", re.sub(r"[/\\]", "-", str(wave))) for wave in run.codebook.waves}


def _imputation(run: Run, wave: Wave | None, advance: Callable[[], None], k: int) -> Dataset:
    """Imputation k, or the original data in the imputations' columns and types."""
    codebook = run.codebook

    def batches(k: int) -> Iterator[pl.DataFrame]:
        return (frame if wave is None else codebook.split(frame)[wave] for frame in run.batches(k))

    def frames() -> Iterator[pl.DataFrame]:
        for frame in batches(k):
            # Only a derived column can have another type in the original, and its cells are blanked where they differ.
            yield by_position(
                own.alias("").cast(dtype, strict=False) for own, dtype in zip(frame, schema.dtypes(), strict=True)
            )
        if k:
            advance()

    schema = next(batches(1)).schema
    items = codebook.items if wave is None else {own.name: own.item for own in codebook.columns if own.wave == wave}
    columns = tuple(DatasetColumn(name, dtype, items.get(name, Metadata())) for name, dtype in schema.items())
    return Dataset(columns, frames, codebook.label, codebook.format)


def _long_name(run: Run, name: str) -> str:
    return next((column.long_name for column in run.codebook.columns if column.name == name), name)


def _for_stata(run: Run, dataset: Dataset, filled: list[str], suffix: str, notes: Notes) -> tuple[Dataset, list[str]]:
    """The data as `mi import` takes it, in any format, and the commands that import it."""
    levels = {item.name: item.levels for item in run.model.plan.items}
    texts = [column.name for column in dataset.columns if column.name in filled and is_text(column.dtype)]
    dataset = layouts.with_numbered_levels(
        dataset, {name: levels.get(_long_name(run, name), ()) for name in texts}, notes
    )
    if suffix in TEXT_WRITERS:
        dataset = layouts.with_plain_numbers(dataset, filled, notes)
    dataset, names = layouts.with_mi_names(dataset, filled, notes)
    derived = {name for name in filled if run.model.survey.variable(_long_name(run, name)).derived}
    imputed, passive = ([names[name] for name in filled if (name in derived) == kind] for kind in (False, True))
    labelling = layouts.label_in_stata(dataset, [names[name] for name in texts if suffix not in (".dta", ".sav")])
    return dataset, [*labelling, layouts.load_in_stata(imputed, passive)]


def _advice(run: Run, layout: str, file: str, commands: list[str], renamed: Mapping[str, str]) -> list[str]:
    survey = run.model.survey
    skips = {*survey.skipped, *(code for variable in survey.variables.values() for code in variable.skipped or ())}
    skips -= {stand_in for item in run.codebook.long_items.values() for stand_in in item.special}
    shown = ", ".join(sorted(map(repr, skips)))
    lines = [f"Skip codes ({shown}) stay in the data. Leave those rows out when you analyse an item."] if skips else []
    if boxes := [name for name, kind in run.model.types.items() if kind == "checkbox"]:
        lines.append(f"A blank means not ticked in {listed(boxes)}. Recode it to 0 where the question was asked.")
    if layout == "r":
        return [*lines, "In R:", layouts.load_in_r(file, renamed)]
    if layout == "stata":
        return [*lines, "In Stata, with the file open and saved as .dta:", *commands]
    if layout == "spss":
        return [*lines, "In SPSS, with the file open:", "SPLIT FILE LAYERED BY Imputation_."]
    return [*lines, "In SAS, analyse BY _Imputation_ and combine with PROC MIANALYZE."]
