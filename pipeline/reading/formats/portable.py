"""SPSS portable files.

polars-readstat keeps the values that the file declares missing, but not the declaration or the value labels. pyreadstat
has the labels, and blanks those values. So the cells on which the two differ show which values are user-missing.
"""

from dataclasses import replace
from pathlib import Path

import polars as pl
import pyreadstat
from polars_readstat import scan_readstat

from gerbil.discovery.census import plain
from gerbil.errors import InputError

from ..limits import Vet, require_room
from ..parts import FileTable, batch_rows, write_parts
from .containers import unreadable
from .statistical import FAILURES, describe_column, with_suffix

BYTES_HELD = 16  # for each byte of the file, in which a small number takes two


def read_portable(path: Path, name: str, vet: Vet, folder: Path) -> FileTable:
    require_room(name, BYTES_HELD * path.stat().st_size)
    path = with_suffix(path, "por", folder)
    try:
        _, meta = pyreadstat.read_por(str(path), metadataonly=True, output_format="dict")
        vet(meta.column_names)
        table = scan_readstat(path).collect()
        table.columns = meta.column_names
        marked: dict[str, set] = {column: set() for column in table.columns}
        step, frames = batch_rows(2 * table.width), []
        for start in range(0, table.height, step):
            blanked, _ = pyreadstat.read_por(
                str(path), row_offset=start, row_limit=step, disable_datetime_conversion=True, output_format="dict"
            )
            columns = table.slice(start, step)
            frames.append(pl.DataFrame([_settle(each, blanked[each.name], marked[each.name]) for each in columns]))
    except (*FAILURES, UnicodeDecodeError, ValueError, pl.exceptions.ShapeError) as error:
        raise error if isinstance(error, InputError) else unreadable(name, error) from None
    if not frames:
        raise InputError(f"{name} has no rows. Export it again, or take it out of input.path.")
    items = {
        column: replace(describe_column(column, meta, {}, set()), user_missing=tuple((v, v) for v in sorted(values)))
        for column, values in marked.items()
    }
    return FileTable(name, "sav", write_parts(frames, folder, "typed"), items, label=meta.file_label or None)


def _settle(values: pl.Series, blanked: list, marked: set) -> pl.Series:
    """Adds the column's user-missing values to `marked`. Among dates, where a code has no place, they become blanks."""
    missing = pl.Series([cell in (None, "") for cell in blanked])
    if values.dtype == pl.String:
        values = values.set((values.str.strip_chars() == "").fill_null(False), None)
    if values.dtype.is_temporal():
        return values.zip_with(~missing, values.clear(len(values)))
    marked.update(map(plain, values.filter(missing).drop_nulls().unique()))
    return values
