"""The P step against posteriors worked out by other means."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from gerbil.mcmc.chains import advance, start_chain
from gerbil.methods import build_method
from gerbil.methods.latent.model.terms import GROUPS, INTERCEPT, SAME_WAVE
from gerbil.methods.latent.numerics.tables import tabulate
from gerbil.methods.latent.p_step.conditionals import FREEDOM, MOST
from gerbil.methods.latent.p_step.priors import WIDE, EquationProducts, FamilyMembers, Priors
from gerbil.methods.latent.p_step.regressions import Estimates, draw_equations
from gerbil.spec.survey import Settings, Survey, Variable
from gerbil.table.preparing import prepare

NOISE = (4.0, 4.0)


def sample_posterior(waves, draws, scale=0.5):
    """Coefficients [draw, entry, coefficient] and variances for waves of (X, y); several have common means."""
    count, width = waves[0][0].shape[1], waves[0][0].shape[1] + 1
    entries = len(waves) + (len(waves) > 1)
    each = np.tile(np.arange(count), len(waves))
    scales = np.full((entries, GROUPS), scale)
    scales[:, INTERCEPT] = WIDE
    priors = Priors(
        starts=np.arange(entries + 1) * count,
        positions=each.astype(np.int32),
        places=np.tile(np.arange(count), entries).astype(np.int32),
        rows=each,
        groups=np.tile([INTERCEPT] + [SAME_WAVE] * (count - 1), entries).astype(np.int8),
        roles=each.astype(np.int32),
        equations=tabulate(EquationProducts, [(count, count, k * width**2, width) for k in range(len(waves))]),
        families=tabulate(FamilyMembers, [(0, len(waves), len(waves) if len(waves) > 1 else -1)]),
        cauchy_scales=scales,
        floors=0 * scales,
        caps=1e6 + scales,
        variance_freedom=np.full(len(waves), NOISE[0]),
        variance_squares=np.full(len(waves), NOISE[1]),
    )
    products = np.concatenate([(np.c_[x, y].T @ np.c_[x, y]).ravel() for x, y in waves]).astype(np.float32)
    now = Estimates(np.zeros(entries * count), np.ones(entries * count), scales.copy(), np.ones(len(waves)))
    rng, kept = np.random.default_rng(1), []
    for _ in range(draws):
        draw_equations(products, priors, now, rng)
        kept.append(np.r_[now.coefficients, now.variances])
    kept = np.array(kept)[draws // 10 :]
    return kept[:, : entries * count].reshape(-1, entries, count), kept[:, entries * count :]


def regression(rng, rows, beta):
    x = np.c_[np.ones(rows), rng.standard_normal((rows, len(beta) - 1))]
    return x, x @ beta + rng.standard_normal(rows)


def batch_error(values):
    return values[: len(values) // 30 * 30].reshape(30, -1).mean(1).std(ddof=1) / np.sqrt(30)


@pytest.mark.parametrize("count", [1, 2])
def test_small_posteriors_match_importance_sampling_from_the_prior(count):
    rng, size = np.random.default_rng(2), 300_000
    waves = [regression(rng, 12, np.array([0.3, 0.6 + 0.5 * k])) for k in range(count)]

    def prior_variance():
        return (0.5 * rng.standard_cauchy(size)) ** 2 * FREEDOM / rng.chisquare(FREEDOM, size)

    # Given the scales, the coefficients are normal and integrate out.
    variances = NOISE[1] / rng.chisquare(NOISE[0], (count, size))
    own = np.stack([np.stack([v * WIDE**2, v * prior_variance()], 1) for v in variances], 1).reshape(size, -1)
    shared = np.stack([np.full(size, WIDE**2), prior_variance()], 1) * (count > 1)
    covariance = own[:, :, None] * np.eye(2 * count) + np.tile(shared[:, :, None] * np.eye(2), (1, count, count))
    precision, score, log_weight = np.linalg.inv(covariance), np.zeros((size, 2 * count)), 0
    for k, ((x, y), variance) in enumerate(zip(waves, variances, strict=True)):
        part = slice(2 * k, 2 * k + 2)
        precision[:, part, part] += x.T @ x / variance[:, None, None]
        score[:, part] = x.T @ y / variance[:, None]
        log_weight -= (len(y) * np.log(variance) + y @ y / variance) / 2
    mean = np.linalg.solve(precision, score[:, :, None])[:, :, 0]
    log_weight += ((mean * score).sum(1) - np.linalg.slogdet(precision @ covariance)[1]) / 2
    weight = np.exp(log_weight - log_weight.max())
    weight /= weight.sum()

    beta, variance = sample_posterior(waves, 30_000)
    second_moment = mean[:, 1] ** 2 + np.linalg.inv(precision)[:, 1, 1]
    for found, exact in [
        (beta[:, 0, 1], mean[:, 1]),
        (beta[:, 0, 1] ** 2, second_moment),
        (variance[:, 0], variances[0]),
    ]:
        expected = weight @ exact
        error = np.hypot(batch_error(found), np.sqrt(weight**2 @ (exact - expected) ** 2))
        assert abs(found.mean() - expected) < 4 * error


def test_a_long_equation_drawn_in_blocks_has_the_least_squares_posterior():
    rng, rows, count = np.random.default_rng(3), 20_000, MOST + 40
    x, y = regression(rng, rows, rng.standard_normal(count))
    beta, _ = sample_posterior([(x, y)], 400)
    estimate, (squares,), *_ = np.linalg.lstsq(x, y)
    z = (beta[:, 0] - estimate) / np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * squares / (rows - count))
    assert np.abs(z.mean(0)).max() < 4.5 / np.sqrt(len(z))
    assert z.var() == pytest.approx(1, abs=4 * np.sqrt(2 / z.size))


def test_one_huge_coefficient_escapes_the_shrinkage_of_many_idle_ones():
    rng, rows = np.random.default_rng(4), 500
    beta, _ = sample_posterior([regression(rng, rows, np.r_[0, 8, np.zeros(60)])], 500)
    mean = beta[:, 0].mean(0)
    assert mean[1] == pytest.approx(8, abs=4 / np.sqrt(rows))
    assert np.sqrt(np.mean(mean[2:] ** 2)) < 0.8 / np.sqrt(rows)


def test_thresholds_give_the_shares_of_an_ordinal_item_their_multinomial_spread():
    counts = np.array([3000, 9000, 1500, 10_000, 4500, 2000])
    frame = pl.DataFrame({"y": [*np.repeat(np.arange(6), counts).tolist(), None]})
    model, _, chunks, _ = prepare(frame, Survey(variables={"y": Variable("ordinal")}), Settings())
    method = build_method(model.plan)
    chain, shares = start_chain(method, chunks, 0), []
    for iteration in range(1, 901):
        chain = advance(method, chunks, chain, iteration)
        now = chain.parameters
        shares.append(
            np.diff(
                stats.norm.cdf(
                    method.cuts.given(now["thresholds"]), now["coefficients"][0], np.sqrt(now["variances"][0])
                )
            )
        )
    expected = counts / counts.sum()
    for z in ((np.array(shares) - expected) / np.sqrt(expected * (1 - expected) / counts.sum())).T:
        assert abs(z.mean()) < 4 * batch_error(z)
        assert abs((z**2).mean() - 1) < 4 * batch_error(z**2) < 1
