"""The pipeline gives what gerbil.impute gives, bit for bit."""

from dataclasses import asdict

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import gerbil
from gerbil_pipeline.budget import Budget
from gerbil_pipeline.sampling.sampler import divide


def test_a_shuffled_panel_of_several_chunks_comes_back_in_order(large, assert_same):
    run = large.run()
    assert_same(run, large.expected)
    assert len(list(run.batches(1))) == 3
    assert_frame_equal(pl.concat(run.batches(0)), large.frame)
    assert_frame_equal(pl.concat(run.flag_batches(2)), large.expected.flags(2))
    assert run.record["changes"] == [asdict(change) for change in large.expected.changes]
    assert not (large.out / ".gerbil" / "work").exists()


def test_a_shared_chain_that_streams_through_zarr_can_go_on_under_another_budget(large, assert_same, monkeypatch):
    blocks, streamed = {"model": {"imputations": 1}, "compute": {"checkpoint_seconds": 0}}, set()

    def look(event):
        streamed.update(path.name.partition("-")[0] for path in large.out.glob(".gerbil/work/*/streaming/*/*"))
        if event.step == "sample" and event.done == 2 and "Resuming" not in large.notes:
            raise KeyboardInterrupt

    monkeypatch.setattr(Budget, "capacity", lambda *_: 1)
    with pytest.raises(KeyboardInterrupt):
        large.run(look, **blocks)
    assert streamed == {"2"}
    monkeypatch.setattr(Budget, "capacity", lambda *_: 0)
    assert_same(large.run(look, **blocks), large.expected)
    assert streamed == {"0", "1", "2"}
    assert "from its checkpoint at iteration 1" in large.notes


@pytest.mark.parametrize("method", ["chained", "hotdeck", "hybrid"])
def test_every_method_gives_the_same_after_a_restart_within_an_iteration(small, assert_same, method):
    def stop(event):
        if event.step == "sample" and event.done > 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        small.run(stop, model={"method": method}, compute={"checkpoint_seconds": 0})
    assert_same(small.run(model={"method": method}), small.in_memory(method=method))
    assert "Resuming chain 1" in small.notes


def test_automatic_iterations_stop_at_the_same_point_with_fewer_imputations_than_pilots(small, assert_same):
    model = {"iterations": "auto", "imputations": 1}
    run, expected = small.run(model=model), small.in_memory(**model)
    assert_same(run, expected)
    assert run.record["iterations"] == expected.iterations


def test_added_waves_come_last_and_are_blank_in_the_original(small, assert_same):
    run = small.run(input={"add_absent_waves": True})
    assert_same(run, small.in_memory(add_absent_waves=True))
    original = pl.concat(run.batches(0))
    assert_frame_equal(original.select("person", "year"), pl.concat(run.batches(1)).select("person", "year"))
    assert (
        original[len(small.frame) :]["score"].is_null().to_list() == [True] * (len(original) - len(small.frame)) != []
    )


def test_a_cross_section_with_awkward_names_and_types(small, assert_same):
    frame = small.frame.with_columns(
        pl.col("smoker").cast(pl.Enum(["yes", "no"])).alias("^s.*$"),
        pl.col("smoker").cast(pl.Categorical).alias("*"),
        pl.datetime(2020, 1, 1, time_zone="Europe/Paris", time_unit="ms").alias("when"),
        pl.concat_list("year", "person").alias("a list"),
    )
    frame.write_parquet(small.data, row_group_size=100)
    run = small.run(input={"id": None, "wave": None})
    assert_same(run, gerbil.impute(frame, variables=small.mapping()["variables"], **small.mapping()["model"]))


def test_wide_input_comes_back_wide(small):
    wide = small.frame.pivot("year", index="person", separator="_w")
    wide.write_parquet(small.data)
    run = small.run(input={"wave": None, "wave_pattern": "{name}_w{wave}"})
    assert_frame_equal(pl.concat(run.batches(0)), wide)
    completed = pl.concat(run.batches(1))
    assert (completed.schema, completed["score_w2021"].null_count()) == (wide.schema, 0)
    assert pl.concat(run.long_batches(1)).height == pl.concat(run.flag_batches(1)).height == 2 * wide.height


@given(st.integers(1, 70), st.integers(1, 30), st.integers(1, 200), st.integers(0, 300))
def test_chains_fit_the_workers_and_stream_only_if_they_must(slots, chains, chunks, held):
    at_once, size = divide(slots, chains, chunks, held)
    assert 1 <= at_once <= chains
    assert 1 <= at_once * size <= slots
    assert held * size >= chunks or held * slots < chunks
