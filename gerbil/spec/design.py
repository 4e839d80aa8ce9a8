"""Replicate weights, as the user declares them."""

import fnmatch
import math
import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any, TypedDict

from ..errors import InputError, nearest

REPLICATION_METHODS = ("fay", "brr", "jackknife", "bootstrap")


class ReplicateWeights(TypedDict):
    columns: list[str]  # names, or patterns such as repwt*
    method: str
    rho: float  # Fay's coefficient; 0 for the other methods
    scale: float | list[float] | None  # the variance's multiplier, or one for each replicate; None for the method's own
    mse: bool  # measure the replicates from the full sample's estimate, not from their own mean


@lru_cache(maxsize=8)
def column_pattern(columns: tuple[str, ...]) -> re.Pattern[str]:
    return re.compile("|".join(f"{re.escape(name)}|{fnmatch.translate(name)}" for name in columns))


def _is_number(given: Any) -> bool:
    return isinstance(given, int | float) and not isinstance(given, bool) and math.isfinite(given)


def parse_replicate_weights(given: Any) -> ReplicateWeights:
    if not isinstance(given, Mapping):
        raise InputError(f"must be like {{columns: 'repwt*', method: jackknife}}, not {given!r}")
    keys = ReplicateWeights.__annotations__
    if unknown := [key for key in given if key not in keys]:
        raise InputError(f"has the unknown key {unknown[0]!r}. {nearest(unknown[0], keys)}".rstrip("."))
    columns, method, rho, scale, mse = (given.get(key) for key in keys)
    columns = [columns] if isinstance(columns, str) else list(columns) if isinstance(columns, Iterable) else []
    if not columns or not all(isinstance(name, str) for name in columns):
        raise InputError("needs `columns`: a pattern such as 'repwt*', or a list of names in quotes")
    if str(method).lower() not in REPLICATION_METHODS:
        raise InputError(f"needs a `method`, one of {', '.join(REPLICATION_METHODS)}, not {method!r}")
    method = str(method).lower()
    if method == "fay" and (rho is None or not _is_number(rho) or not 0 <= rho < 1):
        raise InputError(f"needs Fay's `rho`, at least 0 and below 1, not {rho!r}. The survey's documentation gives it")
    if method != "fay" and rho:
        raise InputError(f"has `rho`, which only the method fay takes. Remove it, or change the method from {method}")
    if scale is not None:
        several = isinstance(scale, Iterable) and not isinstance(scale, str)
        scales = list(scale) if several else [scale]
        if not all(_is_number(each) and each >= 0 for each in scales) or not any(scales):
            raise InputError(f"needs a positive number as its `scale`, or one for each replicate, not {scale!r}")
        scale = [float(each) for each in scales] if several else float(scales[0])
    if not isinstance(mse, bool | None):
        raise InputError(f"needs true or false as its `mse`, not {mse!r}")
    return {"columns": columns, "method": method, "rho": float(rho or 0), "scale": scale, "mse": bool(mse)}
