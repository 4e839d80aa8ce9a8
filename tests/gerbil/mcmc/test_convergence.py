import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import norm, rankdata

from gerbil.mcmc.convergence import DOUBTFUL, SETTLED, STUCK, assess


def autoregression(rng, memory, shape):
    noise = rng.standard_normal(shape)
    noise[:, 0] /= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], noise, axis=1)


def test_rhat_equals_the_formula_of_vehtari_and_others():
    traces = np.random.default_rng(1).poisson(5, (3, 40, 1)).astype(float)
    halves = traces[:, 20:, 0].reshape(6, 10)
    z = norm.ppf((rankdata(halves).reshape(6, 10) - 3 / 8) / (60 + 1 / 4))
    within, between = z.var(1, ddof=1).mean(), 10 * z.mean(1).var(ddof=1)
    assert assess(traces, DOUBTFUL).rhat[0] == pytest.approx(np.sqrt((9 / 10 * within + between / 10) / within))


@pytest.mark.parametrize(("chains", "iterations", "memory"), [(2, 10, 0), (5, 10, 0), (4, 70, 0.5), (5, 100, 0.6)])
def test_hundreds_of_settled_traces_raise_few_false_alarms(chains, iterations, memory):
    rng = np.random.default_rng(1)
    alarms = sum(
        len(assess(autoregression(rng, memory, (chains, iterations, 300)), SETTLED).unsettled) > 0 for _ in range(20)
    )
    assert alarms <= 4  # the 99.7th percentile of Binomial(20, 0.05)


@pytest.mark.parametrize("chains", [2, 4, 10])
@pytest.mark.parametrize("tolerance", [SETTLED, DOUBTFUL])
def test_one_drifting_trace_among_hundreds_is_found(chains, tolerance):
    traces = autoregression(np.random.default_rng(1), 0.3, (chains, 70, 300))
    traces[:, :, 17] += np.arange(70)
    assert list(assess(traces, tolerance).unsettled) == [17]


def test_a_trace_that_never_moves_is_no_alarm():
    verdict = assess(np.ones((2, 40, 1)), DOUBTFUL)
    assert np.isnan(verdict.rhat[0])
    assert not len(verdict.unsettled)


def test_chains_that_differ_and_stand_still_get_a_finite_rhat():
    verdict = assess(np.arange(4.0)[:, None, None] * np.ones((4, 40, 1)), DOUBTFUL)
    assert verdict.rhat.tolist() == [STUCK]
    assert len(verdict.unsettled) == 1
