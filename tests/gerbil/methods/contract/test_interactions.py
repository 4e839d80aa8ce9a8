"""Interactions and curves survive imputation, under the methods that take `interactions`."""

import numpy as np
import polars as pl
import pytest

import gerbil
from benchmarks.interactions import CASES, design, imputed_estimate
from gerbil.simulation.designs import panel

pytestmark = pytest.mark.filterwarnings("ignore:The chains")

ROWS, IMPUTATIONS = 5000, 2


def coefficient(case, sample, **settings):
    return imputed_estimate(case, sample, imputations=IMPUTATIONS, iterations=20, **settings)


def tolerance(error):
    """Four errors. A third of the rows are complete, so the estimate has at most two more variances than the complete
    data's, and each imputation draws them again."""
    return 4 * error * np.sqrt(2 * (1 + 1 / IMPUTATIONS))


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if not case.members])
def test_the_default_method_keeps_the_coefficient(name, reverse):
    sample = design(CASES[name], ROWS, 1, reverse)
    true, error = CASES[name].analysis(sample.full)
    assert coefficient(CASES[name], sample) == pytest.approx(true, abs=tolerance(error))


def test_a_complete_group_that_fits_best_as_the_target_still_leaves_the_order_right():
    case = CASES["a slope that differs by a complete group"]
    sample = design(case, 10_000, 1, reverse=True)
    true, error = case.analysis(sample.full)
    assert coefficient(case, sample) == pytest.approx(true, abs=tolerance(error) / 2)


@pytest.mark.parametrize("method", ["gerbil", "chained"])
def test_without_interactions_a_product_is_lost(method):
    case, sample = CASES["a product"], design(CASES["a product"], ROWS, 1)
    true, error = case.analysis(sample.full)
    assert coefficient(case, sample, method=method) == pytest.approx(true, abs=tolerance(error))
    assert coefficient(case, sample, method=method, interactions="none") < true - tolerance(error)


def named(result):
    return {change.item: change.reason for change in result.changes if change.change == "predicted by interactions"}


def additive(seed):
    rng = np.random.default_rng(seed)
    latents = rng.standard_normal((1, 4000)) + rng.standard_normal((5, 4000))
    columns = {"a": latents[0], "b": np.exp(latents[1]), "c": latents[2], "d": latents[3].round(1), "e": latents[4]}
    gaps = (np.flatnonzero(rng.random(4000) < 0.05) for _ in columns)
    return pl.DataFrame({name: pl.Series(values).scatter(next(gaps), None) for name, values in columns.items()})


def test_additive_tables_seldom_get_any():
    found = sum(bool(named(gerbil.impute(additive(seed), imputations=1, iterations=1))) for seed in range(10))
    assert found <= 3  # the 99.9th percentile of Binomial(10, 0.05)


@pytest.mark.parametrize("share", [0, 0.35])
@pytest.mark.parametrize("kind", ["categorical", "ordinal", "continuous"])
def test_a_groups_effect_is_not_turned_into_a_curve(kind, share):
    rng, rows = np.random.default_rng(12), 8000
    group = rng.exponential(size=rows).round().clip(0, 4).astype(int) * 2
    y, gone, lost = group + rng.standard_normal(rows), rng.random(rows) < 0.4, rng.random(rows) < share
    frame = pl.DataFrame({"y": np.where(gone, np.nan, y), "group": np.where(lost, np.nan, group)})

    def spread(**settings):
        table = gerbil.impute(frame, {"group": kind}, imputations=1, iterations=30, **settings).completed(1)
        return (table["y"].to_numpy() - group)[gone & ~lost].std()

    assert spread() == pytest.approx(spread(interactions="none"), rel=4 / np.sqrt((gone & ~lost).sum()))


def test_who_answered_is_not_taken_for_a_product():
    rng = np.random.default_rng(2)
    x, z, y = rng.standard_normal((3, 6000))
    gaps = np.flatnonzero(y + rng.standard_normal(6000) > 0.5)
    frame = pl.DataFrame({"x": pl.Series(x).scatter(gaps, None), "z": pl.Series(x + z).scatter(gaps, None), "y": y})
    assert named(gerbil.impute(frame, imputations=1, iterations=1)) == {}


def test_a_follow_ups_product_does_not_predict_its_gate():
    x, a, b = np.random.default_rng(3).standard_normal((3, 6000))
    frame = pl.DataFrame({"x": x, "gate": (x + a > 0.5) * 1, "amount": np.where(x + a > 0.5, x + b, np.nan)})
    frame = gerbil.ampute(frame, patterns=[["gate", "amount"], "amount"], weights=[{"x": 1}] * 2)
    result = gerbil.impute(frame, {"amount": {"asked_if": "gate = 1"}}, imputations=1, iterations=1)
    assert "gate" not in named(result)


@pytest.mark.parametrize("method", ["gerbil", "chained"])
def test_a_listed_pair_predicts_every_other_item(method):
    result = gerbil.impute(additive(1), method=method, interactions=["e:d", "d:d"], imputations=1, iterations=1)
    assert all("d:e" in named(result)[name] and "d:d" in named(result)[name] for name in "abc")


@pytest.mark.parametrize(
    ("listed", "message"),
    [(["a:bb"], "'bb' is no item"), (["a*b"], "pairs such as"), (["yes:yes"], "no curve"), ("all", "auto, none")],
)
def test_a_faulty_list_is_refused(listed, message):
    with pytest.raises(gerbil.InputError, match=message):
        gerbil.impute(additive(1).with_columns(yes=pl.col("a") > 0), interactions=listed)


def test_the_hot_deck_refuses_them():
    with pytest.raises(gerbil.InputError, match="cannot honour `interactions`"):
        gerbil.impute(additive(1), method="hotdeck", interactions=["a:b"])


@pytest.mark.parametrize("method", ["gerbil", "chained"])
def test_gates_and_edits_hold_when_their_items_are_factors(method):
    sample = panel(300, waves=3, items=8)
    listed, edits = ["job:smoker", "health:income", "sex:hours"], ["NOT (health = 'poor' AND job = 'manual')"]
    holed = sample.holed.with_columns(pl.col("health").replace({"poor": None}).alias("h")).with_columns(
        health=pl.when(pl.col("job").eq_missing("manual")).then("h").otherwise("health")
    )
    settings = {"method": method, "interactions": listed, "edits": edits, "imputations": 1, "iterations": 5}
    result = gerbil.impute(holed.drop("h"), **sample.arguments, **settings)
    for table in (result.completed(1), result.apply(holed.drop("h")).completed(1)):
        assert table.filter(health="poor", job="manual").is_empty()
        assert table.filter(pl.col("job") == "none", pl.col("hours") != 0).is_empty()
