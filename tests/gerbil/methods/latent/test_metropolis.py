"""The joint draw and the correction for products give a respondent's exact conditional distribution."""

import numpy as np
import polars as pl
import pytest
from scipy.stats import norm

from gerbil.data.interactions import Factor
from gerbil.discovery.learning import learn_model
from gerbil.methods import build_method
from gerbil.methods.interface import Key
from gerbil.methods.latent.p_step.regressions import Estimates
from gerbil.methods.latent.parameters import Parameters
from gerbil.spec.survey import Settings, Survey
from gerbil.table.preparing import prepare, prepare_new

ROWS = 20_000


def name_of(label):
    return "product" if " times " in label.term else label.item


def applied(table, new, equations, interactions="none"):
    """The imputations of `new` under given equations: {item: (sd, {predictor, "product" or "": coefficient})}."""
    model = prepare(table, Survey(), Settings(interactions=interactions), learn_model).model
    method, (cells,) = build_method(model.plan), prepare_new(new, model).chunks
    labels, thresholds = method.labels, method.cuts.start[method.cuts.sampled]
    now = Estimates(
        np.array([equations[each.equation.item][1].get(name_of(each.predictor), 0.0) for each in labels.coefficients]),
        np.ones(len(labels.coefficients)),
        method.priors.cauchy_scales,
        np.array([equations[each.item][0] ** 2 for each in labels.equations]),
    )
    parameters = Parameters(*now, thresholds, thresholds, np.zeros(0), np.zeros(0)).to_arrays()
    codes = method.apply(cells, parameters, Key(1, 0, 1, 0))
    return {each.item.name: each.support[row] for each, row in zip(model.plan.columns, codes, strict=True)}


def with_gaps(values):
    """Unrelated columns with these values, each with one gap."""
    rng = np.random.default_rng(1)
    return pl.DataFrame({name: [*rng.permutation(values), None] for name in "abc"})


def only_c(value):
    return pl.DataFrame({"c": [value] * ROWS}).with_columns(a=None, b=None)


def assert_shares(found, weights):
    """Of two binary items, against weights that are [a, b]."""
    exact = (weights / weights.sum()).ravel()
    shares = np.bincount((2 * found["a"] + found["b"]).astype(int), minlength=4) / ROWS
    assert (np.abs(shares - exact) < 4 * np.sqrt(exact * (1 - exact) / ROWS) + 1e-9).all()


def test_near_duplicate_numbers_follow_the_normal_conditional():
    grid = norm.ppf((np.arange(2000) + 0.5) / 2000)
    given = grid[1800]
    found = applied(with_gaps(grid), only_c(given), {"a": (1, {}), "b": (0.02, {"a": 1}), "c": (0.8, {"b": 0.6})})
    assert found["a"].mean() == pytest.approx(0.6 * given, abs=4 * 0.8 / np.sqrt(ROWS))
    assert found["a"].std() == pytest.approx(0.8, abs=4 * 0.8 / np.sqrt(2 * ROWS))
    assert (found["b"] - found["a"]).std() == pytest.approx(0.02, abs=0.002)


def test_near_duplicate_answers_follow_the_enumerated_conditional():
    equations = {"a": (1, {}), "b": (1, {"": -3, "a": 6}), "c": (1, {"": -1, "b": 1.5})}
    found = applied(with_gaps([0, 1] * 50), only_c(1), equations)
    a, b = np.indices((2, 2))
    assert_shares(found, norm.cdf((2 * b - 1) * (6 * a - 3)) * norm.cdf(1.5 * b - 1))


@pytest.mark.parametrize("by_residuals", [False, True])
def test_two_missing_factors_follow_the_conditional_on_a_grid(monkeypatch, by_residuals):
    monkeypatch.setattr("gerbil.methods.latent.i_step.schedule.prefers_residuals", lambda used: by_residuals)
    # It has two modes, with both factors high or both low, and a cell crosses in one sweep out of about forty.
    monkeypatch.setattr("gerbil.methods.latent.sampler.APPLY_SWEEPS", 300)
    grid = norm.ppf((np.arange(1000) + 0.5) / 1000)
    given, factor = grid[900], Factor("a").values(np.ones(1000))
    equations = {"a": (1, {}), "b": (1, {}), "c": (0.6, {"a": 0.3, "product": 0.7})}
    found = applied(with_gaps(grid), only_c(given), equations, ("a:b",))
    a, b = np.meshgrid(grid, grid, indexing="ij")
    exact = norm.pdf(given, 0.3 * a + 0.7 * np.outer(factor, factor), 0.6)
    exact /= exact.sum()
    for moment in (lambda a, b: a, lambda a, b: b, lambda a, b: a * b, lambda a, b: a * a):
        drawn = moment(found["a"], found["b"])
        assert drawn.mean() == pytest.approx((exact * moment(a, b)).sum(), abs=4 * drawn.std() / np.sqrt(ROWS))


def test_a_missing_answer_is_not_held_by_the_latent_of_one_that_it_decides():
    # The latents of c for the two values of b lie eight deviations apart.
    equations = {"a": (1, {}), "b": (1, {"": -0.5, "a": 0.5}), "c": (1, {"": -0.5, "b": 8})}
    found = applied(with_gaps([0, 1] * 50), only_c(1), equations)
    a, b = np.indices((2, 2))
    assert_shares(found, norm.cdf((2 * b - 1) * (0.5 * a - 0.5)) * norm.cdf(8 * b - 0.5))


def test_factors_that_nearly_decide_one_another_follow_the_enumerated_conditional():
    equations = {"a": (1, {}), "b": (1, {"": -0.3, "a": 8}), "c": (1, {"": -0.5, "b": 0.5, "product": 3})}
    found = applied(with_gaps([0, 1] * 50), only_c(1), equations, ("a:b",))
    a, b = np.indices((2, 2))
    assert_shares(found, norm.cdf((2 * b - 1) * (8 * a - 0.3)) * norm.cdf(0.5 * b - 0.5 + 3 * (a - 0.5) * (b - 0.5)))
