"""Compiled kernels: cached where a folder can be written, and announced when they have to be made."""

from collections.abc import Callable
from typing import Any

from numba import njit
from numba.core.event import Listener

NOTICE = "Compiling for this machine, which can take a minute. Later runs reuse the result."
UNCACHED = "Compiling, which can take a minute. To do it only once, set NUMBA_CACHE_DIR to a folder that you can write."
_uncached: list[str] = []


def compiled(**options: Any) -> Any:
    """A decorator. Numba caches beside the source, or else in the user's own cache folder."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:  # neither can be written
            _uncached.append(function.__name__)
            return njit(nogil=True, **options)(function)

    return decorate


def notice() -> str:
    return UNCACHED if _uncached else NOTICE


class OnFirstCompile(Listener):
    """For Numba's event "numba:compile", which a kernel that is found in the cache does not raise."""

    def __init__(self, call: Callable[[], object]) -> None:
        self._calls = [call]

    def on_start(self, event: object) -> None:
        while self._calls:
            self._calls.pop()()

    def on_end(self, event: object) -> None:
        pass
