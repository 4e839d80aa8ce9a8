"""`gerbil.impute` with the real sampler."""

import doctest
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import gerbil
from gerbil.api import imputing
from gerbil.mcmc import convergence

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")


def survey(size, seed=1):
    rng = np.random.default_rng(seed)
    age = rng.normal(size=size)
    pay = 0.8 * age + 0.6 * rng.normal(size=size)
    job = np.where(pay + rng.normal(size=size) > 0, "paid", rng.choice(["none", "own"], size))
    return pl.DataFrame({"age": age, "pay": pay, "job": job})


def holed(frame, columns, share=0.3, seed=2):
    rng = np.random.default_rng(seed)
    holes = {name: np.flatnonzero(rng.random(len(frame)) < share) for name in columns}
    return frame.with_columns(frame[name].clone().scatter(rows, None) for name, rows in holes.items())


def assert_completes(frame, completed):
    """Every gap holds a value that was observed in its column, and nothing else has changed."""
    assert completed.schema == frame.schema
    for before, after in zip(frame, completed, strict=True):
        seen = before.alias("").is_not_null()
        assert after.alias("").filter(seen).equals(before.alias("").filter(seen))
        assert set(after) == set(before) - {None}


@pytest.fixture(scope="module")
def fitted():
    frame = holed(survey(1000), ["pay", "job"])
    return frame, gerbil.impute(frame, imputations=3)


def test_gaps_are_filled_and_each_imputation_is_its_own(fitted):
    frame, result = fitted
    assert_completes(frame, result.completed(3))
    assert not result.completed(1).equals(result.completed(2))
    assert (result.flags(1)["pay"] == "imputed").equals(frame["pay"].is_null())
    for number in (0, 4, 1.0):
        with pytest.raises(gerbil.InputError, match="numbered from 1 to 3"):
            result.completed(number)


def test_the_first_imputation_depends_on_the_seed_and_not_on_how_many_follow(fitted):
    frame, result = fitted
    alone = gerbil.impute(frame, imputations=1)
    assert_frame_equal(alone.completed(1), result.completed(1))
    assert_frame_equal(
        gerbil.impute(frame, imputations=1, iterations=alone.iterations).completed(1), alone.completed(1)
    )
    assert not gerbil.impute(frame, imputations=1, seed=2).completed(1).equals(alone.completed(1))


def with_faults(monkeypatch, tolerances):
    """Under these tolerances every trace drifts, and under the others none."""
    assess = convergence.assess

    def drifting(traces, described, tolerance):
        faults = np.full(len(described), convergence.Fault.DRIFTING * (tolerance in tolerances))
        return replace(assess(traces, described, tolerance), faults=faults)

    monkeypatch.setattr(convergence, "CHECKS", (8, 12))
    monkeypatch.setattr(convergence, "assess", drifting)


def test_chains_that_hit_the_cap_warn_and_name_the_items(fitted, monkeypatch):
    with_faults(monkeypatch, (convergence.SETTLED, convergence.DOUBTFUL))
    with pytest.warns(RuntimeWarning, match="not converged for .*'pay'.*after 12 iterations. Set `iterations: 48`"):
        result = gerbil.impute(fitted[0], imputations=1)
    assert "convergence" in [change.kind for change in result.changes]


@pytest.mark.parametrize(("doubtful", "named"), [(True, {"pay", "job"}), (False, set())])
def test_the_run_and_its_diagnostics_name_the_same_unsettled_items(monkeypatch, doubtful, named):
    with_faults(monkeypatch, (convergence.SETTLED, convergence.DOUBTFUL)[: 1 + doubtful])
    frame = holed(survey(300, seed=3), ["pay", "job"], share=0.3).select("age", "pay", "job")
    with warnings.catch_warnings(action="ignore"):
        result = gerbil.impute(frame, imputations=1)
    assert result.iterations == 12
    assert {change.item for change in result.changes if change.kind == "convergence"} == named
    assert set(result.diagnostics.convergence.filter("flagged")["item"]) == named


def test_new_respondents_are_imputed_from_the_fitted_model(fitted):
    new = holed(survey(2000, seed=3), ["pay", "job"], share=0.5).select("job", "pay", "age", extra=pl.lit("kept"))
    completed = fitted[1].apply(new).completed(2)
    assert completed.columns == new.columns
    assert not any(completed.null_count().row(0))
    imputed = completed.filter(new["pay"].is_null())
    assert np.corrcoef(imputed["age"], imputed["pay"])[0, 1] == pytest.approx(0.8, abs=0.06)
    assert fitted[1].apply(pd.DataFrame({"age": [1], "pay": [None], "job": [None]})).completed(1).notna().all(axis=None)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.rename({"pay": "Pay"}), "lacks the column 'pay'.*Did you mean 'Pay'"),
        (
            lambda frame: frame.with_columns(job=pl.lit("retired")),
            "'job' holds 'retired', a level that the model never",
        ),
        (lambda frame: frame.with_columns(pay=pl.lit("much")), "'pay' holds String"),
    ],
)
def test_new_data_that_does_not_fit_is_named(fitted, change, message):
    with pytest.raises(gerbil.InputError, match=message):
        fitted[1].apply(change(survey(5)))


