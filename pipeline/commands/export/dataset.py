"""What every writer takes: described columns, and rows that can be streamed more than once."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import polars as pl

from ...reading.codebook import Metadata

MOST_NAMED = 8


@dataclass(frozen=True)
class DatasetColumn:
    name: str
    dtype: pl.DataType
    item: Metadata = field(default_factory=Metadata)


@dataclass(frozen=True)
class Dataset:
    """The frames' columns are named "0", "1"..., since Polars takes some names for patterns."""

    columns: tuple[DatasetColumn, ...]
    frames: Callable[[], Iterator[pl.DataFrame]]
    label: str | None = None
    origin: str = "parquet"  # the input's format, which is the dialect of display formats
    blank: str = ""  # how text files spell a null


class Notes:
    """What an export had to change, one line for each kind of change."""

    def __init__(self) -> None:
        self._subjects: dict[str, dict[str, None]] = {}
        self.renamed: dict[str, str] = {}

    def add(self, change: str, column: str | None = None) -> None:
        self._subjects.setdefault(change, {}).update({} if column is None else {column: None})

    def lines(self) -> list[str]:
        changes = [f"{change}: {listed(names)}." if names else f"{change}." for change, names in self._subjects.items()]
        return [f"Renamed {old!r} to {new}." for old, new in self.renamed.items()] + changes


def listed(names: Iterable[str]) -> str:
    names = list(names)
    rest = len(names) - MOST_NAMED
    return ", ".join(map(repr, names[:MOST_NAMED])) + (f" and {rest} more" if rest > 0 else "")


def by_position(columns: Iterable[pl.Series]) -> pl.DataFrame:
    return pl.DataFrame([values.alias(str(at)) for at, values in enumerate(columns)])


def is_special(values: pl.Series, item: Metadata) -> pl.Series:
    """Where a column of numbers holds a stand-in for a special missing value."""
    return values.cast(pl.Float64, strict=False).is_in([float(stand_in) for stand_in in item.special]).fill_null(False)


def without_special(values: pl.Series, item: Metadata) -> pl.Series:
    return values.set(is_special(values, item), None) if item.special else values
