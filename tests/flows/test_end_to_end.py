"""Real surveys, through the command as a statistician would type it."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import polars as pl

from benchmarks.nlswork import faults, shuffled_nlswork
from gerbil_pipeline.job import Job

SKIP_RULES = """
input: {path: huq.csv, id: SEQN, missing: [7, 9]}
variables:
  HUQ041: {type: categorical, missing: [77, 99], asked_if: "HUQ030 IN (1, 3)"}
  HUQ051: {type: ordinal, missing: [77, 99]}
  HUQ061: {type: ordinal, missing: [77, 99], asked_if: "HUQ051 = 0"}
  HUD080: {type: ordinal, missing: [77777, 99999], asked_if: "HUQ071 = 1"}
model: {imputations: 2, iterations: 5}
compute: {workers: 1}
output: {path: out}
"""


def test_a_shuffled_panel_goes_through_prefect_and_comes_back_whole(shell, gerbil, prefect_home, tmp_path):
    panel = shuffled_nlswork().filter(pl.col("idcode") <= 500, pl.col("year") >= 82)
    panel.write_csv(tmp_path / "nls.csv")
    before = (tmp_path / "nls.csv").read_bytes()
    options = "--id idcode --wave year --imputations 2 --iterations 5 --out out"
    result = shell.run("gerbil", "impute", "nls.csv", *options.split(), cwd=tmp_path)
    gerbil("export", tmp_path / "out", "--to", tmp_path / "imputed.csv")

    assert panel["union"].null_count() > 50
    assert faults(panel, pl.read_csv(tmp_path / "imputed.csv", infer_schema_length=None), imputations=2) == []
    assert (tmp_path / "nls.csv").read_bytes() == before

    shown = {words[0]: words[1] for words in map(str.split, result.stdout.splitlines()) if len(words) > 1}
    assert (shown["union"], shown["ln_wage"]) == ("binary", "continuous")
    assert {line.partition(":")[0] for line in result.stderr.splitlines()} == {"prefect", *Job.steps}  # no chatter

    with closing(sqlite3.connect(prefect_home / "prefect.db")) as history:
        latest = "SELECT id FROM flow_run ORDER BY created DESC LIMIT 1"
        tasks = history.execute(f"SELECT name, state_type FROM task_run WHERE flow_run_id = ({latest})").fetchall()
    assert sorted(tasks) == sorted((name, "COMPLETED") for name in Job.steps)


def test_no_cell_breaks_a_skip_rule_when_gates_are_imputed(gerbil, reference_data, tmp_path):
    # This reader gives SAS's zero as 5e-79.
    survey = pd.read_sas(reference_data / "nhanes" / "HUQ_J.XPT").round().astype("Int64")
    rng = np.random.default_rng(1)
    for gate in ("HUQ030", "HUQ051", "HUQ071"):
        survey.loc[rng.random(len(survey)) < 0.2, gate] = pd.NA
    survey.to_csv(tmp_path / "huq.csv", index=False)
    (tmp_path / "huq.yaml").write_text(SKIP_RULES)

    gerbil("run", tmp_path / "huq.yaml", "--direct")
    gerbil("export", tmp_path / "out", "--to", tmp_path / "imputed.parquet")

    imputed = pl.read_parquet(tmp_path / "imputed.parquet")
    assert imputed.height == 2 * len(survey)
    for follow_up, gate, leading, refusals in [
        ("HUQ041", "HUQ030", [1, 3], [77, 99]),
        ("HUQ061", "HUQ051", [0], [77, 99]),
        ("HUD080", "HUQ071", [1], [77777, 99999]),
    ]:
        assert imputed[gate].null_count() == 0
        assert (imputed[follow_up].is_not_null() == imputed[gate].is_in(leading)).all()
        assert not imputed[follow_up].is_in(refusals).any()
