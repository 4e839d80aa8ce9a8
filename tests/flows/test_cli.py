import json
import re
from dataclasses import fields
from pathlib import Path

import polars as pl
import pytest

from gerbil.spec.survey import Settings, Variable
from gerbil_flows.cli import main
from gerbil_pipeline.config import Compute
from gerbil_pipeline.job import Job
from gerbil_pipeline.reading import Source


def test_a_second_run_does_nothing(gerbil, demo):
    result = gerbil("run", demo / "config" / "panel.yaml", "--direct")
    assert "Nothing changed" in result.stdout
    assert "done in" not in result.stderr


def test_every_example_fits_its_data(gerbil, demo):
    configs = [config for config in (demo / "config").glob("*.yaml") if config.name != "panel.yaml"]
    assert configs
    for config in configs:
        shown = gerbil("check", config).stdout
        assert all(word in shown for word in ("fits the data", "binary", "Memory", "Disk", "Time"))


def test_status_is_text_or_json(gerbil, demo):
    found = json.loads(gerbil("status", demo / "demo" / "panel", "--json").stdout)
    assert found["state"] == "done"
    shown = gerbil("status", demo / "demo" / "panel").stdout
    assert all(word in shown for word in (*Job.steps, found["latest"]["path"]))


def test_the_summary_the_status_and_the_report_agree_with_each_other_and_with_the_flags(gerbil, demo):
    printed = gerbil("run", demo / "config" / "panel.yaml", "--direct").stdout
    latest = json.loads(gerbil("status", demo / "demo" / "panel", "--json").stdout)["latest"]
    page = Path(latest["path"], "report.html").read_text(encoding="utf-8")
    flags = pl.read_parquet(f"{latest['path']}/flags-*/*.parquet")
    imputed = round((flags.to_numpy() == "imputed").sum() / 5)
    assert f"{imputed:,} cells imputed" in printed
    assert re.search(r"cells imputed.*?<dd>(.*?)<", page)[1] == f"{imputed:,}"
    assert f"Verdict: {latest['verdict']}" in printed
    assert f"<h1>{latest['verdict']}</h1>" in page
    assert len(latest["findings"]) == page.count("</span></td><td>")


def test_the_pooled_mean_is_that_of_the_export(gerbil, demo, tmp_path):
    gerbil("export", demo / "demo" / "panel", "--to", tmp_path / "all.parquet")
    mean = pl.read_parquet(tmp_path / "all.parquet")["wellbeing"].mean()
    pooled = json.loads(gerbil("pool", demo / "demo" / "panel", "wellbeing ~ 1", "--json").stdout)
    assert [term["estimate"] for term in pooled["coefficients"]] == [pytest.approx(mean)]
    assert "office" in gerbil("pool", demo / "demo" / "panel", "wellbeing ~ C(job)").stdout


def test_simulated_respondents_are_imputed_from_the_saved_model(gerbil, demo, tmp_path):
    gerbil("simulate", "panel", "--rows", 100, "--waves", 5, "--seed", 2, "--to", tmp_path / "new.csv")
    gerbil("apply", demo / "demo" / "panel", tmp_path / "new.csv", "--out", tmp_path / "out", "--workers", 1)
    gerbil("export", tmp_path / "out", "--imputation", 2, "--to", tmp_path / "filled.csv")
    new, filled = (pl.read_csv(tmp_path / name)["health"] for name in ("new.csv", "filled.csv"))
    assert (len(filled), filled.null_count()) == (100, 0)
    assert new.null_count() > 0
    assert (new == filled).all()


def test_a_proposed_config_runs_and_names_stay_text(gerbil, examples, tmp_path, monkeypatch):
    names = ["[/bold]", "[red]größe", "^a.*$", "a b", ":smile:", "{name}"]
    survey = pl.read_csv(examples / "data" / "six-variables.csv", n_rows=200)
    survey.columns = names
    survey.write_csv(tmp_path / "survey.csv")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "survey.yaml").write_bytes(gerbil("init", "survey.csv").stdout_bytes)
    shown = gerbil("check", "survey.yaml").stdout
    assert all(f"\n{name} " in shown for name in names)


@pytest.mark.parametrize(
    ("command", "named"),
    [
        ("run absent.yaml", "absent.yaml"),
        ("run typo.yaml", "'imputations'"),
        ("run misfit.yaml --direct", "'many'"),
        ("impute pannel.csv --out out", "'panel.csv'"),
        ("impute panel.csv --out out --id persn --direct", "'person'"),
        ("impute panel.csv --out out --method chaind", "'chained'"),
        ("impute panel.csv --out out --iterations lots", "'lots'"),
        ("impute panel.csv --out out --workers 0", "--workers"),
        ("impute twice.csv --out out --id person --wave year --direct", "person"),
        ("init absent.csv", "absent.csv"),
        ("status nowhere", "nowhere"),
        ("export nowhere --to all.csv", "nowhere"),
        ("pool nowhere y~x", "nowhere"),
        ("apply nowhere panel.csv --out out", "nowhere"),
        ("simulate panle --rows 5 --to new.csv", "'panel'"),
    ],
)
def test_bad_input_ends_with_status_2_and_names_the_cause(gerbil, tmp_path, monkeypatch, command, named):
    panel = "person,year,visits\n1,2020,3\n1,2021,\n2,2020,5\n"
    common = "input: {path: panel.csv}\noutput: {path: out}\n"
    files = {
        "panel.csv": panel + "2,2021,many\n",
        "twice.csv": panel + "2,2020,4\n",
        "typo.yaml": common + "model: {imputation: 2}\n",
        "misfit.yaml": common + "variables: {visits: continuous}\ncompute: {workers: 1}\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    result = gerbil(*command.split(), status=2)
    assert named in result.stderr
    assert "Traceback" not in result.stderr
    assert not result.stdout


def test_a_fault_of_the_program_ends_with_status_1_and_a_traceback_only_if_asked(gerbil, monkeypatch):
    monkeypatch.setattr("gerbil_pipeline.published.status.status", lambda output: 1 / 0)
    quiet = gerbil("status", "out", status=1).stderr
    assert "ZeroDivisionError" in quiet
    assert "Traceback" not in quiet
    assert "Traceback" in gerbil("status", "out", "--verbose", status=1).stderr
    assert "Traceback" in gerbil("--verbose", "status", "out", status=1).stderr


def test_the_manual_names_every_command_option_and_key(examples):
    manual = (examples.parent / "docs" / "commands.md").read_text(encoding="utf-8")
    names = [f"gerbil {name}" for name in main.commands]
    names += [
        given.opts[0] for command in main.commands.values() for given in command.params if given.opts[0][0] == "-"
    ]
    names += [f"{field.name}`" for block in (Source, Variable, Settings, Compute) for field in fields(block)]
    assert [name for name in names if name not in manual] == []
