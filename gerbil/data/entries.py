"""One column's cells: which hold answers, and in what type they are compared."""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..errors import InputError
from ..spec.survey import Survey, Value, Variable
from .dates import from_days, to_days

Mask = NDArray[np.bool_]

ANSWER = 0
BLANK = 1  # null, NaN, empty text or a missing code
SKIP = 2  # a skip code
OTHERWISE = 3  # the `otherwise` value, which is an answer only where the question was asked
AWAY = 4  # no row
SCATTERED = (pl.String, pl.Float32, pl.Float64, pl.Int8, pl.Int16, pl.Int32, pl.Int64)


@dataclass(frozen=True, eq=False)
class Entries:
    """A column's cells, wave after wave. Series have no name here, because Polars takes some names as patterns."""

    values: pl.Series
    state: NDArray[np.int8]

    def take(self, cells: NDArray[np.intp]) -> "Entries":
        return Entries(self.values.gather(cells), self.state[cells])

    def filled(self, where: Mask, values: pl.Series) -> "Entries":
        return Entries(overlay(self.values, where, values), self.state)


def overlay(series: pl.Series, where: Mask, values: pl.Series) -> pl.Series:
    """A copy with `values` (one, or one for each) at the masked positions."""
    positions = np.flatnonzero(where)
    if not len(positions):
        return series
    if series.dtype in SCATTERED:  # several times as fast
        each = values.cast(series.dtype)
        return series.clone().scatter(positions, each.new_from_index(0, len(positions)) if len(each) == 1 else each)
    source = np.arange(len(series), dtype=np.uint32)
    source[positions] = len(series) + np.arange(len(values))
    return pl.concat([series, values.cast(series.dtype)]).gather(source)


def is_text(dtype: pl.DataType) -> bool:
    return dtype in (pl.String, pl.Categorical, pl.Enum)


def working_type(dtype: pl.DataType, variable: Variable) -> pl.DataType | None:
    """The type in which a column's answers are held, or None if it cannot be imputed."""
    if is_text(dtype):
        numeric = variable.type in ("continuous", "semicontinuous") or variable.mass is not None
        return pl.Float64() if numeric else pl.String()
    if dtype in (pl.Boolean, pl.Float32, pl.UInt64):
        return dtype
    if dtype.is_integer() or (isinstance(dtype, pl.Decimal) and dtype.scale == 0):
        return pl.Int64()  # so that arithmetic in a rule does not overflow
    return pl.Float64() if dtype.is_numeric() or (dtype.is_temporal() and variable.type == "continuous") else None


def is_blank(column: pl.Series) -> Mask:
    """Null, NaN or empty text."""
    empty = column.cast(pl.String) == "" if is_text(column.dtype) else column.is_null()
    return (column.is_nan() if column.dtype.is_float() else empty).fill_null(True).to_numpy()


def not_ticked(dtype: pl.DataType) -> Value:
    """What the model and the rules see in a blank tick box."""
    return "" if is_text(dtype) else False if dtype == pl.Boolean else 0


def convert(value: Value, dtype: pl.DataType) -> Any:
    """A declared value as a column of this type would hold it, or None if it cannot."""
    if is_text(dtype):
        text = value if isinstance(value, str) else str(value).removesuffix(".0").lower()
        return None if isinstance(dtype, pl.Enum) and text not in dtype.categories.to_list() else text
    if dtype == pl.Boolean:
        return {"true": True, "1": True, "false": False, "0": False}.get(str(value).lower())
    try:
        number = (int(value) if value.lstrip("-").isdecimal() else float(value)) if isinstance(value, str) else value
        if not dtype.is_numeric() or not math.isfinite(number) or (dtype.is_integer() and number != int(number)):
            return None
        if dtype == pl.Int64 and abs(number) < 2**63:
            return int(number)
        if dtype.is_integer():
            return pl.Series([int(number)], dtype=dtype, strict=False).item()
        return float(np.float32(number) if dtype == pl.Float32 else number)
    except (ValueError, OverflowError):
        return None


def natural_order(texts: Collection[str]) -> list[str]:
    """By value if all are numbers, else by name, with w2 before w10."""
    if all(convert(text, pl.Float64()) is not None for text in texts):
        return sorted(texts, key=lambda text: (float(text), text))
    return sorted(texts, key=lambda text: (re.sub(r"\d+", lambda digits: digits[0].zfill(20), text).lower(), text))


