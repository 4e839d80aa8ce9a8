"""Dates and times from the numbers that Stata, SPSS and SAS store. What would not convert exactly stays a number."""

import re
from datetime import date

import polars as pl

from ..codebook import Metadata

DAY = 86_400
# The day that each format counts from, and how many of its units make a day in dates and in times.
CLOCKS = {
    "dta": (date(1960, 1, 1), 1, 1000 * DAY),
    "sav": (date(1582, 10, 14), DAY, DAY),
    "sas7bdat": (date(1960, 1, 1), 1, DAY),
    "xpt": (date(1960, 1, 1), 1, DAY),
}


def without_codes(numbers: pl.Series, item: Metadata) -> pl.Series:
    coded = numbers.is_in([float(code) for code in item.special])
    for low, high in item.user_missing:
        coded |= numbers.is_between(float(low), float(high))
    return numbers.set(coded.fill_null(False), None)


def clock_type(suggested: pl.DataType, format: str, item: Metadata, low: float, high: float) -> pl.DataType | None:
    """The type for a column that a library takes for `suggested`, given its lowest and highest number."""
    if suggested == pl.Date:
        # Stata's %tm, %tq and %ty count months, quarters and years, not days.
        return None if format == "dta" and not re.match("%-?t?d", item.format or "") else suggested
    if suggested == pl.Time and low >= 0 and high < CLOCKS[format][2]:
        return suggested
    return pl.Datetime("us") if suggested == pl.Datetime or format == "dta" else None


def to_clock(numbers: pl.Series, dtype: pl.DataType, format: str) -> pl.Series:
    epoch, in_dates, in_times = CLOCKS[format]
    offset = (epoch - date(1970, 1, 1)).days
    if dtype == pl.Date:
        return (numbers // in_dates + offset).cast(pl.Int32).cast(pl.Date)
    if dtype == pl.Time:
        return ((numbers * (DAY * 1e6 / in_times)).round().cast(pl.Int64) * 1000).cast(pl.Time)
    return ((numbers + offset * in_times) * (DAY * 1e6 / in_times)).round().cast(pl.Int64).cast(dtype)
