"""Announcing that kernels have to be compiled."""

from collections.abc import Callable

from numba.core.event import Listener

from ..compiling import compiled, uncached

__all__ = ["OnFirstCompile", "compiled", "notice"]

NOTICE = "Compiling for this machine, which can take a minute. Later runs reuse the result."
UNCACHED = "Compiling, which can take a minute. To do it only once, set NUMBA_CACHE_DIR to a folder that you can write."


def notice() -> str:
    return UNCACHED if uncached else NOTICE


class OnFirstCompile(Listener):
    """For Numba's event "numba:compile", which a kernel that is found in the cache does not raise."""

    def __init__(self, call: Callable[[], object]) -> None:
        self._calls = [call]

    def on_start(self, event: object) -> None:
        while self._calls:
            self._calls.pop()()

    def on_end(self, event: object) -> None:
        pass
