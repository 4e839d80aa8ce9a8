"""A shared warm-up, at a size far below the usual one. The driver alone decides on it."""

import numpy as np
import polars as pl
import pytest

from gerbil.mcmc import sharing
from gerbil.mcmc.course import SHARED

AUTO = {"iterations": "auto", "imputations": 2}


@pytest.fixture(autouse=True)
def sharing_early(monkeypatch):
    monkeypatch.setattr(sharing, "SHARED_FROM", 100)


def test_restarts_in_each_stage_and_a_lost_warm_up_change_nothing(large, assert_same):
    study = large
    for words in ("sample's iteration", "shared iteration", "iteration"):

        def stop(event, words=words):
            if event.kind == "advanced" and event.message.startswith(words):
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            study.run(stop, model=AUTO)
    next(study.out.glob(f".gerbil/work/*/chain-{SHARED}/*/0/zarr.json")).write_text("damaged")
    run, expected = study.run(model=AUTO), study.in_memory(**AUTO)
    assert_same(run, expected)
    assert "Rebuilding the shared warm-up" in study.notes
    assert 0 < run.record["shared_iterations"] < run.record["iterations"] == expected.iterations
    assert "After a shared warm-up of" in (study.out / "runs" / run.record["run"] / "report.html").read_text()


def test_more_imputations_join_the_first_and_the_share_done_never_falls(small, assert_same):
    study = small
    study.run(model=AUTO)
    events = [event for event in study.events if (event.step, event.kind) == ("sample", "advanced")]
    assert (np.diff([event.done / event.total for event in events]) > -1e-12).all()
    assert events[-1].done == events[-1].total
    assert all(event.left[0] <= events[-1].done - event.done <= event.left[1] for event in events)
    more = AUTO | {"imputations": 5}
    assert_same(study.run(model=more), study.in_memory(**more))
    assert "Reusing 4 finished" in study.notes


def test_a_warm_start_shares_a_shorter_warm_up(small):
    model = AUTO | {"from_last_run": "start"}
    first = small.run(model=model).record
    small.frame.filter(pl.col("person") > 3).write_parquet(small.data)
    second = small.run(model=model).record
    assert second["built_on"] == first["run"]
    assert 0 < second["shared_iterations"] < first["shared_iterations"]
