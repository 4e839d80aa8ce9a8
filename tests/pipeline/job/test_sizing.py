"""The memory budget, the disk, and what `check` projects."""

import json
import re
import subprocess
import sys

import pytest

from benchmarks.processes import measure
from gerbil import InputError
from gerbil_pipeline import budget
from gerbil_pipeline.commands.check import check
from gerbil_pipeline.config import parse_config, parse_size


def test_the_least_budget_that_is_accepted_is_kept_by_all_processes_together(large):
    def command(memory):
        config = large.folder / "config.yaml"
        config.write_text(json.dumps(large.mapping(compute={"scheduler": None, "workers": 1, "memory": memory})))
        return [sys.executable, "-m", "gerbil_flows", "run", str(config), "--direct"]

    refusal = subprocess.run(command("200MB"), capture_output=True, text=True)
    assert refusal.returncode == 2
    needed = re.search(r"needs\s+about\s+([\d.]+[MG]B)", refusal.stderr)[1]
    assert parse_size(needed) / 3 < measure(command(needed)).resident <= parse_size(needed)


def test_more_ids_than_fit_are_refused(small, monkeypatch):
    monkeypatch.setattr(budget.Budget, "room", lambda *_: 1000)
    with pytest.raises(InputError, match=r"about \d+ distinct ids"):
        small.run()


def test_a_disk_that_is_too_small_is_refused_before_sampling(small, monkeypatch):
    monkeypatch.setattr(budget, "disk_free", lambda path: 100_000)
    with pytest.raises(InputError, match=r"needs about 5\.\d+MB"):
        small.run()
    assert small.steps("failed") == ["encode"]


def test_check_projects_more_disk_than_a_run_takes_and_writes_nothing(large, borrowing_workers):
    with borrowing_workers():
        projected = check(parse_config(large.mapping(compute={"workers": 2}), large.folder))
    assert not large.out.exists()
    taken = []

    def weigh(event):
        if event.kind == "done" or event.step == "decode":
            taken.append(sum(path.stat().st_size for path in large.out.rglob("[!.]*") if path.is_file()))

    record = large.run(weigh).record
    assert max(taken) <= projected["disk"]["needed"] <= 6 * max(taken)
    assert (projected["rows"], projected["items"], projected["chunks"]) == (len(large.frame), record["items"], 3)
    assert projected["iterations"] == [3, 3]
    assert projected["memory"]["least"] <= projected["memory"]["peak"] <= projected["memory"]["budget"]
