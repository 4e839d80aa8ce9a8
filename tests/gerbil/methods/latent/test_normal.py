import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit
from scipy import stats

from gerbil.methods.latent.numerics import normal
from gerbil.methods.latent.numerics.normal import OPEN, draw_beside, draw_between, quantiles, tail

F = np.float32
STREAM = 0x1234_5678_9ABC_DEF


def between(mean, sd, low, high, count, stream=STREAM, first=0):
    mean, low, high = (np.full(count, np.clip(each, -OPEN, OPEN), F) for each in (mean, low, high))
    out = np.empty(count, F)
    draw_between(mean, F(sd), low, high, stream, first, out, np.empty((4, count), F))
    return out


def test_tail_areas_match_scipy():
    x = np.linspace(0, 12, 500, dtype=F)
    np.testing.assert_allclose([tail(each) for each in x], stats.norm.sf(x.astype(float)), rtol=2e-5)


def test_quantiles_match_scipy():
    areas = np.logspace(-32, np.log10(0.5), 500).astype(F)
    found = np.r_[areas, -areas]
    quantiles(found, np.empty_like(found))
    expected = stats.norm.isf(areas.astype(float))
    np.testing.assert_allclose(found, np.r_[expected, -expected], atol=1e-5)


@pytest.mark.parametrize(
    ("a", "b"), [(-np.inf, np.inf), (-1, 0.5), (2, np.inf), (-7, -6.5), (9, 9.1), (11, np.inf), (-40.1, -40), (0, 0.01)]
)
def test_draws_follow_the_truncated_normal_even_in_far_tails(a, b):
    z = between(1, 2, 1 + 2 * a, 1 + 2 * b, 20_000)
    assert stats.kstest(z, stats.truncnorm(a, b, 1, 2).cdf).pvalue > 1e-3


@pytest.mark.parametrize(("side", "a", "b"), [(0, -np.inf, 1.5), (1, 1.5, np.inf), (-1, -np.inf, np.inf)])
def test_one_sided_draws_follow_the_truncated_normal(side, a, b):
    count = 20_000
    out, sides = np.empty(count, F), np.full(count, side, np.int32)
    assert draw_beside(np.ones(count, F), F(2), F(4), sides, STREAM, 0, out, np.empty((4, count), F))
    assert stats.kstest(out, stats.truncnorm(a, b, 1, 2).cdf).pvalue > 1e-3


def test_streams_and_neighbouring_positions_are_uncorrelated():
    count = 100_000
    one, other = (between(0, 1, -np.inf, np.inf, count + 1, stream) for stream in (STREAM, STREAM + (1 << 32)))
    correlations = np.corrcoef([one[1:], one[:-1], other[1:], one[1:] ** 2, one[:-1] ** 2])
    assert np.abs(np.triu(correlations, 1)).max() < 4 * np.sqrt(2.5 / count)


@given(st.floats(-100, 100), st.floats(0.003, 30), st.floats(-6, 6), st.floats(1e-4, 10))
def test_a_draw_lies_inside_its_interval(mean, sd, low, width):
    z = between(mean, sd, low, low + width, 64)
    assert (z > F(low)).all()
    assert (z <= F(low + width)).all()


@pytest.mark.parametrize("name", ["exp", "_log", "tail", "uniform"])
def test_a_loop_over_each_function_is_vectorised(name):
    """Left scalar, a draw costs seven times as much."""
    function = getattr(normal, name)

    def of_values(values):
        for i in range(len(values)):
            values[i] = function(values[i])

    def of_places(values):
        for i in range(len(values)):
            values[i] = function(STREAM, i)

    loop = njit(fastmath=True, error_model="numpy")(of_places if name == "uniform" else of_values)
    loop(np.ones(1, F))
    assert re.search(r"fmul [a-z ]*<\d+ x float>", loop.inspect_llvm(loop.signatures[0]))
