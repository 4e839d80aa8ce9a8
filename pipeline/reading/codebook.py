"""What the input knew beyond its values, and the way back to its layout."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

import polars as pl

from gerbil.discovery.words import SPECIAL_TAGS
from gerbil.errors import InputError
from gerbil.spec.survey import Value

from .columns.drift import recast_back
from .source import Wave

VERSION = 1
STAND_INS = {tag: -2_000_000_001 - position for position, tag in enumerate(SPECIAL_TAGS)}
FIRST_WORD_STAND_IN = -2_000_000_101


@dataclass(frozen=True)
class Metadata:
    """One column's documentation. All values are as the table holds them, so special values are stand-ins."""

    label: str | None = None
    value_labels: Mapping[Value, str] = field(default_factory=dict)
    measure: str | None = None  # nominal, ordinal or scale
    format: str | None = None  # the display format, in the dialect of Codebook.format
    special: Mapping[int, str] = field(default_factory=dict)  # stand-in -> ".a"; only those in use or labelled
    user_missing: tuple[tuple[Value, Value], ...] = ()  # SPSS: inclusive (low, high); equal for a single value


@dataclass(frozen=True)
class FileColumn:
    """A column of the input, and where it went in the long table."""

    name: str
    long_name: str
    wave: Wave | None  # None if it serves all waves
    dtype: str
    long_dtype: str
    item: Metadata


@dataclass(frozen=True)
class Codebook:
    """Labels, kinds of missing value, and the input's layout.

    `items` is keyed by the columns that `restore` returns, `long_items` by those of the long table.

    **Missing values and skips are ordinary codes in the column itself**, in the long table and in every imputation.
    `Table.survey` lists each under its variable's `missing` (imputed) or `skipped` (kept).

    - SPSS user-missing values keep their own numbers. `Metadata.user_missing` has the file's definition, to write back.
    - Stata's and SAS's special values have no number, so they get a *stand-in*: `.a` is -2,000,000,001, ... `.z` is
      -2,000,000,026 and `._` is -2,000,000,027. A word declared as a code in a column of numbers (`skipped: [n/a]`)
      gets one from -2,000,000,101 down. `Metadata.special` maps each stand-in to its spelling (tags in lower case, with
      the dot), and `Metadata.value_labels` is keyed by the stand-in. Such a column is at least Int32, or Float64.

    An export must replace every key of `Metadata.special`: by the tag where the format has special values, by the
    spelling in text, and otherwise by null or a user-missing code. An analysis must treat them as null.
    """

    format: str = "parquet"  # or text, xlsx, dta, sav, sas7bdat, xpt
    layout: Literal["long", "wide", "files"] = "long"
    columns: tuple[FileColumn, ...] = ()  # in the input's order; file after file if there is one per wave
    wave: str | None = None
    waves: tuple[Wave, ...] = ()  # empty in the long layout
    label: str | None = None  # of the file
    items: Mapping[str, Metadata] = field(default_factory=dict)
    long_items: Mapping[str, Metadata] = field(default_factory=dict)

    @property
    def rows_per_record(self) -> int:
        """How many consecutive long rows make one row of the input. Cut batches for `restore` at multiples of it."""
        return len(self.waves) if self.layout == "wide" else 1

    def restore(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Long rows, in the table's order, in the input's layout. It serves for flags as well as values.

        Wide input comes back wide, with its own names, order and types, and no other columns. Anything else is
        returned as it is: files per wave stay stacked, with their wave column, and `split` parts them.
        """
        if self.layout != "wide":
            return frame
        step = len(self.waves)
        if frame.height % step:
            raise ValueError(f"{frame.height} long rows are not whole respondents of {step} waves")
        by_wave = {wave: frame.gather_every(step, offset) for offset, wave in enumerate(self.waves)}
        present = set(frame.columns)
        return pl.DataFrame(
            [
                _original(by_wave[self.waves[0] if column.wave is None else column.wave], column)
                for column in self.columns
                if column.long_name in present
            ]
        )

    def split(self, frame: pl.DataFrame) -> dict[Wave, pl.DataFrame]:
        """For input with a file per wave: each wave's rows, with that file's own columns, order and types."""
        assert self.layout == "files"
        waves = frame.get_column(str(self.wave)).alias("")
        present = [column for column in self.columns if column.long_name in frame.columns]
        by_wave = {wave: frame.filter(waves == wave) for wave in self.waves}
        return {
            wave: pl.DataFrame([_original(rows, column) for column in present if column.wave == wave])
            for wave, rows in by_wave.items()
        }

    def to_json(self) -> str:
        fields = vars(self) | {
            "columns": [vars(column) | {"item": _item_to_data(column.item)} for column in self.columns],
            "items": {name: _item_to_data(item) for name, item in self.items.items()},
            "long_items": {name: _item_to_data(item) for name, item in self.long_items.items()},
        }
        return json.dumps({"version": VERSION, **fields})

    @classmethod
    def from_json(cls, text: str) -> "Codebook":
        data = json.loads(text)
        if data.pop("version", None) != VERSION:
            raise InputError("The stored codebook was written by another version of gerbil. Run the imputation again.")
        data["waves"] = tuple(data["waves"])
        data["columns"] = tuple(
            FileColumn(**each | {"item": _item_from_data(each["item"])}) for each in data["columns"]
        )
        for key in ("items", "long_items"):
            data[key] = {name: _item_from_data(item) for name, item in data[key].items()}
        return cls(**data)


def _original(frame: pl.DataFrame, column: FileColumn) -> pl.Series:
    values = frame.get_column(column.long_name).alias("")
    holds_values = str(values.dtype) == column.long_dtype
    drifted = holds_values and column.dtype != column.long_dtype
    return (recast_back(values, column.dtype) if drifted else values).alias(column.name)


def _item_to_data(item: Metadata) -> dict[str, Any]:
    # Pairs, because JSON would turn numeric keys into text.
    return asdict(item) | {"value_labels": list(item.value_labels.items()), "special": list(item.special.items())}


def _item_from_data(data: dict[str, Any]) -> Metadata:
    pairs: dict[str, Any] = {"value_labels": dict(data["value_labels"]), "special": dict(data["special"])}
    pairs["user_missing"] = tuple(map(tuple, data["user_missing"]))
    return Metadata(**data | pairs)
