"""What a script can rely on in the morning."""

import json

import pytest

from gerbil_flows.results import Outcome, summary
from gerbil_pipeline.published.output import Output
from gerbil_pipeline.published.status import Journal


@pytest.mark.parametrize(
    ("harm", "reason"),
    [
        (lambda config: config.with_suffix(".csv").unlink(), "No file matches"),
        (lambda config: config.write_text(config.read_text().replace("imputations", "imputatoins")), "unknown key"),
        (lambda config: config.write_text(config.read_text().replace("workers: 1}", "workers: 1")), "not valid YAML"),
    ],
)
def test_a_night_that_fails_before_its_first_step_shows_in_the_status(gerbil, small_survey, tmp_path, harm, reason):
    config, out = small_survey(tmp_path), tmp_path / "out"
    Journal(Output(out), ()).close(None)  # a good night
    good = json.loads(gerbil("status", out, "--check", "--json").stdout)
    harm(config)
    gerbil("run", config, "--direct", status=2)
    bad = json.loads(gerbil("status", out, "--check", "--json", status=1).stdout)
    assert (good["state"], bad["state"]) == ("done", "failed")
    assert bad["last_sign_of_life"] > good["last_sign_of_life"]
    assert reason in gerbil("status", out).stdout


def test_no_name_forges_a_line_of_the_summary():
    name = "x\nRun     /elsewhere\rRun     /elsewhere\u2028Run     /elsewhere"
    record = {"items": [], "rows": 9, "waves": 1, "imputations": 2, "method": "gerbil", "iterations": 9, "seed": 1}
    record |= {"run": "a", "warnings": [name], "changes": [{"item": name, "change": name, "reason": name}]}
    record |= {"verdict": "Look.", "findings": [dict.fromkeys(("item", "check", "finding", "remedy"), name)]}
    lines = summary(Outcome("out", "out/runs/a", None, record, 1.0, [name])).splitlines()
    assert [line for line in lines if line.startswith("Run")] == ["Run     out/runs/a"]
