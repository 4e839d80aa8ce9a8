import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime, minimize

from gerbil.methods.chained.logits import Nested, Ordinal, Polytomous
from gerbil.methods.chained.posterior import draw_linear, draw_logit, newton_step

FAMILIES = [(Nested, 2), (Nested, 4), (Polytomous, 3), (Ordinal, 3), (Ordinal, 5)]


def textbook_chances(family, design, coefficients):
    design = design.astype(float)
    if family is Ordinal:
        cuts = np.r_[-np.inf, 0, np.exp(coefficients[0, len(design) :]).cumsum(), np.inf]
        return -np.diff(1 / (1 + np.exp(cuts[:, None] - coefficients[0, : len(design)] @ design)), axis=0)
    odds = np.exp(coefficients.reshape(-1, len(design)) @ design)
    if family is Polytomous:
        return np.vstack([np.ones(design.shape[1]), odds]) / (1 + odds.sum(0))
    beyond = np.vstack([np.ones(design.shape[1]), np.cumprod(1 / (1 + odds), axis=0)])
    return np.vstack([beyond[:-1] - beyond[1:], beyond[-1]])


def problem(family, count, rows=600):
    rng = np.random.default_rng(count)
    design = np.vstack([np.ones(rows), rng.normal(0, 0.5, (2, rows))]).astype(np.float32)
    truth = rng.normal(0, 0.6, family(np.ones(count, int), 3).start.shape)
    classes = (textbook_chances(family, design, truth).cumsum(0) < rng.random(rows)).sum(0)

    def loss(flat):
        return -np.log(textbook_chances(family, design, flat.reshape(truth.shape))[classes, np.arange(rows)]).sum()

    return family(np.bincount(classes), 3), design, classes, truth, loss


@pytest.mark.parametrize(("family", "count"), FAMILIES)
def test_chances_and_gradients_are_the_textbook_ones(family, count):
    logit, design, classes, truth, loss = problem(family, count)
    np.testing.assert_allclose(logit.chances(design, truth), textbook_chances(family, design, truth), atol=1e-6)
    gradient = logit.derivatives(design, classes, truth)[1]
    np.testing.assert_allclose(gradient.ravel(), -approx_fprime(truth.ravel(), loss, 1e-6), atol=2e-3)
    np.testing.assert_allclose(logit.chances(design, logit.start)[:, 0], np.bincount(classes) / len(classes), atol=1e-6)


@pytest.mark.parametrize(("family", "count"), FAMILIES)
def test_steps_on_summed_chunks_reach_the_maximum_likelihood_and_its_curvature(family, count):
    logit, design, classes, _, loss = problem(family, count)
    mode = logit.start
    for _ in range(8):
        parts = [logit.derivatives(design[:, rows], classes[rows], mode) for rows in np.split(classes.argsort(), 3)]
        information, gradient = (sum(each) for each in zip(*parts, strict=True))
        shift = gradient + np.einsum("bij,bj->bi", information, mode)
        mode = newton_step(information, shift, logit.start, np.zeros_like(mode), mode)
    np.testing.assert_allclose(mode.ravel(), minimize(loss, logit.start.ravel()).x, atol=1e-3)
    curvature = approx_fprime(mode.ravel(), lambda at: approx_fprime(at, loss, 1e-4), 1e-4)
    width = mode.shape[1]
    np.testing.assert_allclose(information[-1], curvature[-width:, -width:], atol=0.1)


def test_logistic_draws_spread_as_the_inverse_information():
    information, rng = np.array([[[400.0, 150], [150, 200]]]), np.random.default_rng(1)
    arguments = (information, information @ [1, -1], np.zeros((1, 2)), np.array([[-1, 0]]), None, rng)
    draws = np.array([draw_logit(*arguments).drawn[0] for _ in range(1500)])
    np.testing.assert_allclose(draws.mean(0), [1, -1], atol=0.015)
    np.testing.assert_allclose(np.cov(draws.T), np.linalg.inv(information[0]), rtol=0.2)


def test_linear_draws_have_the_classical_posterior():
    rng = np.random.default_rng(2)
    x = np.c_[np.ones(200), rng.normal(size=(200, 2))]
    y = x @ [1, 0.5, -0.3] + rng.normal(size=200)
    table = np.c_[x, y]
    fits = [draw_linear(table.T @ table, np.array([[-1, 0, 0]]), None, rng) for _ in range(1500)]
    best, squares = np.linalg.lstsq(x, y)[:2]
    draws, variances = np.array([fit.drawn[0] for fit in fits]), np.array([fit.spread[0, 0] ** 2 for fit in fits])
    np.testing.assert_allclose(draws.mean(0), best, atol=0.01)
    np.testing.assert_allclose(draws.var(0), squares / 195 * np.linalg.inv(x.T @ x).diagonal(), rtol=0.15)
    assert variances.mean() == pytest.approx(squares[0] / 195, rel=0.025)
    assert variances.std() / variances.mean() == pytest.approx(np.sqrt(2 / 195), rel=0.1)


@given(st.sampled_from(FAMILIES), st.integers(0, 1000), st.floats(0, 200))
def test_any_coefficients_give_chances_that_add_to_one(family_and_count, seed, size):
    family, count = family_and_count
    rng, logit = np.random.default_rng(seed), family(np.ones(count, int), 3)
    chances = logit.chances(rng.normal(size=(3, 20)).astype(np.float32), rng.normal(0, size, logit.start.shape))
    assert (chances >= 0).all()
    np.testing.assert_allclose(chances.sum(0), 1, atol=1e-4)
