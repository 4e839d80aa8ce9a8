"""Runs that were stored in each format still open. stored/write.py made them."""

import shutil
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from gerbil.spec.options import METHODS
from gerbil_pipeline.commands.analysis import pool_formula
from gerbil_pipeline.commands.apply import apply
from gerbil_pipeline.commands.export import export
from gerbil_pipeline.published.output import FORMAT
from gerbil_pipeline.published.runs import open_run

pytestmark = pytest.mark.parametrize("method", METHODS)


@pytest.fixture(params=range(1, FORMAT + 1))
def stored(request, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("stored") / f"format-{request.param}.zip", tmp_path)
    return tmp_path


def test_a_stored_run_is_exported_and_pooled(stored, method):
    run = open_run(stored / method)
    export(run, stored / "second.parquet", imputation=2)
    assert_frame_equal(pl.read_parquet(stored / "second.parquet"), pl.read_parquet(stored / f"{method}-2.parquet"))
    means = [pl.concat(run.batches(k))["score"].mean() for k in (1, 2)]
    assert pool_formula(run, "score ~ 1").pooled.estimate == pytest.approx([sum(means) / 2])


def test_a_stored_model_imputes_as_well_as_it_did(stored, method, operator):
    applied = apply(stored / method, stored / "panel.parquet", stored / "new", scheduler=operator.address)
    holed, truth, then = (pl.read_parquet(stored / f"{name}.parquet") for name in ("panel", "truth", f"{method}-2"))
    now = pl.concat(applied.batches(2))
    for name in truth.columns[3:]:
        gaps = holed[name].is_null() & truth[name].is_not_null()
        errors = [((table[name] - truth[name]).filter(gaps) ** 2).drop_nulls() for table in (then, now)]
        spread = sum(error.var() / len(error) for error in errors) ** 0.5
        # The second bound is half of what a draw from the margin would score.
        assert errors[1].mean() < min(errors[0].mean() + 4 * spread, truth[name].var()), name
