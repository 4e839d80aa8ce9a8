"""Compiled kernels, cached where a folder can be written."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

from numba import njit
from numba.core.compiler_lock import global_compiler_lock

uncached: list[str] = []
# Held, by a kernel's name, while it is loaded or compiled. Processes that share the cache put a lock here.
exclusively: Callable[[str], AbstractContextManager[object]] = nullcontext


def compiled(**options: Any) -> Any:
    """A decorator. Numba caches beside the source, or else in the user's own cache folder."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            kernel = njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:  # neither can be written
            uncached.append(function.__name__)
            return njit(nogil=True, **options)(function)
        if hasattr(kernel, "compile"):  # not under NUMBA_DISABLE_JIT
            kernel.compile = partial(_compile, f"{function.__module__}.{function.__name__}", kernel.compile)
        return kernel

    return decorate


def _compile(name: str, load_or_compile: Callable[[object], object], signature: object) -> object:
    """Numba's own lock comes first, so that all locks are taken from caller to callee, and none waits in a circle."""
    with exclusively(name):
        pass  # wait for another process here, where this one's other threads can go on compiling
    with global_compiler_lock, exclusively(name):
        return load_or_compile(signature)
