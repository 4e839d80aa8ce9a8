"""A panel of three chunks, its imputations in memory, and a Dask cluster started as an operator would start one."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import gerbil
from gerbil_pipeline.config import parse_config
from gerbil_pipeline.job import Job

VARIABLES = {"smoker": "binary", "daily": {"type": "continuous", "asked_if": "smoker = 'yes'"}}
MODEL = {"imputations": 3, "iterations": 3, "seed": 5}
# For the object store that one test starts. Workers read them when they start.
DUMMY_KEYS = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_EC2_METADATA_DISABLED": "true"}


def draw_panel(people, seed=0):
    """Two waves in random order, with some rows absent."""
    rng, rows = np.random.default_rng(seed), 2 * people
    trait = np.repeat(rng.normal(size=people), 2)
    smoker = trait + rng.normal(size=rows) > 0.5
    frame = pl.DataFrame(
        {
            "person": np.repeat(np.arange(people), 2),
            "year": np.tile([2020, 2021], people),
            "smoker": pl.Series(["no", "yes"]).gather(smoker.astype(np.uint32)),
            "daily": pl.Series(np.rint(10 + 2 * trait + rng.normal(size=rows)).astype(np.int32)),
            "score": np.round(trait + rng.normal(size=rows), 1),
        }
    )
    gate = rng.random(rows) < 0.2
    holes = {"smoker": gate, "daily": gate | ~smoker | (rng.random(rows) < 0.2), "score": rng.random(rows) < 0.3}
    frame = frame.with_columns(frame[name].set(pl.Series(mask), None) for name, mask in holes.items())
    return frame[rng.permutation(rows)[: rows * 19 // 20]]


@dataclass
class Study:
    """A data file, and the means to run the pipeline on it."""

    frame: pl.DataFrame
    folder: Path
    scheduler: str

    def __post_init__(self):
        self.data, self.out, self.events = self.folder / "panel.parquet", self.folder / "out", []
        self.frame.write_parquet(self.data)

    def mapping(self, **blocks):
        base = {
            "input": {"path": str(self.data), "id": "person", "wave": "year"},
            "variables": VARIABLES,
            "model": MODEL,
            "compute": {"scheduler": self.scheduler, "memory": "64GB"},
            "output": {"path": str(self.out)},
        }
        return {name: block | blocks.get(name, {}) for name, block in base.items()}

    def job(self, on=lambda event: None, **blocks):
        self.events.clear()
        config = parse_config(self.mapping(**blocks), self.folder)
        return Job(config, progress=lambda event: (self.events.append(event), on(event)))

    def run(self, on=lambda event: None, **blocks):
        with self.job(on, **blocks) as job:
            return job.run()

    def run_until(self, step, **blocks):
        """Stop when `step` is done."""
        with self.job(**blocks) as job:
            for name in job.steps[: job.steps.index(step) + 1]:
                job.run_step(name)

    def steps(self, kind):
        return [event.step for event in self.events if event.kind == kind]

    @property
    def notes(self):
        return "\n".join(event.message for event in self.events if event.kind == "note")

    def in_memory(self, **options):
        return gerbil.impute(self.frame, variables=VARIABLES, id="person", wave="year", **MODEL | options)


@pytest.fixture(scope="session")
def assert_same():
    def compare(run, result):
        for k in range(1, run.imputations + 1):
            assert_frame_equal(pl.concat(run.batches(k)), result.completed(k), check_exact=True)

    return compare


class Operator:
    """Starts `dask scheduler` and `dask worker` as separate processes."""

    def __init__(self, folder):
        self.folder, self.processes = folder, []
        file = folder / "scheduler.json"
        self._start("scheduler", "--port", "0", "--scheduler-file", str(file))
        deadline = time.monotonic() + 120
        while not (file.exists() and file.read_text().rstrip().endswith("}")):
            assert time.monotonic() < deadline
            time.sleep(0.1)
        self.address = json.loads(file.read_text())["address"]

    def _start(self, role, *arguments, **environment):
        loopback = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        command = [sys.executable, "-m", "dask", role, *loopback, *arguments]
        environment = os.environ | DUMMY_KEYS | {"POLARS_MAX_THREADS": "1"} | environment
        with (self.folder / "log").open("a") as log:
            self.processes.append(subprocess.Popen(command, env=environment, cwd=self.folder, stderr=log))
        return self.processes[-1]

    def add_worker(self, **environment):
        from distributed import Client

        with Client(self.address, set_as_default=False) as client:
            before = set(client.nthreads())
            arguments = ["--nthreads", "1", "--no-nanny", "--memory-limit", "4GB"]
            worker = self._start("worker", self.address, *arguments, **environment)
            while not set(client.nthreads()) - before:
                assert worker.poll() is None
                time.sleep(0.1)
        return worker

    def remove_worker(self, worker):
        worker.kill()
        worker.wait()
        self.processes.remove(worker)

    def close(self):
        for process in self.processes:
            process.kill()
            process.wait()


@pytest.fixture(scope="session")
def operator(tmp_path_factory):
    operator = Operator(tmp_path_factory.mktemp("dask"))
    try:
        operator.add_worker()
        operator.add_worker()
        yield operator
    finally:
        operator.close()


@pytest.fixture
def small(tmp_path, operator):
    return Study(draw_panel(300), tmp_path, operator.address)


@pytest.fixture(scope="session")
def large_reference(tmp_path_factory):
    study = Study(draw_panel(133_000), tmp_path_factory.mktemp("large"), "")
    return study.frame, study.in_memory()


@pytest.fixture
def large(tmp_path, operator, large_reference):
    study = Study(large_reference[0], tmp_path, operator.address)
    study.expected = large_reference[1]
    return study


@pytest.fixture
def dummy_keys(monkeypatch):
    for name, value in DUMMY_KEYS.items():
        monkeypatch.setenv(name, value)
