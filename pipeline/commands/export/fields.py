"""Columns as Stata, SPSS and SAS know them: numbers or fixed-width text, sized in a first pass over the rows."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from string import ascii_lowercase
from typing import Literal

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gerbil.data.entries import is_text
from gerbil.errors import InputError
from gerbil.spec.survey import Value

from .dataset import Dataset, DatasetColumn, Notes, is_special, without_special
from .names import Naming

RECORD_BYTES = 8 * 2**20  # written at a time
DAY = 86_400

Kind = Literal["number", "text", "date", "datetime", "time"]


@dataclass
class Field:
    column: DatasetColumn
    name: str  # as the package allows it
    kind: Kind
    width: int = 1  # of text, in bytes
    low: float = 0.0  # the range of the numbers, stretched to hold zero
    high: float = 0.0
    whole: bool = True
    padded: bool = False  # some text ends in a space
    special: dict[int, str] = field(default_factory=dict)  # the stand-ins that occur or have a label

    @property
    def label(self) -> str | None:
        """The column's label; failing that its old name, so that renaming loses nothing."""
        return self.column.item.label or (self.column.name if self.name != self.column.name else None)

    @property
    def value_labels(self) -> dict[Value, str]:
        labels = dict(self.column.item.value_labels)
        if self.kind == "text":
            return {str(value): label for value, label in labels.items()}
        if self.column.dtype == pl.Boolean:
            labels = labels or {0: "false", 1: "true"}
        return {float(value): label for value, label in labels.items() if not isinstance(value, str)}

    def numbers(self, values: pl.Series, epoch: int, units: tuple[float, float]) -> NDArray[np.float64]:
        """NaN where null. Time runs from `epoch` days before 1970, in `units` to a date's day and to a second."""
        per_day, per_second = units
        if self.kind == "date":
            return (values.to_physical().cast(pl.Float64).to_numpy() + epoch) * per_day
        if self.kind == "datetime":
            return (values.dt.epoch("us") + epoch * DAY * 10**6).cast(pl.Float64).to_numpy() / (10**6 / per_second)
        if self.kind == "time":
            return values.to_physical().cast(pl.Float64).to_numpy() / (10**9 / per_second)
        return _floats(values).to_numpy()

    def text(self, values: pl.Series) -> pl.Series:
        text = values.cast(pl.String)
        if self.special:
            text = text.replace({str(stand_in): spelling for stand_in, spelling in self.special.items()})
        return text.fill_null("")

    def fixed_text(self, values: pl.Series) -> NDArray[np.bytes_]:
        return self.text(values).cast(pl.Binary).to_numpy().astype(f"S{self.width}")

    def tags(self, allowed: str, notes: Notes) -> tuple[dict[int, str], dict[Value, str]]:
        """A letter for each stand-in, and value labels that explain those which could not keep their spelling."""
        own = {f".{letter}": letter for letter in allowed}
        tags = {stand_in: own[spelling] for stand_in, spelling in self.special.items() if spelling in own}
        spare = [letter for letter in ascii_lowercase if letter not in tags.values()]
        labels = self.value_labels
        for stand_in, spelling in self.special.items():
            if stand_in not in tags:
                if not spare:
                    raise InputError(
                        f"Column {self.column.name!r} has too many kinds of missing value. Export to .csv."
                    )
                tags[stand_in] = spare.pop()
                labels.setdefault(stand_in, spelling)
                notes.add(f"The code {spelling!r} became the special missing value .{tags[stand_in]} in", self.name)
        return tags, labels


def measure(dataset: Dataset, naming: Naming, notes: Notes) -> tuple[list[Field], int]:
    """The sheet's fields and its number of rows."""
    names = naming.fit([column.name for column in dataset.columns])
    fields = [Field(column, name, _kind(column, notes)) for column, name in zip(dataset.columns, names, strict=True)]
    rows = 0
    for frame in dataset.frames():
        rows += frame.height
        for each, values in zip(fields, frame, strict=True):
            _take_in(each, values, notes)
    for each in fields:
        _settle(each, notes)
    return fields, rows


