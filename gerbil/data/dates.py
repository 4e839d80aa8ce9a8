"""Dates and times that are imputed. The model holds them as days since 1970, whatever their stored unit."""

import polars as pl

MICROSECONDS = 86_400_000_000  # in a day


def to_days(column: pl.Series) -> pl.Series:
    if column.dtype == pl.Date:
        return column.to_physical().cast(pl.Float64)
    if column.dtype == pl.Time:
        column = column.cast(pl.Duration("ns"))
    count = column.dt.total_microseconds() if column.dtype == pl.Duration else column.dt.epoch("us")
    return count // MICROSECONDS + count % MICROSECONDS / MICROSECONDS


def from_days(days: pl.Series, dtype: pl.DataType) -> pl.Series:
    if dtype == pl.Date:
        return days.round().cast(pl.Int32).cast(pl.Date)
    whole = days.floor()
    count = whole.cast(pl.Int64) * MICROSECONDS + ((days - whole) * MICROSECONDS).round().cast(pl.Int64)
    # Far from 1970 a float cannot tell microseconds apart, and would move a time off its whole second.
    seconds = (count + 500_000) // 1_000_000 * 1_000_000
    count = seconds.zip_with(((count - seconds).abs() <= days.abs() / 2**16).fill_null(False), count)
    if isinstance(dtype, pl.Datetime):
        return count.cast(pl.Datetime("us", dtype.time_zone)).dt.cast_time_unit(dtype.time_unit)
    return (count * 1000).cast(pl.Time) if dtype == pl.Time else count.cast(pl.Duration("us")).cast(dtype)
