import numpy as np
import pytest
from scipy.signal import lfilter

from gerbil.diagnostics.mixing import effective_size


@pytest.mark.parametrize("memory", [0, 0.5, 0.9])
def test_effective_size_of_an_autoregression(memory):
    chains = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(4, 2100, 30)), axis=1)[:, 100:]
    assert effective_size(chains).mean() == pytest.approx(8000 * (1 - memory) / (1 + memory), rel=0.08)


def test_chains_that_disagree_count_as_about_one_draw_each_or_less():
    chains = np.random.default_rng(0).normal(size=(4, 100, 1)) + 100 * np.arange(4)[:, None, None]
    assert effective_size(chains)[0] < 4


def test_a_trace_that_does_not_move_has_none():
    assert np.isnan(effective_size(np.ones((4, 10, 1)))[0])
