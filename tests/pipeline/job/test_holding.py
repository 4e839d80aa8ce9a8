"""A bad night never replaces a good one, unless somebody says so."""

import os
import stat
from pathlib import Path

import polars as pl
import pytest

from gerbil import InputError
from gerbil_pipeline.commands.export import export
from gerbil_pipeline.commands.publish import publish
from gerbil_pipeline.nightly.checks import HeldError
from gerbil_pipeline.published.runs import open_run
from gerbil_pipeline.published.status import status
from gerbil_pipeline.store.path import StoragePath

ONE = {"imputations": 1}


def test_a_broken_night_is_held_then_released_then_withdrawn(small):
    blocks = {"model": ONE, "variables": {"score": "continuous"}, "output": {"keep": 1, "require": ["like_last_run"]}}
    good = small.run(**blocks).record["run"]
    small.frame.head(300).with_columns(score=pl.lit(None, pl.Float64)).write_parquet(small.data)
    with pytest.raises(HeldError, match="300 rows, from 570") as held:
        small.run(**blocks)
    bad = open_run(held.value.run.path)
    name, found = bad.record["run"], status(small.out)
    assert "The declared item 'score' has no answers" in " ".join(bad.record["warnings"])
    assert "300 rows, from 570" in Path(bad.report).read_text()
    assert (found["state"], found["latest"]["run"], found["runs"]) == ("held", good, [good, name])
    assert list(found["held"]) == [name]
    with pytest.raises(HeldError):
        small.run(**blocks)
    assert not small.steps("done")

    publish(small.out, name)
    found = status(small.out)
    assert (found["state"], found["latest"]["run"], found["held"]) == ("done", name, {})
    assert publish(small.out, str(small.out / "runs" / good))[1] == name
    with pytest.raises(HeldError, match="went back from"):
        small.run(**blocks | {"output": {"keep": 1}})
    assert open_run(small.out).record["run"] == good
    with pytest.raises(InputError, match=f"Did you mean '{good}'"):
        publish(small.out, good[:-1])


def test_each_requirement_holds_only_when_asked_and_held_runs_push_no_good_one_out(small, monkeypatch):
    good = small.run(model=ONE).record
    assert "convergence" in {finding["check"] for finding in good["findings"]}  # three iterations
    for check in ("converged", "no_findings"):
        with pytest.raises(HeldError, match=f"{check}: All items: The chains stopped"):
            small.run(model=ONE | {"seed": 1}, output={"require": check})
    newest = small.run(model=ONE | {"seed": 2}, output={"keep": 2, "require": ["like_last_run"]}).record
    runs = status(small.out)["runs"]
    assert (len(runs), runs[0], runs[2]) == (3, good["run"], newest["run"])

    with monkeypatch.context() as patch:  # as S3 refuses: without an error
        patch.setattr(StoragePath, "remove", lambda path: None)
        small.run(model=ONE | {"seed": 2}, output={"keep": 1})
    assert "Pruned" not in small.notes
    assert "Could not delete" in small.notes
    assert good["run"] in status(small.out)["warnings"][0]
    assert status(small.out)["runs"] == runs


@pytest.mark.skipif(os.name == "nt", reason="permission bits")
def test_nothing_is_more_widely_readable_than_the_input_or_the_file_that_it_replaces(small):
    def shared(*paths):
        return {stat.S_IMODE(path.stat().st_mode) & 0o077 for path in paths}

    small.data.chmod(0o640)
    small.run_until("decode", model=ONE)
    assert shared(*small.out.glob("runs/*"), *small.out.glob(".gerbil/[wc]*")) <= {0o050, 0o070}
    run, new, old = small.run(model=ONE), small.folder / "new.csv", small.folder / "old.csv"
    old.touch(0o600)
    for file in (new, old):
        export(run, file)
    assert {mode & 0o047 for mode in shared(new, *Path(run.path).rglob("*"))} == {0o040}
    assert shared(old) == {0}
