"""The caller's frame: Polars as it is, pandas through a translation."""

import sys
from dataclasses import dataclass
from typing import Any

import polars as pl

from ..errors import InputError
from ..spec.survey import Survey


@dataclass(frozen=True, eq=False)
class CallerFrame:
    """The table to impute, and the way back from decoded frames to what the caller gave."""

    table: pl.DataFrame
    survey: Survey

    def completed(self, completed: pl.DataFrame, flags: pl.DataFrame) -> Any:
        return completed

    def flags(self, completed: pl.DataFrame, flags: pl.DataFrame) -> Any:
        return flags


def is_frame(given: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return isinstance(given, pl.DataFrame | pl.LazyFrame) or (
        pandas is not None and isinstance(given, pandas.DataFrame)
    )


def adapt(frame: Any, survey: Survey) -> CallerFrame:
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return CallerFrame(frame.collect() if isinstance(frame, pl.LazyFrame) else frame.clone(), survey)
    if is_frame(frame):
        from .pandas_frames import from_pandas

        return from_pandas(frame, survey)
    raise InputError(f"The data must be a Polars or pandas DataFrame, not {type(frame).__name__}.")
