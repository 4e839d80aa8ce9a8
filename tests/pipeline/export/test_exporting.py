"""Exports of real runs."""

import errno
import os
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from polars.testing import assert_frame_equal

from gerbil import InputError
from gerbil_pipeline.commands.export import export
from gerbil_pipeline.config import parse_config
from gerbil_pipeline.job import Job
from gerbil_pipeline.published.runs import open_run

ROWS, M = 120, 3


def impute(operator, folder, given, variables):
    model = {"method": "hotdeck", "imputations": M, "iterations": 2}
    config = {"input": given, "variables": variables, "model": model, "output": {"path": "out"}}
    with Job(parse_config(config, folder), scheduler=operator.address) as job:
        job.run()
    return open_run(folder / "out")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("survey")


@pytest.fixture(scope="module")
def run(operator, folder):
    """A Stata file: pay is refused (-9) in rows 0-9, hours is refused (.a) in rows 10-14 and skipped (.b) in 15-24."""
    rng = np.random.default_rng(1)
    age = rng.integers(20, 60, ROWS).astype(float)
    data = pd.DataFrame({"age": age, "pay": 2 * age + rng.normal(0, 5, ROWS), "job": rng.choice(["a", "b", "c"], ROWS)})
    data["hours"] = pd.Series(rng.integers(10, 50, ROWS).astype(float).tolist(), dtype=object)
    data.loc[:9, "pay"], data.loc[10:14, "hours"], data.loc[15:24, "hours"], data.loc[25:29, "job"] = -9, "a", "b", ""
    pyreadstat.write_dta(
        data,
        folder / "part1.dta",
        column_labels={"pay": "Weekly pay"},
        variable_value_labels={"hours": {"b": "No job"}},
        missing_user_values={"hours": ["a", "b"]},
    )
    variables = {
        "pay": {"missing": [-9]},
        "hours": {"type": "continuous", "missing": [".a"], "skipped": [".b"]},
        "yearly": {"derived": "pay * 52"},
    }
    return impute(operator, folder, {"path": "part*.dta"}, variables)


def completed(run, k):
    return pl.concat(run.batches(k))


def test_imputations_are_stacked_or_picked(run, tmp_path):
    export(run, tmp_path / "all.parquet")
    export(run, tmp_path / "new" / "second.PARQUET", imputation=2)
    stacked, second = pl.read_parquet(tmp_path / "all.parquet"), pl.read_parquet(tmp_path / "new" / "second.PARQUET")
    assert stacked["_imputation"].to_list() == [k for k in (1, 2, 3) for _ in range(ROWS)]
    assert_frame_equal(stacked.filter(_imputation=2).drop("_imputation"), second)
    assert_frame_equal(second.drop("hours"), completed(run, 2).drop("hours"))


def test_stata_gets_blanks_where_cells_were_imputed_and_keeps_its_skips(run, tmp_path):
    lines = export(run, tmp_path / "mi.dta", layout="stata")
    assert lines[-1] == "mi import flong, m(mi_m) id(mi_id) imputed(pay job hours) passive(yearly) clear"
    data, meta = pyreadstat.read_dta(tmp_path / "mi.dta", user_missing=True)
    original, last = (data[data.mi_m == k].set_index("mi_id") for k in (0, M))
    blanks = {name: list(np.flatnonzero(original[name].isna())) for name in ("pay", "hours", "job")}
    assert blanks == {"pay": [*range(10)], "hours": [*range(10, 15)], "job": [*range(25, 30)]}
    assert not last.isna().any().any()
    assert list(np.flatnonzero(last.hours == "b")) == list(np.flatnonzero(original.hours == "b")) == [*range(15, 25)]
    assert last.job.map(meta.variable_value_labels["job"]).tolist() == completed(run, M)["job"].to_list()
    assert (meta.column_names_to_labels["pay"], meta.variable_value_labels["hours"]) == ("Weekly pay", {"b": "No job"})


def test_spss_and_sas_get_their_own_numbering(run, tmp_path):
    export(run, tmp_path / "mi.sav", layout="spss")
    export(run, tmp_path / "mi.xpt", layout="sas")
    assert pyreadstat.read_sav(tmp_path / "mi.sav")[0]["Imputation_"].tolist() == [*np.repeat([0, 1, 2, 3], ROWS)]
    assert pyreadstat.read_xport(tmp_path / "mi.xpt")[0]["_Imputation_"].tolist() == [*np.repeat([1, 2, 3], ROWS)]


