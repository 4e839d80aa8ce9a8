"""Both runners learn the same rules from a sample of several chunks, and `apply` keeps them."""

from dataclasses import asdict

import numpy as np
import polars as pl

import gerbil
from gerbil_pipeline.commands.apply import apply
from gerbil_pipeline.config import parse_config
from gerbil_pipeline.job import Job

ROWS = 66_000  # more than a chunk, and than the sample
MODEL = {"imputations": 1, "iterations": 2, "method": "hotdeck", "learn_skips": True}


def test_the_pipeline_learns_what_python_learns_and_applies_it_to_new_respondents(tmp_path, operator, assert_same):
    random = np.random.default_rng(1)
    age, ill = random.integers(20, 80, ROWS), random.random(ROWS) < 0.1
    onset = np.where(ill & (random.random(ROWS) < 0.7), np.floor(age * random.beta(3, 1, ROWS)), np.nan)
    frame = pl.DataFrame({"age": age, "ill": ill, "onset": onset}, nan_to_null=True)
    frame.write_parquet(tmp_path / "all.parquet")
    config = {
        "input": {"path": "all.parquet"},
        "model": MODEL,
        "compute": {"scheduler": operator.address, "memory": "64GB"},
        "output": {"path": "out"},
    }
    with Job(parse_config(config, tmp_path)) as job:
        run = job.run()
    expected = gerbil.impute(frame, **MODEL)
    assert_same(run, expected)
    assert run.record["changes"] == [asdict(change) for change in expected.changes]
    assert [(rule.text, rule.support) for rule in run.model.discovered] == [
        ("ill = true", (~ill).sum()),
        ("onset <= age", frame["onset"].count()),
    ]

    frame.head(300).with_columns(onset=pl.lit(None, pl.Float64)).write_parquet(tmp_path / "new.parquet")
    applied = apply(tmp_path / "out", tmp_path / "new.parquet", tmp_path / "new", scheduler=operator.address)
    completed = pl.concat(applied.batches(1))
    assert completed["onset"].is_not_null().equals(completed["ill"], check_names=False)
    assert (completed["onset"] <= completed["age"]).all()
