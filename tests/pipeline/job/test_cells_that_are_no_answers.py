import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

from gerbil import InputError
from gerbil_pipeline.commands.analysis import pool_formula
from gerbil_pipeline.config import parse_config
from gerbil_pipeline.job import Job

ROWS = 60


def run(operator, folder, source, variables):
    config = {"input": source, "variables": variables, "model": {"imputations": 2, "iterations": 2}}
    with Job(parse_config(config | {"output": {"path": "out"}}, folder), scheduler=operator.address) as job:
        return job.run()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A wide Stata file without pay at wave 3, and with special values in an item, the weight and a carried column."""
    folder, rng = tmp_path_factory.mktemp("wide"), np.random.default_rng(1)
    names = ["pay_w1", "pay_w2", "hours_w1", "hours_w2", "hours_w3", "wt", "note"]
    data = pd.DataFrame(rng.uniform(1, 2, (ROWS, len(names))), columns=names).astype(object)
    data.loc[0, ["hours_w1", "wt", "note"]], data.loc[1, "hours_w2"] = "a", np.nan
    pyreadstat.write_dta(
        data, folder / "a.dta", missing_user_values={name: ["a"] for name in ("hours_w1", "wt", "note")}
    )
    return folder


@pytest.fixture(scope="module")
def wide(operator, folder):
    source = {"path": "a.dta", "wave_pattern": "{name}_w{wave}", "weight": "wt"}
    return run(operator, folder, source, {"hours": {"skipped": [".a"]}, "note": "ignore"})


def test_a_wave_that_a_wide_file_lacks_is_neither_reported_as_filled_nor_analysed(wide):
    assert {item["name"]: item["missing"] for item in wide.record["items"]}["pay"] == 0
    assert "filled from the nearest wave" not in [change["change"] for change in wide.record["changes"]]
    assert pool_formula(wide, "pay ~ 1").rows[0] == 2 * ROWS


def test_a_stand_in_is_never_flagged_observed_nor_taken_for_a_weight(wide):
    assert pl.concat(wide.flag_batches(1)).select("hours", "wt", "note").row(0) == ("skipped", None, None)
    assert all(column.support.min() > 0 for column in wide.model.plan.columns)
    assert "'hours', 'wt', 'note' are numbers below" in wide.record["warnings"][-1]


def test_a_special_value_is_no_id(operator, folder, tmp_path):
    with pytest.raises(InputError, match=r"'note' holds the missing value \.a"):
        run(operator, tmp_path, {"path": str(folder / "a.dta"), "id": "note"}, {})
