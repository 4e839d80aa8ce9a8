"""A national panel: what `gerbil check` projects, against a run of a few iterations; and the hours at the defaults.

The run has every step, all respondents, and a chain for each of two workers. At the full size it takes most of an hour;
`--people 8200 --items 100` takes a few minutes.
"""

import argparse
import re
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from gerbil.mcmc.convergence import CHECKS
from gerbil.spec.survey import Settings
from gerbil_pipeline.budget import memory_in_use
from gerbil_pipeline.commands.check import check
from gerbil_pipeline.config import load_config
from gerbil_pipeline.job import Job
from gerbil_pipeline.progress import Event

from .markdown import print_table
from .processes import simulated

CHAINS = 2


class Clock:
    """When each step began and ended, and when each chain was first seen at each iteration after its first."""

    def __init__(self) -> None:
        self.steps: dict[str, float] = {}
        self.chains: dict[str, dict[int, float]] = {}

    def __call__(self, event: Event) -> None:
        now, reached = time.perf_counter(), re.match(r"(chain \d+), iteration ([1-9]\d*)", event.message)
        if event.kind in ("started", "done"):
            self.steps[event.step] = now - self.steps.get(event.step, 0)
        elif reached:
            self.chains.setdefault(reached[1], {}).setdefault(int(reached[2]), now)

    def iteration(self) -> float:
        """Seconds of the whole machine for one chain's iteration. Chains side by side share their time."""
        if any(len(seen) < 2 for seen in self.chains.values()):
            raise SystemExit("The chains were too short to time. Raise --iterations.")
        spans = sorted((min(seen.values()), max(seen.values())) for seen in self.chains.values())
        side_by_side = sum(began < spans[0][1] for began, _ in spans)
        iterations = sum(max(seen) - min(seen) for seen in self.chains.values())
        return sum(ended - began for began, ended in spans) / iterations / side_by_side


@contextmanager
def watching_memory() -> Iterator[list[int]]:
    seen, finished = [0], threading.Event()

    def watch() -> None:
        while not finished.wait(0.2):
            seen.append(memory_in_use())

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield seen
    finally:
        finished.set()


def projected(path: Path) -> dict[str, Any]:
    return check(load_config(path))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for flag, default in {"people": 50_000, "waves": 12, "items": 500, "iterations": 5}.items():
        parser.add_argument(f"--{flag}", type=int, default=default)
    parser.add_argument("--memory", default="15GB")
    given, clock = parser.parse_args(), Clock()
    shape = {"waves": given.waves, "items": given.items}
    blocks = {"model": {"imputations": CHAINS, "iterations": given.iterations}, "compute": {"memory": given.memory}}
    with tempfile.TemporaryDirectory() as folder:
        path = simulated(Path(folder), "gated-panel", given.people * given.waves, shape, **blocks)
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # so that its memory is not the run's
            facts = pool.submit(projected, path).result()
        with watching_memory() as memory, Job(load_config(path), progress=clock) as job:
            job.run()

    print_table(["step", "seconds"], clock.steps.items(), 0)
    iteration, whole = clock.iteration(), sum(clock.steps.values())
    pairs = [
        ("seconds for an iteration of one chain", facts["pass_seconds"] / facts["workers"], iteration),
        ("seconds for this run", facts["seconds"][0], whole),
        ("peak GB; only the check counts Prefect", facts["memory"]["peak"] / 1e9, max(memory) / 1e9),
    ]
    header = [f"on {facts['workers']} workers", "gerbil check", "measured", "ratio"]
    print_table(header, ((*each, each[1] / each[2]) for each in pairs), 2)
    # What a chain costs besides its iterations: its start, its checkpoints, and its imputation's decoding.
    imputations, once = Settings().imputations, whole - clock.steps["sample"] - clock.steps["decode"]
    each = (whole - once) / CHAINS - given.iterations * iteration
    hours = [(count, (once + imputations * (each + count * iteration)) / 3600) for count in CHECKS]
    print_table(["if chains settle at iteration", f"hours for {imputations} imputations"], hours, 2)


if __name__ == "__main__":
    main()
