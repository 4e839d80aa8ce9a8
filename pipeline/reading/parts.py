"""One file after reading, and Parquet parts small enough to hold in memory."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import polars as pl

from .codebook import Metadata
from .limits import room
from .parquet import Part
from .source import Wave

BATCH_CELLS = 4_000_000
CELL_BYTES = 8  # a text counts as a cell for each so many of its bytes
BYTES_HELD = 160  # for each cell of a batch, by all its copies


@dataclass(frozen=True)
class FileTable:
    """One input file as typed Parquet, still in its own layout."""

    name: str
    format: str
    parts: tuple[Part, ...]
    items: Mapping[str, Metadata] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    label: str | None = None
    wave: Wave | None = None
    unnamed: tuple[str, ...] = ()  # columns that had no heading, such as a saved row index
    schema: pl.Schema = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "schema", self.parts[0].schema())  # now, so that it travels with the parts


def batch_cells() -> int:
    return min(BATCH_CELLS, room() // BYTES_HELD)


def batch_rows(columns: int) -> int:
    return max(batch_cells() // max(columns, 1), 1)


def cells_per_row(part: Part, columns: int | None = None) -> int:
    """The row's width, in which a long text counts for several cells."""
    stored = max((group.unpacked // group.rows for group in part.groups if group.rows > 8), default=0)
    return max(columns or part.columns, stored // (2 * CELL_BYTES))


def count_batches(parts: Iterable[Part], columns: int | None = None) -> int:
    """Of the parts, were they cut anew with so many columns."""
    return sum(part.rows * (columns or cells_per_row(part)) for part in parts) // batch_cells() + 1


def batches(parts: Iterable[Part], columns: list[str] | None = None, rows: int | None = None) -> Iterator[pl.DataFrame]:
    """The parts' rows in order, a few million cells at a time, however large their row groups. Never no frame."""
    for part in parts:
        schema = part.schema()
        names = columns or schema.names()
        if not part.rows:
            yield pl.DataFrame(schema={name: schema[name] for name in names})
            continue
        step = min(rows or BATCH_CELLS, batch_rows(cells_per_row(part, len(names))))
        for batch in part.record_batches(step, columns):
            yield pl.DataFrame({name: pl.Series("", batch.column(name)).alias("").cast(schema[name]) for name in names})


def nameless(frame: pl.DataFrame) -> dict[str, pl.Series]:
    """A frame's columns, safe to compute with: Series methods take a name such as ^a.*$ for a pattern."""
    return {column.name: column.alias("") for column in frame}


def column_batches(parts: Iterable[Part], name: str) -> Iterator[pl.Series]:
    return (nameless(frame)[name] for frame in batches(parts, [name]))


def write_parts(frames: Iterable[pl.DataFrame], folder: Path, stem: str) -> tuple[Part, ...]:
    folder.mkdir(parents=True, exist_ok=True)
    parts = []
    for number, frame in enumerate(frames):
        parts.append(folder / f"{stem}-{number:06}.parquet")
        frame.write_parquet(parts[-1], compression="lz4")
    return tuple(map(Part.whole, parts))


def count_rows(parts: Iterable[Part]) -> int:
    return sum(part.rows for part in parts)


class Span(NamedTuple):
    """Consecutive rows, for one task."""

    start: int  # the rows before it
    parts: tuple[Part, ...]


def divide(parts: Iterable[Part], cells: int) -> Iterator[Span]:
    """Into spans of whole row groups, each of which ends once it has so many cells."""
    start, size, held = 0, 0, list[Part]()
    for part in parts:
        first = 0
        for end, group in enumerate(part.groups, 1):
            size += group.rows * part.columns
            if size >= cells:
                yield (span := Span(start, (*held, replace(part, groups=part.groups[first:end]))))
                start, size, held, first = start + count_rows(span.parts), 0, [], end
        if part.groups[first:]:
            held.append(replace(part, groups=part.groups[first:]))
    if held:
        yield Span(start, tuple(held))
