"""The lengths that a shared warm-up gets, on traces whose behaviour is known."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import lfilter

from gerbil.mcmc.convergence import Fault
from gerbil.mcmc.course import ON_SAMPLE, SHARED, choose_course
from gerbil.mcmc.sharing import count_shared, judge
from gerbil.methods.interface import Trace
from gerbil.spec.survey import Settings

COUNT = 40


def follow(memory=0.4, imputed=0.5, shared_fault=lambda t: 0, own_fault=lambda t, chain: 0, seed=0, **settings):
    """Autoregressions of variance 1. The first has `memory` and the faults. Returns the course and what is judged."""
    column = SimpleNamespace(missing=imputed * 10**6, counts=np.array([(1 - imputed) * 10**6]))
    plan = SimpleNamespace(settings=Settings(**settings), respondents=10**6, columns=[column])
    method = SimpleNamespace(plan=plan, traces=[Trace(0, "mean", 1)] * COUNT, steps=1)
    method.start_passes = lambda adopts: 8
    method.can_share, method.warm, method.fixed_iterations = True, False, None

    def path(chain, start):
        noise = np.random.default_rng([seed, chain]).standard_normal((200, COUNT))
        memories = [memory] + [0.4] * (COUNT - 1)
        return np.transpose(
            [lfilter([(1 - r * r) ** 0.5], [1, -r], noise[:, k], zi=[r * start[k]])[0] for k, r in enumerate(memories)]
        )

    def traces(chain, course):
        if chain == ON_SAMPLE:
            return 8**0.5 * path(chain, np.zeros(COUNT))[: course.on_sample]
        shared = path(SHARED, np.zeros(COUNT))[: course.shared]
        own = path(chain, shared[-1])[: course.length(chain) - course.shared]
        own[:, 0] += own_fault(np.arange(len(own)), chain)
        whole = np.vstack([shared, own])
        whole[:, 0] += shared_fault(np.arange(len(whole)))
        return whole

    course = choose_course(method, lambda stage: np.array([traces(chain, stage.course) for chain in stage.chains]))
    return course, method, np.array([traces(chain, course) for chain in range(course.chains if course.shared else 0)])


def test_quick_chains_cost_at_most_15_passes_and_draw_no_warning():
    outcomes = [follow(seed=seed) for seed in range(20)]
    assert sum(course.passes(method) / 5 > 15 for course, method, _ in outcomes) <= 1
    assert not any(judge(method, traces).faults.any() for _, method, traces in outcomes)
    assert all(count_shared(traces) == course.shared for course, _, traces in outcomes)


def test_a_chosen_length_shares_nothing():
    course = follow(iterations=30)[0]
    assert (course.iterations, course.shared, course.on_sample) == (30, 0, 0)


@pytest.mark.parametrize("memory", [0.9, 0.95, 0.98])
def test_slow_chains_run_apart_until_they_have_little_in_common(memory):
    courses = [follow(memory, seed=seed)[0] for seed in range(9)]
    assert 0.15 < np.median([memory ** (2 * (each.iterations - each.shared)) for each in courses]) < 0.3
    assert np.median([16 * memory ** (2 * each.iterations) for each in courses]) < 0.1  # of the sample's error


def test_a_slow_item_with_few_gaps_holds_nothing_up():
    assert follow(0.98, imputed=0.03)[0].iterations == 30


def test_a_drift_is_waited_for():
    course, method, traces = follow(shared_fault=lambda t: 40 * 0.95**t)
    assert 40 * 0.95**course.iterations < 0.5
    assert not judge(method, traces).faults.any()


def test_a_drift_that_never_ends_draws_a_warning():
    _, method, traces = follow(shared_fault=lambda t: 0.4 * t)
    assert judge(method, traces).faults.tolist() == [Fault.DRIFTING] + [Fault.NONE] * (COUNT - 1)


def test_chains_that_part_for_good_draw_a_warning():
    _, method, traces = follow(own_fault=lambda t, chain: 8 * (-1) ** chain)
    assert judge(method, traces).faults.tolist() == [Fault.DISAGREEING] + [Fault.NONE] * (COUNT - 1)
