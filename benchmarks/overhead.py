"""What Dask and Zarr cost: the pipeline's iteration against the in-memory one, and the gain from a second worker.

All hosts are timed in turn, several times over, and each figure is a median. A lone worker shares the driver's core.
"""

import argparse
import os
import pickle
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import count
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from gerbil.mcmc.chains import advance, start_chain
from gerbil.methods import build_method
from gerbil.table.preparing import prepare
from gerbil_pipeline.cluster.client import Cluster, Ticket
from gerbil_pipeline.config import Config, load_config
from gerbil_pipeline.job import Job
from gerbil_pipeline.progress import Event

from .markdown import print_table
from .processes import simulated

SEEDS = count(1)


class Iteration(NamedTuple):
    seconds: float
    driver: float  # its processor seconds, with the local scheduler's
    received: int  # bytes of one worker's statistics, at most
    chunks: int


def in_memory(config: Config, iterations: int) -> float:
    """Seconds for an iteration of one chain, on one core."""
    model, _, chunks, _ = prepare(pl.read_parquet(str(config.source.path)), config.survey, config.settings)
    method = build_method(model.plan)
    with threadpool_limits(1):
        chain = advance(method, chunks, start_chain(method, chunks, 0), 1)
        began = time.perf_counter()
        advance(method, chunks, chain, 1 + iterations)
    return (time.perf_counter() - began) / iterations


def in_pipeline(config: Config, workers: int, chains: int, streaming: bool = False) -> Iteration:
    """An iteration of one chain: the slope of the progress, from when all chains are under way."""
    seen: dict[float, tuple[float, float]] = {}
    sizes, result = dict[object, int](), Cluster.result

    def weighed(cluster: Cluster, ticket: Ticket) -> Any:
        answer = result(cluster, ticket)
        if ticket.future.key.startswith("update") and tuple(answer) not in sizes and seen:
            sizes[tuple(answer)] = len(pickle.dumps(answer))
        return answer

    def watch(event: Event) -> None:
        if (event.step, event.kind) == ("sample", "advanced") and event.done >= 0.15 * event.total:
            seen.setdefault(event.done, (time.perf_counter(), time.process_time()))

    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(cores)[:workers])
    # A new seed makes new chains, and reuses the steps before them.
    settings = replace(config.settings, imputations=chains, seed=next(SEEDS))
    with (
        Job(replace(config, settings=settings), workers, progress=watch) as job,
        patch.object(Cluster, "result", weighed),
    ):
        if streaming:
            job.workspace.capacity = lambda slot: 0
        job.run_step("sample")
    os.sched_setaffinity(0, cores)
    # Chains side by side report in turn, so compare moments at which each has reported equally often.
    moments = sorted(seen.items())
    if len(moments) <= chains:
        raise SystemExit("The chains were too short to time. Raise --iterations.")
    (first, began), (last, ended) = moments[(len(moments) - 1) % chains], moments[-1]
    seconds, driver = np.subtract(ended, began) / (last - first)
    return Iteration(seconds, driver, max(sizes.values(), default=0), len(job.workspace.chunks))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in {"rows": 33_641, "items": 284, "iterations": 30, "checkpoint-seconds": 8, "rounds": 3}.items():
        parser.add_argument(f"--{flag}", type=int, default=default)
    parser.add_argument("--design", choices=["wide-survey", "panel"], default="wide-survey")
    given = parser.parse_args()
    blocks = {"model": {"iterations": given.iterations}, "compute": {"checkpoint_seconds": given.checkpoint_seconds}}
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(2, get_context("spawn")) as pool:
        config = load_config(simulated(Path(folder), given.design, given.rows, {"items": given.items}, **blocks))
        times = [
            (
                pool.submit(in_memory, config, given.iterations // 2).result(),
                in_pipeline(config, 1, 1).seconds,
                in_pipeline(config, 1, 1, streaming=True).seconds,
                sum(pool.map(in_memory, [config] * 2, [given.iterations // 2] * 2)) / 4,
                in_pipeline(config, 2, 2).seconds,
                *in_pipeline(config, 2, 1),
            )
            for _ in range(given.rounds)
        ]
    alone, one, streamed, pair, beside, shared, driver, received, chunks = np.median(times, axis=0)
    ideal = alone / pair
    rows = [
        ("in memory", alone, "", ""),
        ("pipeline, one worker", one, one / alone, "over in memory"),
        ("pipeline, one worker, every chunk through Zarr", streamed, streamed / alone, "over in memory"),
        ("in memory, two independent processes", pair, ideal, "speed-up"),
        ("pipeline, two workers, two chains", beside, one / beside / ideal, "speed-up over the independent processes'"),
        ("pipeline, two workers, one chain", shared, one / shared / ideal, "speed-up over the independent processes'"),
    ]
    print_table(["host", "seconds an iteration", "ratio", "of"], rows)
    header = ["chunks of the shared chain", "the driver's seconds an iteration", "MB from each worker"]
    print_table(header, [(int(chunks), driver, received / 1e6)], 3)


if __name__ == "__main__":
    main()
