import numpy as np
import polars as pl
import pytest
from scipy.special import expit

import gerbil
from gerbil.data.cells import Cells
from gerbil.mcmc.chains import advance, start_chain
from gerbil.methods import build_method
from gerbil.methods.chained import choice, donors
from gerbil.methods.interface import Key
from gerbil.spec.parsing import parse_variables
from gerbil.spec.survey import Settings, Survey
from gerbil.table.preparing import prepare

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")


def blank(values, holes):
    return pl.Series(values).set(pl.Series(holes), None)


def impute(columns, variables, imputations=1, iterations=5, **options):
    options |= {"imputations": imputations, "iterations": iterations}
    return gerbil.impute(pl.DataFrame(columns), variables, method="chained", **options)


def method_for(columns, variables, **layout):
    survey = Survey(variables=parse_variables(variables), **layout)
    prepared = prepare(pl.DataFrame(columns), survey, Settings(method="chained"))
    return build_method(prepared.model.plan), prepared.chunks


@pytest.mark.parametrize(("kind", "method"), [(kind, each) for kind, valid in choice.METHODS.items() for each in valid])
def test_one_sweep_of_each_regression_repairs_deletion_at_random(kind, method):
    rng = np.random.default_rng(1)
    x = rng.normal(size=8000)
    latent = 1.5 * x + rng.logistic(size=len(x))
    y = {
        "continuous": latent,
        "semicontinuous": (latent > 0) * (20 + x + rng.normal(size=len(x))),
        "binary": (latent > 0).astype(int),
        "ordinal": np.digitize(latent, [-2, 0, 1]),
        "categorical": (np.outer(x, [0, 1, 2]) + rng.gumbel(size=(len(x), 3))).argmax(1),
    }[kind]
    holes = rng.random(len(x)) < expit(x - 0.5)
    filled = impute({"x": x, "y": blank(y, holes)}, {"y": {"type": kind, "method": method}}, iterations=1).completed(1)
    drawn, true = filled["y"].to_numpy()[holes], y[holes]
    error = 2 / np.sqrt(holes.sum())  # of the truth, the draw and the parameters together
    assert abs(y[~holes].mean() - true.mean()) > 8 * error * y.std()
    assert abs(drawn.mean() - true.mean()) < 3 * error * y.std()
    assert drawn.std() == pytest.approx(true.std(), rel=3 * error)
    assert np.corrcoef(drawn, x[holes])[0, 1] == pytest.approx(np.corrcoef(true, x[holes])[0, 1], abs=3 * error)


@pytest.mark.parametrize(
    "declared", [{"type": "binary"}, *({"type": "continuous", "method": each} for each in choice.METHODS["continuous"])]
)
def test_imputations_vary_as_much_as_the_posterior(declared):
    # With 100 answers and 900 blanks, parameters that were plugged in would give a tenth of this variance.
    rng = np.random.default_rng(2)
    y = rng.integers(2, size=1000) if declared["type"] == "binary" else rng.normal(size=1000)
    columns = {"x": np.arange(1000) % 2, "y": blank(y, np.arange(1000) >= 100)}
    result = impute(columns, {"y": declared}, imputations=80, iterations=1)
    between = np.var([result.completed(k + 1)["y"][100:].mean() for k in range(80)], ddof=1)
    assert between == pytest.approx(y[:100].var() * (1 / 100 + 1 / 900), rel=3 * np.sqrt(2 / 79))


def test_perfect_prediction_and_collinearity_are_survived():
    rng = np.random.default_rng(3)
    x, group = rng.normal(size=600), rng.integers(4, size=600)
    full = {"sign": (x > 0).astype(int), "copy": group, "grade": np.digitize(x, [-1, 0.5]), "sum": 2 * x + group}
    columns = {"x": x, "twin": x, "group": group} | {n: blank(v, rng.random(600) < 0.3) for n, v in full.items()}
    variables = {"group": "categorical", "copy": "categorical", "grade": "ordinal"}
    filled = impute(columns, variables, iterations=15).completed(1)
    for name in ("sign", "copy", "grade"):
        assert (filled[name].to_numpy() != full[name]).mean() < 0.025
    assert np.corrcoef(filled["sum"], full["sum"])[0, 1] > 0.995


