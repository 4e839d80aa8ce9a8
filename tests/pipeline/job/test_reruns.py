"""What a second run reuses, repairs and removes."""

import errno
import json
import os

import polars as pl
import pytest

from gerbil import InputError
from gerbil_pipeline.job import Job
from gerbil_pipeline.products import FORMATS
from gerbil_pipeline.published.lock import BusyError
from gerbil_pipeline.published.runs import open_run
from gerbil_pipeline.published.status import status
from gerbil_pipeline.store.path import DamagedError, StoragePath


def test_with_nothing_changed_nothing_is_done(small):
    before = small.data.stat().st_mtime_ns
    record = small.run().record
    assert small.data.stat().st_mtime_ns == before
    os.utime(small.data)
    assert small.run(compute={"memory": "32GB"}).record == record
    assert small.steps("reused") == list(Job.steps)


@pytest.mark.parametrize(
    ("change", "reused"),
    [
        ({"model": {"seed": 6}}, ["read", "profile", "encode"]),
        ({"model": {"max_lag": 0}}, ["read"]),
        ({"input": {"missing": [10]}}, []),
    ],
)
def test_a_change_redoes_the_steps_that_it_affects(small, change, reused):
    small.run_until("sample")
    small.run_until("sample", **change)
    assert small.steps("reused") == reused


def test_a_new_format_redoes_its_step_and_the_later_ones(small, monkeypatch):
    small.run_until("sample")
    monkeypatch.setitem(FORMATS, "encode", 0)
    small.run_until("sample")
    assert small.steps("done") == ["encode", "sample"]


def test_more_imputations_keep_the_finished_ones(small, assert_same):
    small.run(model={"imputations": 2, "iterations": "auto"})
    finished = {path: path.stat().st_mtime_ns for path in small.out.glob(".gerbil/chains/*/*/ending")}
    more = {"imputations": len(finished) + 1, "iterations": "auto"}
    assert_same(small.run(model=more), small.in_memory(**more))
    assert f"Reusing {len(finished)} finished imputations" in small.notes
    assert [path.stat().st_mtime_ns for path in finished] == list(finished.values()) != []


@pytest.mark.parametrize(
    ("after", "pattern"),
    [
        ("encode", ".gerbil/work/read-*/slice-*"),
        ("encode", ".gerbil/work/encode-*/0/0/c/0"),
        ("sample", ".gerbil/chains/*/1/0/0/c/0"),
        ("report", ".gerbil/chains/*/1/ending"),
        ("report", "runs/*/imputation-2/*.parquet"),
        ("publish", "runs/*/imputation-2/*.parquet"),
    ],
)
def test_a_damaged_file_is_rebuilt(small, assert_same, after, pattern):
    small.run_until(after)
    [path] = small.out.glob(pattern)
    path.write_bytes(path.read_bytes()[:-9] + b"damaged!!")
    if after == "publish":
        with pytest.raises(DamagedError):
            list(open_run(small.out).batches(2))
    assert_same(small.run(), small.in_memory())
    assert "damaged" in small.notes


def test_a_checkpoint_with_a_missing_chunk_is_rebuilt(small, assert_same):
    def stop(event):
        if list(small.out.glob(".gerbil/work/sample-*/chain-0/position")):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        small.run(stop, compute={"checkpoint_seconds": 0})
    assert status(small.out)["state"] == "interrupted"
    for chunk in small.out.glob(".gerbil/work/sample-*/chain-0/*/0/*/c/0"):
        chunk.unlink()
    assert_same(small.run(), small.in_memory())
    assert "Rebuilding chain 1" in small.notes


def test_after_a_full_disk_the_old_result_stands_and_the_step_can_be_tried_again(small, assert_same, monkeypatch):
    yesterday, write = small.run(model={"seed": 1}).path, StoragePath.write

    def full(path, data, durable=True):
        if path.name == "record.json":
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, data, durable)

    with small.job() as job:
        with monkeypatch.context() as patch:
            patch.setattr(StoragePath, "write", full)
            with pytest.raises(OSError, match="disk is full"):
                job.run()
        assert open_run(small.out).path == yesterday
        assert "disk is full" in status(small.out)["steps"][-1]["error"]
        job.run_step("publish")
    assert_same(open_run(small.out), small.in_memory())
    assert status(small.out)["state"] == "done"


def test_an_input_that_changes_during_the_run_is_noticed(small):
    def change(event):
        if (event.step, event.kind) == ("sample", "started"):
            small.frame.head(400).write_parquet(small.data)

    with pytest.raises(InputError, match="changed during the run"):
        small.run(change)
    report = status(small.out)
    assert (report["state"], report["latest"]) == ("failed", None)
    assert pl.concat(small.run().batches(1)).height == 400
    assert len(list((small.out / "runs").iterdir())) == 1


def test_an_input_that_is_rewritten_unchanged_while_it_is_read_is_read_again(small, assert_same):
    whole = small.data.read_bytes()

    def rewrite(event):
        if event.step == "read" and small.steps("advanced") in ([], ["read"]):
            small.frame.head(400).write_parquet(small.data) if event.kind == "started" else small.data.write_bytes(
                whole
            )

    assert_same(small.run(rewrite), small.in_memory())


def test_a_second_run_is_told_who_holds_the_output(small):
    with small.job():
        with pytest.raises(BusyError, match=f"process {os.getpid()}"):
            small.run()
        assert status(small.out)["state"] == "running"
    assert status(small.out)["holder"] is None


def test_pruning_spares_the_latest_run_and_files_that_are_not_ours(small):
    first, second = (small.run(model={"seed": seed, "imputations": 1}) for seed in (1, 2))
    theirs = [small.out / "runs" / second.record["run"] / "imputation-1" / "notes.txt", small.out / "runs" / "mine.txt"]
    for path in theirs:
        path.write_text("mine")
    assert open_run(first.path).record == first.record
    small.run(model={"seed": 1, "imputations": 1}, output={"keep": 1})
    assert small.steps("done") == ["publish"]
    assert status(small.out)["runs"] == [first.record["run"]] == [open_run(small.out).record["run"]]
    assert [path for path in theirs[0].parents[1].rglob("*") if path.is_file()] == theirs[:1]
    assert theirs[1].exists()
    assert len(list(small.out.glob(".gerbil/chains/*"))) == 1


def test_a_pointer_that_is_not_ours_is_not_overwritten(small):
    small.out.mkdir()
    (small.out / "latest.json").write_text(json.dumps({"news": 1}))
    with pytest.raises(InputError, match="not written by gerbil"):
        small.run()
