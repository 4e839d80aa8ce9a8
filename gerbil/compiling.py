"""Compiled kernels, cached where a folder can be written."""

from collections.abc import Callable
from typing import Any

from numba import njit

uncached: list[str] = []


def compiled(**options: Any) -> Any:
    """A decorator. Numba caches beside the source, or else in the user's own cache folder."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:  # neither can be written
            uncached.append(function.__name__)
            return njit(nogil=True, **options)(function)

    return decorate
