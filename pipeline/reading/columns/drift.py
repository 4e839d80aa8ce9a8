"""One type for an item whose type differs between waves or files, and the way back."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import polars as pl

from gerbil.errors import InputError

INTEGERS = (pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt16, pl.UInt32, pl.UInt64)
OTHERS = (pl.Float32, pl.Float64, pl.String, pl.Categorical, pl.Boolean, pl.Date)
PLAIN = {str(dtype): dtype for dtype in (*INTEGERS, *OTHERS)}

Version = tuple[pl.DataType, Callable[[], Iterator[pl.Series]]]  # one wave's type, and a way to read its values


def common_type(name: str, versions: Sequence[Version], is_id: bool, warnings: list[str]) -> pl.DataType:
    """A type that holds every version's values. Values are read only if the types differ."""
    if len({dtype for dtype, _ in versions}) == 1:
        return versions[0][0]
    # An empty column's type means nothing.
    versions = [each for each in versions if any(part.null_count() < len(part) for part in each[1]())] or versions[:1]
    dtypes = [dtype for dtype, _ in versions]
    if len(set(dtypes)) == 1:
        return dtypes[0]
    texts = [read for dtype, read in versions if is_text(dtype)]
    numbers = [dtype for dtype in dtypes if dtype.is_numeric() or dtype == pl.Boolean]
    if all(dtype in (pl.Date, pl.Datetime) for dtype in dtypes):
        return next(dtype for dtype in dtypes if dtype == pl.Datetime)
    if any(dtype.is_nested() for dtype in dtypes):
        raise InputError(f"Column {name!r} has the types {set(dtypes)} in different waves or files. Give it one.")
    if len(texts) + len(numbers) < len(dtypes) or not numbers:
        return pl.String()
    whole = all(not (dtype.is_float() or dtype.is_decimal()) for dtype in numbers)
    for values in (part.cast(pl.String).drop_nulls() for read in texts for part in read()):
        other = values.filter(values.cast(pl.Float64, strict=False).is_null() | values.str.contains("^0[0-9]"))
        if is_id:
            return pl.String()
        if len(other):
            warnings.append(
                f"Column {name!r} holds numbers in some waves or files, and text such as {other[0]!r} in others, so it "
                "is text in all. If the text spells out the numbers, recode it; if it is a code, declare it."
            )
            return pl.String()
        whole &= values.cast(pl.Int64, strict=False).null_count() == 0
    if is_id and not whole:  # a float would round the long ids of the other files
        whole = all((part == part.floor()).all() for dtype, read in versions if dtype.is_float() for part in read())
    return pl.Int64() if whole else pl.Float64()


def is_text(dtype: pl.DataType) -> bool:
    return dtype in (pl.String, pl.Categorical, pl.Enum)


def recast(values: pl.Series, dtype: pl.DataType) -> pl.Series:
    if values.dtype == dtype:
        return values
    if values.null_count() == len(values):
        return pl.Series(values.name, [], dtype).clear(len(values))
    if values.dtype.is_float() and dtype == pl.String:
        return values.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    return (values.cast(pl.String) if is_text(values.dtype) else values).cast(dtype)


def recast_back(values: pl.Series, dtype: str) -> pl.Series:
    """Completed values in the type that their column had in the input."""
    if dtype not in PLAIN:
        return values
    target = PLAIN[dtype]()
    if values.dtype == pl.String and target == pl.Boolean:
        return values.replace_strict({"true": True, "false": False}, return_dtype=pl.Boolean)
    if values.dtype == pl.String and target == pl.Date:
        return values.str.to_date("%Y-%m-%d")
    if values.dtype.is_float() and target.is_integer():
        values = values.round()
    return recast(recast(values, pl.String()) if is_text(target) else values, target)


def can_hold(dtype: str, values: Iterable[Any], long_dtype: pl.DataType) -> bool:
    """Whether a column of the input can take values that imputation may borrow from other waves."""
    try:
        borrowed = pl.Series(list(values), strict=False).cast(long_dtype)
        narrowed = recast_back(borrowed, dtype)
        if dtype == "Float32":
            return bool(((narrowed - borrowed).abs() < 1e-2).all())
        return recast(narrowed, long_dtype).equals(borrowed)
    except pl.exceptions.PolarsError:
        return False
