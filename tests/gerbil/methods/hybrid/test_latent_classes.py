import numpy as np
import polars as pl
import pytest
from scipy.special import expit

import gerbil
from gerbil.data.cells import MISSING, RESTRICTED
from gerbil.methods.hybrid.mixture import CLASSES, Mixture
from gerbil.spec.survey import Settings, Survey
from gerbil.table.preparing import prepare

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")


def holed(columns, rng, share=0.25):
    return pl.DataFrame({n: pl.Series(v).set(pl.Series(rng.random(len(v)) < share), None) for n, v in columns.items()})


def impute(frame, variables=None, method="hybrid", iterations=15, **options):
    return gerbil.impute(frame, variables, method=method, imputations=1, iterations=iterations, **options)


@pytest.fixture(scope="module")
def mixture():
    frame = pl.DataFrame({"a": ["x", "y", "z", None], "b": ["no", "yes", None, "no"]})
    return Mixture(prepare(frame, Survey(), Settings()).model.plan, [0, 1])


@pytest.mark.parametrize(("mark", "codes"), [(1, [1]), (MISSING, [0, 1, 2]), (RESTRICTED, [0, 2])])
def test_classes_are_drawn_by_bayes_rule(mixture, mark, codes):
    rng, rows = np.random.default_rng(1), 50_000
    parameters = mixture.first(rng)
    chances = np.exp(parameters["log_chances"].astype(float))
    joint = np.exp(parameters["log_weights"]) * chances[codes] * chances[3]
    known = np.int16([[mark], [0]]).repeat(rows, axis=1)
    classes, statistics = mixture.classify(known, np.array([[True, False, True]]), parameters, rng)
    expected = rows * joint / joint.sum()
    assert (statistics["sizes"] == np.bincount(classes, minlength=CLASSES)).all()
    assert (np.abs(statistics["sizes"] - expected.sum(0)) < 4.5 * np.sqrt(expected.sum(0)) + 2).all()
    assert (statistics["counts"][3] == statistics["sizes"]).all()
    counted = expected * (mark != MISSING)
    assert (np.abs(statistics["counts"][codes] - counted) < 4.5 * np.sqrt(counted) + 2).all()


def test_weights_and_chances_have_their_conjugate_means(mixture):
    rng = np.random.default_rng(2)
    counts = np.zeros((5, CLASSES), int)
    counts[:, 0], counts[:, 1] = [20, 8, 2, 30, 0], [0, 0, 10, 5, 5]
    statistics, previous = {"counts": counts, "sizes": counts[:3].sum(0)}, {"concentration": np.array([2.0])}
    draws = [mixture.draw(statistics, previous, rng) for _ in range(1000)]
    weights = np.exp([each["log_weights"] for each in draws])
    np.testing.assert_allclose(weights.sum(1), 1)
    np.testing.assert_allclose(weights.mean(0)[:2], [31 / 43, 12 / 43 * 11 / 13], atol=0.008)
    first = np.exp([each["log_chances"][:3, 0] for each in draws]).mean(0)
    np.testing.assert_allclose(first, (counts[:3, 0] + 1 / 3) / 31, atol=0.01)


def test_a_three_way_interaction_is_kept_where_additive_regressions_lose_it():
    rng = np.random.default_rng(3)
    a, b = rng.integers(2, size=(2, 3000))
    frame = holed({"a": a, "b": b, "c": a ^ b ^ (rng.random(3000) < 0.1)}, rng)
    incomplete = pl.any_horizontal(frame.select(pl.all().is_null()))

    def even(result):
        return (result.completed(1).filter(incomplete).sum_horizontal() % 2 == 0).mean()

    result = impute(frame)
    assert even(result) == pytest.approx(0.9, abs=0.04)
    assert not any("occupied" in change.change for change in result.changes)
    assert even(impute(frame, method="chained", interactions="none")) == pytest.approx(0.5, abs=0.05)


def test_discrete_and_numeric_items_inform_each_other():
    rng = np.random.default_rng(4)
    x = rng.normal(size=4000)
    y = 1 * (rng.random(4000) < expit(2 * x))
    frame = holed({"x": x, "y": y}, rng)
    filled = impute(frame).completed(1)
    for name in "xy":
        drawn = filled.filter(frame[name].is_null()).select(pl.corr("x", "y")).item()
        assert drawn == pytest.approx(np.corrcoef(x, y)[0, 1], abs=0.09)


def test_it_warns_when_every_class_is_occupied():
    rng = np.random.default_rng(5)
    patterns = rng.integers(2, size=(14, 300))[:, rng.integers(300, size=4000)]
    result = impute(holed({f"q{k}": each for k, each in enumerate(patterns)}, rng, 0.05), iterations=8)
    assert any(change.change == "every latent class is occupied" for change in result.changes)


def test_an_item_with_predictor_rules_gets_a_regression_that_obeys_them():
    rng = np.random.default_rng(6)
    a = rng.integers(2, size=3000)
    frame = holed({"a": a, "b": a, "c": a}, rng)
    result = impute(frame, {"b": {"exclude": ["a", "c"]}}, iterations=5, learn_edits=False)
    filled = result.completed(1)
    assert (filled["b"] == pl.Series(a)).filter(frame["b"].is_null()).mean() == pytest.approx(0.5, abs=0.07)
    assert (filled["c"] == pl.Series(a)).filter(frame["c"].is_null()).mean() > 0.85
    assert [change.item for change in result.changes if change.change == "imputed by regression"] == ["b"]


@pytest.mark.parametrize("option", ["max_lag", "max_series_lag"])
def test_lag_limits_that_one_class_would_break_are_refused(option):
    rng = np.random.default_rng(7)
    person, wave = np.indices((30, 3)).reshape(2, -1)
    frame = holed({"a": rng.integers(2, size=90)}, rng).with_columns(id=person, wave=wave)
    with pytest.raises(gerbil.InputError, match=option):
        impute(frame, id="id", wave="wave", **{option: 0})


def test_answers_that_persist_over_waves_are_left_to_regressions():
    rng, shape = np.random.default_rng(8), (1000, 5)
    person, wave = np.indices(shape).reshape(2, -1)
    steady = {f"q{k}": (rng.integers(2, size=(1000, 1)) + (rng.random(shape) < 0.03).cumsum(1)) % 2 for k in range(8)}
    columns = {name: values.ravel() for name, values in steady.items()} | {"coin": rng.integers(2, size=5000)}
    result = impute(holed(columns, rng, 0.3).with_columns(id=person, wave=wave), id="id", wave="wave", iterations=15)
    assert [change.item for change in result.changes if change.change == "imputed by regression"] == list(steady)
    changes = np.mean([np.diff(result.completed(1)[name].to_numpy().reshape(shape)) != 0 for name in steady])
    assert changes < 0.06  # the truth is 0.03; the prior of the regressions weakens so strong a link a little