def test_mice_loads_the_export_by_the_printed_line_and_pools_it(run, tmp_path, r):
    loads = [export(run, tmp_path / f"mi.{suffix}", layout="r")[-1] for suffix in ("csv", "dta", "sav", "xpt")]
    pooling = "mice::pool(with(imputed, lm(pay ~ age + job + hours)))$pooled$estimate"
    estimates = []
    for k in range(1, M + 1):
        rows = completed(run, k).filter(pl.col("hours") > 0)
        x = np.column_stack([np.ones(len(rows)), rows["age"], rows["job"] == "b", rows["job"] == "c", rows["hours"]])
        estimates.append(np.linalg.lstsq(x, rows["pay"].to_numpy())[0])
    found = r("list(" + ", ".join(f"{{{load}; {pooling}}}" for load in loads) + ")")
    assert np.array(found) == pytest.approx(np.tile(np.mean(estimates, axis=0), (4, 1)), rel=1e-8)


def test_a_url_gets_the_file_and_nothing_else(run, tmp_path):
    export(run, f"memory://{tmp_path.name}/all.csv")
    export(run, tmp_path / "all.csv")
    store = fsspec.filesystem("memory")
    assert store.cat(store.find(tmp_path.name)) == {f"/{tmp_path.name}/all.csv": (tmp_path / "all.csv").read_bytes()}


def test_inputs_and_runs_are_never_written_to(run, folder, tmp_path):
    (tmp_path / "link.dta").symlink_to(folder / "part1.dta")
    os.link(folder / "part1.dta", tmp_path / "twin.dta")
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    for to, cause in [
        (folder / "out" / ".." / "part1.dta", "is an input"),
        (f"file://{folder}/part1.dta", "is an input"),
        (tmp_path / "link.dta", "is an input"),
        (tmp_path / "twin.dta", "is an input"),
        (folder / "part2.dta", "matches input.path"),
        (Path(run.path) / "all.csv", "inside a run"),
        (folder / "part1.dta" / "all.csv", "Cannot write"),
    ]:
        with pytest.raises(InputError, match=cause):
            export(run, to)
    assert before == {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_failed_export_leaves_the_earlier_file(run, tmp_path):
    def fail(event):
        if event.done == 2:
            raise OSError(errno.EIO, "the disk failed")

    (tmp_path / "all.csv").write_text("earlier")
    with pytest.raises(OSError, match="disk failed"):
        export(run, tmp_path / "all.csv", progress=fail)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("to", "options", "cause"),
    [
        ("a.xlsx", {}, "must end in"),
        ("a.csv", {"imputation": 4}, "1 to 3"),
        ("a.csv", {"imputation": 1, "layout": "r"}, "Drop either"),
        ("{wave}.csv", {}, "one file per wave"),
    ],
)
def test_bad_requests_are_refused(run, tmp_path, to, options, cause):
    with pytest.raises(InputError, match=cause):
        export(run, tmp_path / to, **options)
    assert not list(tmp_path.iterdir())


def test_files_per_wave_come_back_with_their_own_columns(operator, tmp_path):
    rng = np.random.default_rng(2)
    waves = {}
    for wave, extra in ((1, "*"), (2, "^late.*$")):
        pay = pl.Series(rng.normal(size=40)).scatter([wave, 7], None)
        waves[wave] = pl.DataFrame({"id": range(40), extra: rng.integers(0, 2, 40), "pay": pay})
        waves[wave].write_parquet(tmp_path / f"w{wave}.parquet")
    run = impute(operator, tmp_path, {"path": {1: "w1.parquet", 2: "w2.parquet"}, "id": "id"}, {})
    export(run, tmp_path / "mi{wave}.parquet", layout="spss")
    for wave, given in waves.items():
        found = pl.read_parquet(tmp_path / f"mi{wave}.parquet")
        assert found.columns == ["Imputation_", *given.columns]
        assert [row[1:] for row in found.head(40).rows()] == given.rows()
        assert found["pay"].null_count() == 2


def test_stata_gets_imputed_text_as_numbers_in_any_format(run, tmp_path):
    lines = export(run, tmp_path / "mi.csv", layout="stata")
    assert lines[-3:-1] == ['label define job 1 "a" 2 "b" 3 "c"', "label values job job"]
    jobs = pl.read_csv(tmp_path / "mi.csv", infer_schema=False).filter(mi_m="1")["job"]
    assert jobs.replace({"1": "a", "2": "b", "3": "c"}).equals(completed(run, 1)["job"])
