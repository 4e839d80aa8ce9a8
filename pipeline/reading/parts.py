"""One file after reading, and Parquet parts small enough to hold in memory."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl
import pyarrow.parquet as pq

from .codebook import Metadata
from .limits import room
from .source import Wave

BATCH_CELLS = 4_000_000
CELL_BYTES = 8  # a text counts as a cell for each so many of its bytes
BYTES_HELD = 160  # for each cell of a batch, by all its copies


@dataclass(frozen=True)
class FileTable:
    """One input file as typed Parquet, still in its own layout."""

    name: str
    format: str
    parts: tuple[Path, ...]
    items: Mapping[str, Metadata] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    label: str | None = None
    wave: Wave | None = None
    unnamed: tuple[str, ...] = ()  # columns that had no heading, such as a saved row index

    def schema(self) -> pl.Schema:
        return schema_of(self.parts[0])


def schema_of(part: Path) -> pl.Schema:
    return pl.scan_parquet(part, glob=False, hive_partitioning=False).collect_schema()


def batch_cells() -> int:
    return min(BATCH_CELLS, room() // BYTES_HELD)


def batch_rows(columns: int) -> int:
    return max(batch_cells() // max(columns, 1), 1)


def cells_per_row(part: Path, columns: int | None = None) -> int:
    """The row's width, in which a long text counts for several cells."""
    about = pq.read_metadata(part)
    groups = [about.row_group(k) for k in range(about.num_row_groups)]
    stored = max((group.total_byte_size // max(group.num_rows, 1) for group in groups if group.num_rows > 8), default=0)
    return max(columns or about.num_columns, stored // (2 * CELL_BYTES))


def count_batches(parts: Iterable[Path], columns: int | None = None) -> int:
    """Of the parts, were they cut anew with so many columns."""
    return (
        sum(pq.read_metadata(part).num_rows * (columns or cells_per_row(part)) for part in parts) // batch_cells() + 1
    )


def batches(parts: Iterable[Path], columns: list[str] | None = None, rows: int | None = None) -> Iterator[pl.DataFrame]:
    """The parts' rows in order, a few million cells at a time, however large their row groups. Never no frame."""
    for part in parts:
        schema = schema_of(part)
        names = columns or schema.names()
        with pq.ParquetFile(part, buffer_size=1 << 16, pre_buffer=False) as file:
            if not file.metadata.num_rows:
                yield pl.DataFrame(schema={name: schema[name] for name in names})
            step = min(rows or BATCH_CELLS, batch_rows(cells_per_row(part, len(names))))
            for batch in file.iter_batches(step, columns=columns, use_threads=False):
                yield pl.DataFrame(
                    {name: pl.Series("", batch.column(name)).alias("").cast(schema[name]) for name in names}
                )


def nameless(frame: pl.DataFrame) -> dict[str, pl.Series]:
    """A frame's columns, safe to compute with: Series methods take a name such as ^a.*$ for a pattern."""
    return {column.name: column.alias("") for column in frame}


def column_batches(parts: Iterable[Path], name: str) -> Iterator[pl.Series]:
    return (nameless(frame)[name] for frame in batches(parts, [name]))


def write_parts(frames: Iterable[pl.DataFrame], folder: Path, stem: str) -> tuple[Path, ...]:
    folder.mkdir(parents=True, exist_ok=True)
    parts = []
    for number, frame in enumerate(frames):
        parts.append(folder / f"{stem}-{number:06}.parquet")
        frame.write_parquet(parts[-1], compression="lz4")
    return tuple(parts)


def count_rows(parts: Iterable[Path]) -> int:
    return sum(pq.read_metadata(part).num_rows for part in parts)
