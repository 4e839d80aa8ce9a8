import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gerbil import InputError
from gerbil.analysis.regression import Rows, regress


def fit(x, y, family, weight=None, size=1000):
    weight = np.ones(len(y)) if weight is None else weight
    cuts = [slice(start, start + size) for start in range(0, len(y) + size, size)]  # the last is empty
    batches = [Rows(x[cut], y[cut].astype(float), weight[cut], 0 * weight[cut]) for cut in cuts]
    return regress(lambda: batches, [f"x{at}" for at in range(x.shape[1])], family)


@given(st.integers(0, 1000), st.integers(7, 300), st.sampled_from(["linear", "logistic", "poisson"]))
def test_group_means_are_recovered_however_the_rows_are_cut(seed, size, family):
    rng = np.random.default_rng(seed)
    group, weight = np.arange(200) % 2, rng.uniform(0.5, 2, 200)
    y = rng.random(200) < 0.3 + 0.3 * group
    means = np.array([np.average(y[group == g], weights=weight[group == g]) for g in (0, 1)])
    expected = {"linear": means, "logistic": np.log(means / (1 - means)), "poisson": np.log(means)}[family]
    assert fit(np.eye(2)[group], y, family, weight, size).coefficients == pytest.approx(expected, abs=1e-10)


def test_a_square_of_calendar_years_keeps_its_digits():
    year = np.arange(500) % 5 + 2018.0
    found = fit(np.column_stack([year**0, year, year**2]), 3 * (year - 2020) ** 2, "linear", size=64)
    assert found.coefficients == pytest.approx([3 * 2020**2, -6 * 2020, 3], rel=1e-7)


def test_counts_with_a_wild_outlier_converge():
    x = np.column_stack([np.ones(100), np.append(np.linspace(0, 1, 99), 60)])
    y = np.append(np.round(np.exp(8 * x[:99, 1])), 0)
    found = fit(x, y, "poisson")
    assert x.T @ (y - np.exp(x @ found.coefficients)) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_separation_is_refused_and_the_term_named(family):
    row = np.arange(100)
    with pytest.raises(InputError, match="coefficients of x1 grow"):
        fit(np.column_stack([row >= 0, row < 10]).astype(float), (row % 2) * (row >= 10), family)


def test_a_redundant_term_is_named():
    x = np.random.default_rng(1).normal(size=(50, 2))
    with pytest.raises(InputError, match="x2 cannot be estimated"):
        fit(np.column_stack([x, x.sum(axis=1)]), x[:, 0], "linear")
