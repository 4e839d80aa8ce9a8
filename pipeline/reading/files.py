"""Each file of a source as typed Parquet, by the reader of its format. Slow libraries load only when needed."""

import re
from collections.abc import Callable, Container, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from urllib.parse import unquote

import polars as pl
import pyarrow as pa

from gerbil.errors import InputError
from gerbil.spec.survey import Survey

from ..store.addresses import slashed
from .columns.naming import Names
from .formats.containers import unpack, unreadable
from .formats.fixed_width import fits, read_fixed_width
from .formats.text import read_text
from .limits import NoRoomError, Vet, refuse_too_wide
from .listing import OutageError
from .parquet import Part, is_remote_parquet
from .parts import FileTable, batches, write_parts
from .runner import Runner, Scratch
from .setups import SETUP_SUFFIXES, read_setup
from .source import Source, Wave, catalog_of, data_files, fetch, file_name, parse_wave, setups_of


def read_files(
    runner: Runner, source: Source, survey: Survey, several: bool, but: Container[str] = ()
) -> list[FileTable]:
    """Those of `source.path`, in order. A glob or folder leaves out the files under `but`."""
    files = data_files(source)
    files = [(wave, file) for wave, file in files if len(files) == 1 or file not in but]
    convert = partial(_convert, runner.scratch, runner.reads_remotely, source, survey, several)
    sheets = (
        list(runner.each(partial(_if_it_fits, convert), files, "convert")) if len(files) > 1 else [None] * len(files)
    )
    return [sheet or runner.once(convert, *file) for sheet, file in zip(sheets, files, strict=True)]


def _if_it_fits(convert: Callable[..., FileTable], wave: Wave | None, file: str) -> FileTable | None:
    """A file that needs more than its share of the memory is converted later, alone."""
    try:
        return convert(wave, file)
    except NoRoomError:
        return None


def _convert(
    scratch: Scratch, remotely: bool, source: Source, survey: Survey, several: bool, wave: Wave | None, file: str
) -> FileTable:
    """It knows nothing of the other files. Their names and types are reconciled in `layout.arrange`."""
    names = Names(source.wave_pattern, survey, several)

    def vet(headings: Sequence[str]) -> list[str]:
        long_names = [long for long, _ in names.place(headings, wave, file_name(file), whole=False)]
        refuse_too_wide(file_name(file), long_names, survey)
        return long_names

    with scratch.folder() as folder:
        in_place = remotely and not source.setup and is_remote_parquet(file)
        sheet = _read_parquet(file, file, source, vet, folder) if in_place else _read(file, source, survey, vet, folder)
        return replace(sheet, wave=wave, parts=scratch.keep(sheet.parts, folder))


def _read(file: str, source: Source, survey: Survey, vet: Vet, folder: Path) -> FileTable:
    name = file_name(file)
    path, format = unpack(fetch(file, folder), name, folder)
    if format == "text" and path.suffix.lower() in SETUP_SUFFIXES:
        raise InputError(f"{name} is a set-up file or codebook. Name the data in input.path, and this in input.setup.")
    if format == "text" and (setups := setups_of(file, source) or setups_of(str(path), source)):
        setup = read_setup([fetch(each, folder) for each in setups])
        if source.setup or fits(path, setup):
            vet([field.name for field in setup.fields])
            return read_fixed_width(path, name, setup, source.encoding, folder)
    elif source.setup:
        raise InputError(f"input.setup is for fixed-width text, which {name} is not. Drop it.")
    if format in ("text", "xlsx", "xls"):
        return read_text(path, name, format, source, survey, vet, folder)
    if format == "parquet":
        return _read_parquet(path, file, source, vet, folder)
    if format == "por":
        from .formats.portable import read_portable

        return read_portable(path, name, vet, folder)
    if format == "rds":
        from .formats.r_objects import read_r

        return read_r(path, name, source.encoding, vet, folder)
    from .formats.statistical import read_statistical

    catalog = catalog_of(file, source) or catalog_of(str(path), source)
    return read_statistical(
        path, name, format, source.encoding, fetch(catalog, folder) if catalog else None, vet, folder
    )


def _read_parquet(path: Path | str, file: str, source: Source, vet: Vet, folder: Path) -> FileTable:
    """Folders named as in `year=2020/` hold the value of a column that their files leave out."""
    try:
        part = Part.whole(path)
        schema = part.schema()
    except (pl.exceptions.PolarsError, pa.ArrowException, OSError) as error:
        if isinstance(error, OutageError) or getattr(error, "errno", None):  # Arrow's own have no number
            raise
        raise unreadable(file_name(file), error) from error
    vet(schema.names())
    root = re.split(r"[*?\[]", slashed(source.path))[0].rpartition("/")[0] if isinstance(source.path, str) else file
    below = slashed(file).removeprefix(slashed(root))
    keys = {key: unquote(value) for key, value in re.findall(r"/([^/=]+)=([^/]*)(?=/)", below)}
    columns = [
        pl.lit(None if value == "__HIVE_DEFAULT_PARTITION__" else _partition_value(value)).alias(key)
        for key, value in keys.items()
        if key not in schema
    ]
    parts = (
        write_parts((rows.with_columns(columns) for rows in batches([part])), folder, "typed") if columns else (part,)
    )
    return FileTable(file_name(file), "parquet", parts)


def _partition_value(text: str) -> Wave:
    return parse_wave(text) if str(parse_wave(text)) == text else text
