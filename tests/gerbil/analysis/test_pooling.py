import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gerbil


def test_the_textbook_example():
    pooled = gerbil.pool([13, 14, 15, 16, 17], [3, 4, 5, 6, 7])
    assert (pooled.estimate, pooled.variance) == (15, 8)
    assert pooled.df == pytest.approx(4 * (1 + 5 / 3) ** 2)
    assert pooled.interval(0.9) == pytest.approx(stats.t.interval(0.9, pooled.df, 15, math.sqrt(8)))
    assert pooled.p_value == pytest.approx(2 * stats.t.sf(15 / math.sqrt(8), pooled.df))
    assert pooled.monte_carlo_error == pytest.approx(math.sqrt(2.5 / 5))


def test_small_samples_agree_with_mice(r):
    expected = r("mice::pool.scalar(13:17, 3:7, n = 21, k = 1)[c('qbar', 't', 'df', 'fmi')]")
    pooled = gerbil.pool([13, 14, 15, 16, 17], [3, 4, 5, 6, 7], df_complete=20)
    found = {"qbar": pooled.estimate, "t": pooled.variance, "df": pooled.df, "fmi": pooled.fraction_missing}
    assert found == pytest.approx(expected, rel=1e-10)


def test_no_spread_gives_the_complete_data_answer():
    pooled = gerbil.pool([0.1] * 3, [4] * 3)
    assert (pooled.estimate, pooled.variance, pooled.monte_carlo_error) == (0.1, 4, 0)
    assert math.isfinite(pooled.df)
    assert pooled.interval() == pytest.approx(stats.norm.interval(0.95, 0.1, 2), rel=1e-9)
    assert gerbil.pool([0.1] * 3, [4] * 3, df_complete=10).df == pytest.approx(10 * 11 / 13)
    assert gerbil.pool([0, 0], [0, 0]).p_value == 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([1], [1]), "at least two"),
        ((1, 1), "at least two"),
        (([1, 2], [1, 2, 3]), "shape"),
        (([1, None], [1, 1]), "imputation 2"),
        (([1, 2], [1, -1]), "negative"),
        (([[1, 2], [3]], [1, 1]), "equally long"),
        (([1, 2], [1, 1], 0), "df_complete"),
        (([1, 2], [1, 1], math.nan), "df_complete"),
    ],
)
def test_bad_input_is_refused(arguments, cause):
    with pytest.raises(gerbil.InputError, match=cause):
        gerbil.pool(*arguments)


@given(st.integers(0, 1000), st.integers(2, 8), st.sampled_from([3, 50, math.inf]))
def test_vectors_pool_as_their_parts_do(seed, m, df_complete):
    rng = np.random.default_rng(seed)
    estimates, roots = rng.normal(size=(m, 3)), rng.normal(size=(m, 3, 5))
    covariances = roots @ roots.transpose(0, 2, 1)
    whole = gerbil.pool(estimates, covariances, df_complete)
    part = gerbil.pool(estimates[:, 1], covariances[:, 1, 1], df_complete)
    assert whole.p_value[1] == pytest.approx(part.p_value)
    assert gerbil.pool(estimates, np.einsum("mii->mi", covariances), df_complete).df == pytest.approx(whole.df)
    assert whole.wald([1]).statistic == pytest.approx((part.estimate / part.std_error) ** 2)
    assert 0 < whole.wald().df_denominator <= df_complete
    mixing = rng.normal(size=(3, 3))
    mixed = gerbil.pool(estimates @ mixing.T, mixing @ covariances @ mixing.T, df_complete)
    assert mixed.wald().p_value == pytest.approx(whole.wald().p_value)


@pytest.mark.parametrize(
    ("df_complete", "df", "p"), [(math.inf, 36.197454, 0.0011398065), (25, 11.093184, 0.0064594851)]
)
def test_the_joint_test_gives_what_mitml_printed(df_complete, df, p):
    """The figures are those of `testConstraints` in R's mitml 0.4-4."""
    estimates = [[1, 2], [1.2, 2.5], [0.8, 1.9], [1.1, 2.2], [1.3, 1.7]]
    test = gerbil.pool(estimates, [[[0.1, 0.02], [0.02, 0.3]]] * 5, df_complete).wald()
    assert (test.statistic, test.df_denominator, test.p_value) == pytest.approx((8.2200365, df, p))


def test_the_joint_test_holds_its_level():
    rng, trials, m, k, between = np.random.default_rng(1), 2000, 6, 3, 0.4
    rejected = 0
    for _ in range(trials):
        estimates = rng.normal(0, math.sqrt(1 + between), k) + rng.normal(0, math.sqrt(between), (m, k))
        rejected += gerbil.pool(estimates, [np.eye(k)] * m).wald().p_value < 0.05
    assert rejected / trials == pytest.approx(0.05, abs=3.5 * math.sqrt(0.05 * 0.95 / trials))


def test_a_joint_test_needs_usable_covariances():
    with pytest.raises(gerbil.InputError, match="covariance matrices"):
        gerbil.pool([[1, 2], [2, 3]], [[1, 1], [1, 1]]).wald()
    with pytest.raises(gerbil.InputError, match="singular"):
        gerbil.pool([[1, 2], [2, 3]], np.ones((2, 2, 2))).wald()