def records(
    dataset: Dataset, types: Sequence[str], encode: Callable[[int, pl.Series, int], NDArray]
) -> Iterator[NDArray[np.void]]:
    """Blocks of packed rows. `encode` takes a column's position, its values, and the number of earlier rows."""
    layout = np.dtype([(str(at), kind) for at, kind in enumerate(types)])
    done = 0
    for frame in dataset.frames():
        for piece in frame.iter_slices(max(1, RECORD_BYTES // layout.itemsize)):
            block = np.empty(piece.height, layout)
            for at, values in enumerate(piece):
                block[str(at)] = encode(at, values, done)
            done += piece.height
            yield block


def specimen(fields: Sequence[Field]) -> pl.DataFrame:
    """One row from which ReadStat infers each field's type and width."""
    return pl.DataFrame({each.name: ["x" * each.width if each.kind == "text" else 0.0] for each in fields})


def refuse_beyond(each: Field, largest: float, widest: int, suffix: str) -> None:
    name = each.column.name
    if each.kind == "text" and each.width > widest:
        raise InputError(
            f"Column {name!r} holds text of {each.width:,} bytes, and {suffix} holds {widest:,}. "
            "Export to .dta, .parquet or .csv."
        )
    if each.kind == "number" and max(each.high, -each.low) >= largest:
        extreme = max(each.high, each.low, key=abs)
        raise InputError(f"Column {name!r} holds {extreme:g}, which {suffix} cannot. Export to .parquet or .csv.")


def _kind(column: DatasetColumn, notes: Notes) -> Kind:
    dtype = column.dtype
    if is_text(dtype):
        return "text"
    if isinstance(dtype, pl.Datetime):
        if dtype.time_zone:
            notes.add("Times are in UTC, without their time zone, in", column.name)
        return "datetime"
    if dtype in (pl.Date, pl.Time):
        return "date" if dtype == pl.Date else "time"
    if dtype == pl.Boolean:
        notes.add("True and false became 1 and 0 in", column.name)
    elif dtype == pl.Duration:
        notes.add("Durations became seconds in", column.name)
    elif not (dtype.is_numeric() or dtype == pl.Null):
        raise InputError(f"Column {column.name!r} holds {dtype}, which this format cannot. Export to .parquet.")
    return "number"


def _floats(values: pl.Series) -> pl.Series:
    return values.dt.total_seconds(fractional=True) if values.dtype == pl.Duration else values.cast(pl.Float64)


def _take_in(each: Field, values: pl.Series, notes: Notes) -> None:
    name, item = each.column.name, each.column.item
    if each.kind == "text":
        text = values.cast(pl.String)
        each.width = max(each.width, int(text.str.len_bytes().fill_null(0).to_numpy().max(initial=0)))
        each.padded |= text.str.ends_with(" ").any()
        if text.str.contains("\0", literal=True).any():
            raise InputError(f"Column {name!r} holds a NUL character, which this format cannot. Export to .parquet.")
        if (text == "").any():
            notes.add("Empty text cannot be told from missing text in", name)
    elif each.kind == "number":
        if item.special:
            each.special |= {
                int(key): item.special[int(key)] for key in values.filter(is_special(values, item)).unique()
            }
        numbers = _floats(without_special(values, item)).drop_nulls().drop_nans().to_numpy()
        each.low, each.high = float(numbers.min(initial=each.low)), float(numbers.max(initial=each.high))
        each.whole = each.whole and bool((numbers == np.floor(numbers)).all())
    elif each.kind != "date" and (values.dt.nanosecond() % 10**6 != 0).any():
        notes.add("Times may be rounded below the millisecond in", name)


def _settle(each: Field, notes: Notes) -> None:
    column, item = each.column, each.column.item
    if each.name != column.name:
        notes.renamed[column.name] = each.name
    labelled = {key: spelling for key, spelling in item.special.items() if key in item.value_labels}
    each.special = dict(sorted((each.special | labelled).items(), reverse=True))
    exact_below = 2**53 if column.dtype.is_integer() else math.inf
    if isinstance(column.dtype, pl.Decimal):
        exact_below = 10.0 ** (15 - column.dtype.scale)
    largest = max(each.high, -each.low)
    if each.kind == "number" and math.isfinite(largest) and largest >= exact_below:
        # Room for a sign, and for a carry in the rounded range.
        digits = len(f"{largest:.0f}") + 2 + (column.dtype.scale + 1 if isinstance(column.dtype, pl.Decimal) else 0)
        each.kind, each.width = "text", max([digits, *(len(word.encode()) for word in each.special.values())])
        notes.add("Numbers with more digits than the format keeps were written as text in", column.name)
    if each.kind == "text":
        each.width = max([each.width, *(len(str(value).encode()) for value in each.value_labels)])
