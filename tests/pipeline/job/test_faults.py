"""Processes that die, and workers that cannot be trusted."""

import json
import signal
import subprocess
import sys
import time

import psutil
import pytest

from gerbil import InputError
from gerbil_pipeline.cluster.client import POLL_SECONDS, Cluster
from gerbil_pipeline.job import Job
from gerbil_pipeline.published.runs import open_run
from gerbil_pipeline.published.status import status

VICTIM = """
import json, os, signal, sys
from gerbil_pipeline.config import parse_config
from gerbil_pipeline.job import Job
from gerbil_pipeline.published.output import Output

def die(*_):
    os.killpg(0, signal.SIGKILL)

def watch(event):
    if event.step == step and event.done > (1 if step == "sample" else 0):
        die()

step = sys.argv[2]
Output.point_to = die  # in the publish step: the run is complete, but nothing points to it
with Job(parse_config(json.loads(sys.argv[1]), "."), workers=1, progress=watch) as job:
    job.run()
"""


def test_a_kill_of_the_process_group_inside_each_step_changes_nothing(large, assert_same):
    yesterday = large.run(model={"seed": 1, "imputations": 1, "iterations": 1}).record
    model = {"imputations": 2}
    config = json.dumps(large.mapping(model=model, compute={"checkpoint_seconds": 0}))
    for number, step in enumerate(Job.steps):
        victim = subprocess.run([sys.executable, "-c", VICTIM, config, step], start_new_session=True, timeout=300)
        assert victim.returncode == -signal.SIGKILL
        states = [entry["state"] for entry in status(large.out)["steps"]]
        assert states[: number + 1] == ["reused"] * (number - 1) + ["done"] * (number > 0) + ["interrupted"]
        assert open_run(large.out).record == yesterday
    assert_same(large.run(model=model), large.expected)
    assert large.steps("done") == ["publish"]


def test_a_schedulers_worker_is_killed_and_another_added(large, operator, assert_same, monkeypatch):
    happened, samplers, submit = [], set(), Cluster.submit

    def watched(cluster, slots, function, *arguments):
        samplers.update(slot.address for slot in slots if function.__name__ in ("iterate", "update"))
        return submit(cluster, slots, function, *arguments)

    def meddle(event):
        if event.step == "sample" and event.done >= 1 and not happened:
            operator.remove_worker(operator.processes[-1])
            happened.append("killed")
        elif event.step == "sample" and "Going back" in large.notes and happened == ["killed"]:
            operator.add_worker()
            time.sleep(POLL_SECONDS)
            happened.append("added")

    monkeypatch.setattr(Cluster, "submit", watched)
    assert_same(large.run(meddle, compute={"checkpoint_seconds": 0}), large.expected)
    assert happened == ["killed", "added"]
    assert len(samplers) == 3


def test_a_killed_local_worker_is_replaced_and_none_is_left(small, assert_same):
    others, killed = set(psutil.Process().children()), []

    def meddle(event):
        if event.step == "sample" and event.done >= 1 and not killed:
            killed.extend(set(psutil.Process().children()) - others)
            killed[0].kill()

    run = small.run(meddle, compute={"scheduler": None, "workers": 1, "checkpoint_seconds": 0})
    assert_same(run, small.in_memory())
    assert "Going back to the last checkpoint" in small.notes
    assert set(psutil.Process().children()) == others


def test_a_worker_on_another_version_is_refused(small, operator, tmp_path):
    (tmp_path / "gerbil_pipeline-9.9.dist-info").mkdir()
    (tmp_path / "gerbil_pipeline-9.9.dist-info" / "METADATA").write_text("Name: gerbil-pipeline\nVersion: 9.9\n")
    stranger = operator.add_worker(PYTHONPATH=str(tmp_path))
    try:
        with pytest.raises(InputError, match=r"gerbil-pipeline 9\.9 \(here"):
            small.run()
    finally:
        operator.remove_worker(stranger)
        time.sleep(0.5)


def test_a_worker_that_cannot_see_the_store_is_refused(small):
    with pytest.raises(InputError, match="cannot use the store at memory://"):
        small.run(output={"path": "memory://only-in-this-process"})
