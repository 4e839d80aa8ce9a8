import numpy as np
import polars as pl
import pytest
from scipy.special import expit

import gerbil
from gerbil.simulation.designs.six import six_variables


def diagnosed(frame, **options):
    return gerbil.impute(frame, **{"imputations": 4, "iterations": 40} | options).diagnostics


def table(outcome, rows=3000, share=0.4):
    """y is missing more often where x is high."""
    x, z, noise = np.random.default_rng(0).normal(size=(3, rows))
    frame = pl.DataFrame({"x": x, "z": z, "y": outcome(x, z) + noise})
    return gerbil.ampute(frame, share=share, patterns=["y"], weights=[{"x": 1}])


@pytest.mark.parametrize("mechanism", ["MCAR", "MARRIGHT", "MARTAIL", "MARMID"])
def test_quiet_on_a_right_model_with_many_checks(mechanism):
    random = np.random.default_rng(1)
    frame = pl.DataFrame(random.normal(size=(1500, 1)) + random.normal(size=(1500, 12)))
    found = diagnosed(
        gerbil.ampute(frame, share=0.6, mechanism=mechanism, patterns=[frame.columns[k::4] for k in range(4)])
    )
    assert found.predictive.height > 500
    assert found.findings.is_empty()
    assert found.verdict == "No check found a fault."
    # Slightly fewer than 5% is expected: the parameters have seen the data.
    assert 0.01 < ((found.predictive["p"] - 0.5).abs() > 0.475).mean() < 0.08


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_quiet_on_the_published_simulation_with_default_settings(seed):
    sample = six_variables(seed=seed)
    assert gerbil.impute(sample.holed, **sample.arguments).diagnostics.findings.is_empty()


def test_margins_that_rightly_differ_are_not_flagged_however_many_the_rows():
    found = diagnosed(table(lambda x, z: x + z, rows=100_000), imputations=2)
    means = found.means.row(by_predicate=pl.col("item") == "y", named=True)
    assert means["imputed"] - means["observed"] > 0.5
    assert found.findings.is_empty()
    assert found.predictive["cells"].max() < 8100


@pytest.mark.parametrize("add_absent_waves", [False, True])
def test_quiet_on_a_panel_with_selective_drop_out(add_absent_waves):
    random, people, waves = np.random.default_rng(2), 6000, 4
    y = (1.5 * random.normal(size=(people, 1)) + random.normal(size=(people, waves))).ravel()
    leaves = random.random(y.shape) < expit(y - 2)
    frame = pl.DataFrame({"id": np.repeat(range(people), waves), "wave": np.tile(range(waves), people), "y": y})
    frame = frame.with_columns(leaves=leaves, z=y + 2 * random.normal(size=y.shape))
    frame = frame.filter(pl.col("leaves").shift(fill_value=False).cum_sum().over("id") == 0).drop("leaves")
    frame = gerbil.ampute(frame, share=0.3, patterns=["z"], weights=[{"y": 1}])
    frame = gerbil.ampute(frame, share=0.02, patterns=["y"], mechanism="MCAR")
    found = diagnosed(frame, id="id", wave="wave", add_absent_waves=add_absent_waves, max_lag=3)
    assert "persistence" in found.predictive["statistic"]
    assert found.findings.is_empty()


def test_quiet_behind_an_incomplete_gate():
    x, a, b = np.random.default_rng(3).normal(size=(3, 6000))
    frame = pl.DataFrame({"x": x, "smokes": np.where(x + a > 0.5, "yes", "no"), "amount": x + b})
    frame = frame.with_columns(pl.when(pl.col("smokes") == "yes").then("amount"))
    frame = gerbil.ampute(frame, patterns=[["smokes", "amount"], "amount"], weights=[{"x": 1}] * 2)
    found = diagnosed(frame, variables={"amount": {"asked_if": "smokes = 'yes'"}})
    assert set(found.predictive["item"]) == {"smokes", "amount"}
    assert found.findings.is_empty()


def test_a_planted_interaction_is_flagged():
    found = diagnosed(table(lambda x, z: x + x * z), interactions="none")
    assert found.findings["item", "check"].rows() == [("y", "fit")]
    assert "x and z together" in found.findings["finding"][0] or "z and x together" in found.findings["finding"][0]
    assert found.verdict == "1 item needs a look."


def test_an_interaction_that_the_model_has_found_is_not():
    assert diagnosed(table(lambda x, z: x + 0.5 * x * z)).findings.is_empty()


def test_a_planted_curve_is_flagged():
    frame = gerbil.ampute(table(lambda x, z: z**2), share=0.1, patterns=["z"], mechanism="MCAR")
    worst = diagnosed(frame, interactions="none").findings.row(0, named=True)
    assert "a curve in how y depends on z" in worst["finding"]


def test_a_predictor_left_out_is_flagged_with_the_right_gap():
    frame = table(lambda x, z: z).with_columns(pl.col("x").round())
    found = diagnosed(frame, variables={"y": {"exclude": ["z"]}})
    worst = found.predictive.filter("flagged").sort("gap").row(0, named=True)
    assert (worst["statistic"], worst["against"]) == ("correlation", "z")
    assert worst["gap"] == pytest.approx(-np.sqrt(0.5), abs=4 * np.sqrt(2 / 3000) / 0.6)


def test_a_misfit_in_an_almost_complete_item_does_not_matter():
    found = diagnosed(table(lambda x, z: x * z, share=0.003), interactions="none")
    assert found.predictive["gap"].abs().max() > 0.4
    assert found.findings.is_empty()


@pytest.mark.parametrize("iterations", [3, 8])
def test_a_chain_too_short_to_judge_is_flagged(iterations):
    found = diagnosed(six_variables(500).holed, iterations=iterations)
    assert found.findings["item", "check"].row(0) == (None, "convergence")
    assert found.verdict.startswith("The chains stopped too early")


def test_a_chain_that_still_drifts_is_flagged(monkeypatch):
    # Without momentum, two items that are seldom seen together take many iterations to find their correlation.
    monkeypatch.setattr("gerbil.methods.latent.momentum.MOMENTUM", 0)
    shared, a, b = np.random.default_rng(4).normal(size=(3, 20_000))
    frame = pl.DataFrame({"a": shared + a / 4, "b": shared + b / 4})
    found = diagnosed(gerbil.ampute(frame, share=0.97, mechanism="MCAR"), iterations=20)
    assert found.findings["check"][0] == "convergence"
    assert "still drift" in found.findings["finding"][0]


def test_a_wave_that_nobody_answered_is_flagged():
    y = np.random.default_rng(5).normal(size=900)
    frame = pl.DataFrame({"id": np.repeat(range(300), 3), "wave": [7, 8, 9] * 300, "x": y[::-1], "y": y})
    found = diagnosed(frame.with_columns(pl.when(pl.col("wave") != 8).then("y")), id="id", wave="wave")
    assert found.findings["item", "check", "size"].rows() == [("y", "no answers", 300)]
    assert "at wave 8," in found.findings["finding"][0]


@pytest.mark.parametrize("method", ["chained", "hotdeck", "hybrid"])
def test_other_methods_are_checked_alike(method):
    def flagged(**variables):
        checks = diagnosed(
            table(lambda x, z: z, rows=1000), method=method, iterations=10, variables=variables
        ).predictive
        return checks.filter("flagged")["against"].to_list()

    assert flagged() == []
    assert "z" in flagged(y={"exclude": ["z"]})
