"""Work side by side in one process. The kernels, NumPy and Polars all release the GIL."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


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
