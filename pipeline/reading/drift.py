"""One type for an item whose type differs between waves or files, and the way back."""

import polars as pl

SIGNED = (pl.Int8, pl.Int16, pl.Int32, pl.Int64)
UNSIGNED = (pl.UInt8, pl.UInt16, pl.UInt32, pl.UInt64)
PLAIN = {str(dtype): dtype for dtype in (*SIGNED, *UNSIGNED, pl.Float32, pl.Float64, pl.String, pl.Boolean, pl.Date)}


def recast_back(values: pl.Series, dtype: str) -> pl.Series:
    """Completed values in the type that their column had in the input."""
    return values.cast(PLAIN[dtype]) if dtype in PLAIN else values
