"""Work side by side in one process. The kernels, NumPy and Polars all release the GIL."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
_IDLE = ContextVar("idle", default=False)


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def side_by_side(work: Callable[[Task], Outcome], tasks: Sequence[Task]) -> list[Outcome]:
    """The outcomes in the order of the tasks, so that the number of cores changes no result."""
    cores = count_cores()
    if min(cores, len(tasks)) < 2:
        return [work(task) for task in tasks]
    pool = ThreadPoolExecutor(cores)
    try:
        return list(pool.map(work, tasks))
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def idle_cores(are_idle: bool = True) -> Iterator[None]:
    """Tell `on_idle_cores` that the other cores are waiting for this thread."""
    token = _IDLE.set(are_idle)
    try:
        yield
    finally:
        _IDLE.reset(token)


def on_idle_cores(work: Callable[[Task], Outcome], tasks: Sequence[Task]) -> list[Outcome]:
    return side_by_side(work, tasks) if _IDLE.get() else [work(task) for task in tasks]