def test_an_excluded_item_does_not_predict():
    rng = np.random.default_rng(4)
    x, holes = rng.normal(size=3000), np.arange(3000) < 1000
    columns = {"x": x, "y": blank(x + rng.normal(0, 0.3, 3000), holes)}
    filled = impute(columns, {"y": {"exclude": ["x"]}}).completed(1)
    assert abs(np.corrcoef(x[holes], filled["y"][:1000])[0, 1]) < 3.5 / np.sqrt(1000)


def test_a_missing_gate_opens_as_often_as_it_should_and_its_follow_ups_agree():
    rng = np.random.default_rng(5)
    x, shared = rng.normal(size=(2, 6000))
    gate, silent = rng.random(6000) < expit(x - 1), rng.random(6000) < 0.3
    a, b = x + shared + rng.normal(0, 0.5, (2, 6000))
    columns = {"x": x, "a": blank(a, silent | ~gate), "b": blank(b, silent | ~gate), "gate": blank(1 * gate, silent)}
    filled = impute(columns, {name: {"asked_if": "gate = 1"} for name in "ab"}, iterations=12).completed(1)
    assert filled["gate"].filter(silent).mean() == pytest.approx(gate[silent].mean(), abs=0.05)
    opened, asked = filled.filter(silent).drop_nulls(), silent & gate
    for pair, true in ((("a", "b"), (a, b)), (("a", "x"), (a, x))):
        expected = np.corrcoef(true[0][asked], true[1][asked])[0, 1]
        assert opened.select(pl.corr(*pair)).item() == pytest.approx(expected, abs=0.1)


def test_a_closed_follow_up_predicts_as_a_skipped_one():
    # z follows the amount among those asked and is constant among the others, so a hidden amount must not move it.
    rng = np.random.default_rng(6)
    gate, amount, silent = rng.random(4000) < 0.5, rng.normal(size=4000), rng.random(4000) < 0.3
    z = gate * amount + rng.normal(0, 0.1, 4000)
    columns = {"gate": blank(1 * gate, silent), "amount": blank(amount, silent | ~gate), "z": blank(z, silent)}
    filled = impute(columns, {"amount": {"asked_if": "gate = 1"}}).completed(1).filter(silent)
    assert filled.filter(gate=0)["z"].std() < 0.2


def test_an_absorbing_state_is_entered_at_the_true_rate():
    rng = np.random.default_rng(7)
    people, waves = 4000, 5
    state = np.logical_or.accumulate(rng.random((people, waves)) < 0.15, axis=1)
    holes = (rng.random(state.shape) < 0.35) | np.logical_or.accumulate(rng.random(state.shape) < 0.08, axis=1)
    person, wave = np.indices(state.shape).reshape(2, -1)
    columns = {"id": person, "wave": wave, "retired": blank(1 * state.ravel(), holes.ravel())}
    result = impute(columns, {"retired": {"type": "binary", "absorbing": 1}}, 3, 10, id="id", wave="wave")
    filled = np.array([result.completed(k + 1)["retired"].to_numpy().reshape(state.shape) for k in range(3)])
    assert (np.diff(filled) >= 0).all()
    np.testing.assert_allclose(filled.mean((0, 1)), state.mean(0), atol=0.02)