def spellings(codes: Iterable[Value], dtype: pl.DataType) -> list[Any]:
    """The ways in which a column of this working type may hold these codes. The code 0 never means false."""
    found: list[Any] = []
    for code in codes:
        if dtype == pl.String:
            found += [convert(code, dtype), str(code), f"{code}.0"]
        elif isinstance(code, bool) == (dtype == pl.Boolean):
            found.append(convert(code, dtype))
    return [code for code in dict.fromkeys(found) if code is not None]


def codes_of(name: str, survey: Survey) -> tuple[tuple[Value, ...], tuple[Value, ...]]:
    """A column's missing and skip codes. What the variable lists itself overrides the file's lists."""
    variable = survey.variable(name)
    own = {str(value) for listed in (variable.missing, variable.skipped, variable.levels) for value in listed or ()}
    missing, skipped = (
        tuple(code for code in shared if str(code) not in own) if listed is None else listed
        for listed, shared in ((variable.missing, survey.missing), (variable.skipped, survey.skipped))
    )
    return missing, skipped


def holds(values: pl.Series, codes: Sequence[Value]) -> Mask:
    found = spellings(codes, values.dtype)
    if not found:
        return np.zeros(len(values), np.bool_)
    if len(found) == 1 and values.dtype == pl.String:
        return values.eq_missing(found[0]).to_numpy()
    return values.is_in(pl.Series(found, dtype=values.dtype).implode()).fill_null(False).to_numpy()


def _mark(state: NDArray[np.int8], values: pl.Series, missing: Sequence[Value], skipped: Sequence[Value]) -> None:
    for codes, meaning in ((missing, BLANK), (skipped, SKIP)):
        if codes:
            state[np.flatnonzero(holds(values, codes))] = meaning


def read_entries(name: str, column: pl.Series, survey: Survey) -> Entries:
    """Sort a column's cells into answers, blanks and skips. Only answers and `otherwise` keep their value."""
    variable = survey.variable(name)
    dtype = working_type(column.dtype, variable)
    state = column.is_null().to_numpy() * np.int8(BLANK)
    if dtype is None:
        return Entries(column, state)
    missing, skipped = codes_of(name, survey)
    values = column
    if is_text(column.dtype):
        values = column.cast(pl.String)
        _mark(state, values, missing if "" in (variable.levels or ()) else (*missing, ""), skipped)
    elif column.dtype.is_temporal():  # its codes are dates, not the numbers of the other columns
        if missing or skipped:
            _mark(state, column.dt.to_string("iso").str.strip_suffix(" 00:00:00.000000"), missing, skipped)
        values, missing, skipped = to_days(column), (), ()
    if values.dtype != dtype:
        readable = (values.str.strip_chars() if values.dtype == pl.String else values).cast(dtype, strict=False)
        if len(unfit := np.flatnonzero(readable.is_null().to_numpy() & (state == ANSWER))):
            raise InputError(
                f"Column {name!r} holds {values[int(unfit[0])]!r}, which cannot be read as a number. "
                "List it under `missing` or `skipped`, or change the column's type."
            )
        values = readable
    if dtype != pl.String:
        if dtype.is_float() and values.is_nan().any():
            state[values.is_nan().fill_null(False).to_numpy()] = BLANK
        _mark(state, values, missing, skipped)
    if variable.otherwise is not None:
        otherwise = convert(variable.otherwise, dtype)
        possible = variable.levels is None or otherwise in [convert(level, dtype) for level in variable.levels]
        state[holds(values, [otherwise]) & (state == ANSWER)] = OTHERWISE if possible else SKIP
    empty = (state == BLANK) | (state == SKIP)
    if np.count_nonzero(empty) > values.null_count():
        values = overlay(values, empty, pl.Series([None]))
    if variable.type == "checkbox":
        blank = is_blank(column)
        values, state[blank] = overlay(values, blank, pl.Series([not_ticked(dtype)])), ANSWER
    return Entries(values, state)


def derived_type(computed: pl.DataType, stored: pl.DataType | None) -> pl.DataType:
    """The type of a derived column: the input's, if that can be trusted to hold the result."""
    if stored is None:
        return computed
    fits = (
        (stored.is_float() and computed.is_numeric())
        or (stored.is_numeric() and computed == pl.Boolean)
        or (stored in (pl.Int32, pl.Int64) and computed.is_integer())
        or (stored == pl.Categorical and is_text(computed))
    )
    return stored if fits else computed


def as_stored(values: pl.Series, dtype: pl.DataType) -> pl.Series:
    """Working values in the column's own type."""
    if dtype.is_temporal() and values.dtype.is_float():
        return from_days(values, dtype)
    if is_text(dtype) and values.dtype.is_float():
        values = values.cast(pl.String).str.strip_suffix(".0")
    return values.cast(dtype)
