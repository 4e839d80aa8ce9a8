import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import norm, rankdata

from gerbil.mcmc import convergence
from gerbil.mcmc.convergence import DOUBTFUL, SETTLED, STUCK, Fault, split_rhat
from gerbil.mcmc.review import explain
from gerbil.methods.interface import Trace


def assess(traces, tolerance, error=1e-3, statistic="mean"):
    """By default no difference is too small to matter."""
    return convergence.assess(traces, [Trace(0, statistic, error)] * traces.shape[2], tolerance)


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


@pytest.mark.parametrize(
    ("chains", "iterations", "memory"),
    [(1, 30, 0.5), (2, 10, 0), (5, 10, 0), (4, 70, 0.5), (5, 100, 0.6), (4, 30, 0.95), (2, 30, 0.99)],
)
def test_hundreds_of_settled_traces_raise_few_false_alarms(chains, iterations, memory):
    rng = np.random.default_rng(1)
    alarms = sum(
        assess(autoregression(rng, memory, (chains, iterations, 300)), DOUBTFUL, (1 - memory**2) ** -0.5).faults.any()
        for _ in range(20)
    )
    assert alarms <= 3  # the 99.9th percentile of Binomial(20, 0.03), for three tests at 1% each


@pytest.mark.parametrize("chains", [1, 2, 4, 10])
@pytest.mark.parametrize("tolerance", [SETTLED, DOUBTFUL])
def test_one_drifting_trace_among_hundreds_is_found(chains, tolerance):
    traces = autoregression(np.random.default_rng(1), 0.3, (chains, 70, 300))
    traces[:, :, 17] += np.arange(70)
    assert assess(traces, tolerance, 1).unsettled[0] == 17


def test_a_trace_that_never_moves_is_no_alarm():
    verdict = assess(np.ones((2, 40, 1)), DOUBTFUL)
    assert np.isnan(verdict.rhat[0])
    assert not len(verdict.unsettled)


def test_chains_that_differ_and_stand_still_get_a_finite_rhat():
    verdict = assess(np.arange(4.0)[:, None, None] * np.ones((4, 40, 1)), DOUBTFUL)
    assert verdict.rhat.tolist() == [STUCK]
    assert len(verdict.unsettled) == 1


def test_a_slow_shared_drift_that_passes_rhat_is_found():
    # As behind a narrow gate: a step of 0.008 an iteration, under fresh noise of 0.03.
    found = passed = 0
    for seed in range(20):
        traces = 0.008 * np.arange(30)[:, None] + 0.035 * np.random.default_rng(seed).standard_normal((4, 30, 2))
        rhat, limit = split_rhat(traces, SETTLED)
        passed += (rhat < limit).all()
        found += (assess(traces, SETTLED, 0.035).faults == Fault.DRIFTING).any()
    assert passed >= 5
    assert found == 20


@pytest.mark.parametrize(("level", "fault"), [(0.3, Fault.OFF_THE_ANSWERS), (0.02, Fault.NONE), (-0.3, Fault.NONE)])
def test_chains_that_agree_and_stand_off_the_answers_are_found(level, fault):
    traces = level + 0.01 * np.random.default_rng(1).standard_normal((4, 40, 1))
    assert assess(traces, DOUBTFUL, 0.01, "residual correlation").faults.tolist() == [fault]


@pytest.mark.parametrize(("step", "advised"), [(0.3, True), (0.001, False)])
def test_more_iterations_are_advised_only_for_chains_that_move(step, advised):
    walks = step * np.random.default_rng(1).standard_normal((4, 100, 1)).cumsum(1)
    verdict = assess(walks + 3 * np.arange(4)[:, None, None], DOUBTFUL)
    assert explain(verdict, 0, Trace(0, "mean", 1))[1].startswith("Set `iterations") == advised