@pytest.mark.parametrize("pool", [donors.ROUND_POOL, 300])
def test_donors_come_from_other_chunks_and_serve_new_respondents(pool, monkeypatch):
    monkeypatch.setattr(donors, "ROUND_POOL", pool)
    monkeypatch.setattr(donors, "SMALLEST_POOL", 1)
    rng = np.random.default_rng(8)
    x = rng.normal(size=3000)
    method, (cells,) = method_for({"x": x, "y": blank(x + rng.normal(size=3000), np.arange(3000) < 1000)}, {})
    parts = [*np.split(np.flatnonzero(cells.codes[1] >= 0), 2), np.flatnonzero(cells.codes[1] < 0)]
    chunks = [Cells(cells.codes.take(rows, axis=1), cells.admissible, cells.joint) for rows in parts]
    chain = advance(method, chunks, start_chain(method, chunks, 0), 2)
    assert len(chain.parameters["0/donors"]) == pytest.approx(min(pool, 2000), abs=60)
    for codes in (
        method.complete(chunks[2], chain.states[2], chain.parameters),
        method.apply(chunks[2], chain.parameters, Key(1, 0, 9, 0)),
    ):
        assert np.isin(codes[1], chunks[0].codes[1]).mean() == pytest.approx(0.5, abs=0.15)
        values = [column.support[each] for column, each in zip(method.plan.columns, codes, strict=True)]
        assert np.corrcoef(values)[0, 1] == pytest.approx(np.sqrt(0.5), abs=0.1)


def test_among_too_many_predictors_the_real_ones_are_chosen():
    rng = np.random.default_rng(9)
    x = rng.integers(2, size=(choice.MOST_TERMS + 20, 400))
    columns = {f"x{k}": each for k, each in enumerate(x)}
    columns["y"] = blank(x[5] - x[140] + rng.normal(0, 0.5, 400), np.arange(400) < 100)
    method, chunks = method_for(columns, {})
    chosen = advance(method, chunks, start_chain(method, chunks, 0), 1).parameters["0/terms"]
    assert {5, 140} <= set(chosen)
    assert len(chosen) < 8
    assert [(change.item, "forward selection" in change.change) for change in method.changes] == [("y", True)]


def test_many_levels_fall_back_on_nested_regressions_and_say_so():
    rng = np.random.default_rng(10)
    region, holes = rng.integers(20, size=4000), np.arange(4000) < 1000
    result = impute({"half": region % 2, "region": blank(region, holes)}, {"region": "categorical"})
    drawn = result.completed(1)["region"].to_numpy()[holes]
    assert (drawn % 2 == region[holes] % 2).mean() > 0.97
    assert np.abs(np.bincount(drawn) - 50).max() < 30
    assert any("nested" in change.change for change in result.changes)


def test_rounds_are_bounded_and_gates_come_before_their_follow_ups():
    rng = np.random.default_rng(11)
    columns = {f"q{k}": blank(rng.integers(2, size=200), rng.random(200) < 0.2) for k in range(40)}
    method, _ = method_for(columns, {f"q{k}": {"asked_if": f"q{k + 7} = 1"} for k in range(21)})
    order = [method.plan.columns[equation.column].item.name for equation in method.sweep.equations]
    assert method.steps <= 8
    assert all(order.index(f"q{k + 7}") < order.index(f"q{k}") for k in range(21))


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ({"y": {"type": "continuous", "method": "norm"}}, {}, "'y'.*method: norm.*Did you mean 'normal'"),
        ({"y": {"type": "categorical", "method": "pmm"}}, {}, "'y'.*categorical item takes polytomous"),
        ({}, {"bootstrap": False}, "`bootstrap`"),
        ({}, {"categories_as": "latents"}, "`categories_as`"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(variables, options, message):
    with pytest.raises(gerbil.InputError, match=message):
        impute({"x": [1, 2, 3, 4, 5], "y": [1, None, 3, 2, 1]}, variables, **options)


def test_a_rare_answer_is_not_over_imputed_among_many_idle_predictors():
    rng = np.random.default_rng(12)
    columns = {f"x{k}": each for k, each in enumerate(rng.integers(2, size=(80, 4000)))}
    result = impute(columns | {"y": blank(1 * (np.arange(4000) % 100 == 0), np.arange(4000) < 2000)}, {}, 12, 3)
    # Each imputation's count has a standard deviation of sqrt(20 + 20).
    assert np.mean([result.completed(k + 1)["y"][:2000].sum() for k in range(12)]) == pytest.approx(20, abs=5.5)
