"""A panel of three chunks, its imputations in memory, and the means to run it on the tests' cluster."""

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