def test_a_result_shows_its_types_and_keeps_names_as_text(fitted):
    result = gerbil.impute(fitted[0].rename({"pay": "<script>"}), imputations=2, iterations=8)
    assert "continuous: age, <script>" in repr(result)
    assert "&lt;script&gt;" in result._repr_html_()
    assert "<script>" not in result._repr_html_()
    assert set(result.diagnostics.missingness["item"]) >= {"<script>", "job"}


def awkward_tables():
    rng = np.random.default_rng(4)
    x, noise = rng.normal(size=(2, 60))
    early = np.arange(60) < 30
    yield "collinear", {"a": x, "b": x, "c": 2 * x + 1, "d": x + 1e-9 * noise}
    yield "separated", {"x": x, "sign": x > 0}
    yield "five rows", {"a": [1.5, 2.5, None, 4.0, 9.0], "b": ["x", None, "y", "x", "z"]}
    yield "more columns than rows", {f"x{k}": rng.normal(size=12) for k in range(40)}
    yield "one level", {"a": ["x"] * 60, "b": [7] * 60}
    yield "never together", {"a": np.where(early, x, None).tolist(), "b": np.where(early, None, noise).tolist(), "c": x}
    yield "extreme scales", {"big": 1e15 + np.round(8 * x), "small": 1e-12 * x, "vast": 1e300 * noise}
    yield "odd names", {"a b": x, "*": noise, "^a.*$": x > 0, "1": noise > 0, "": x + noise}
    yield "hundreds of levels", {"town": [f"t{k % 200}" for k in range(1000)], "x": rng.normal(size=1000)}


@pytest.mark.parametrize("columns", [pytest.param(columns, id=name) for name, columns in awkward_tables()])
def test_awkward_tables_just_work(columns):
    rng = np.random.default_rng(5)
    series = {name: pl.Series(values) for name, values in columns.items()}
    frame = pl.DataFrame(
        {name: each.scatter(rng.choice(len(each), len(each) // 5), None) for name, each in series.items()}
    )
    assert_completes(frame, gerbil.impute(frame, imputations=1, iterations=5, learn_edits=False).completed(1))
    # A learnt equality may call for a value that nobody gave.
    assert not any(gerbil.impute(frame, imputations=1, iterations=5).completed(1).null_count().row(0))


@pytest.mark.parametrize(
    "frame", [survey(30), survey(1), pl.DataFrame({"empty": [None, None]})], ids=["complete", "one row", "no answers"]
)
def test_a_table_with_nothing_to_impute_comes_back_as_it_is(frame):
    assert_frame_equal(gerbil.impute(frame).completed(5), frame)


def test_real_skip_logic_survives_the_loss_of_a_fifth_of_the_gates(reference_data):
    table = pd.read_sas(reference_data / "nhanes" / "HUQ_J.XPT").round()
    rules = {"HUQ041": "HUQ030 IN (1, 3)", "HUQ061": "HUQ051 = 0", "HUD080": "HUQ071 = 1"}
    variables = {name: {"missing": [77, 99]} for name in ("HUQ041", "HUQ051", "HUQ061")}
    variables["HUD080"] = {"missing": [77777, 99999]}
    variables |= {name: variables[name] | {"asked_if": rule} for name, rule in rules.items()}
    frame = holed(pl.from_pandas(table), ["HUQ030", "HUQ051", "HUQ071"], share=0.2)
    completed = gerbil.impute(frame, variables, id="SEQN", missing=[7, 9], imputations=1, iterations=5).completed(1)
    assert not any(completed.drop(rules).null_count().row(0))
    for name, rule in rules.items():
        assert completed.select(pl.sql_expr(rule) == pl.col(name).is_not_null()).to_series().all()


def test_the_example_in_the_docstring_runs():
    assert doctest.testmod(imputing) == (0, 3)


def test_polars_input_imports_no_heavy_library():
    script = (
        "import sys, gerbil, polars as pl\n"
        "gerbil.impute(pl.DataFrame({'x': [1.5, None, 2.5, 4.0]}), iterations=2).completed(1)\n"
        "print(*sorted({'dask', 'distributed', 'zarr', 'prefect', 'pandas'} & sys.modules.keys()))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "\n"
