import numpy as np
import polars as pl
import pytest

import gerbil
from gerbil import threads
from gerbil.mcmc import in_memory, sharing
from gerbil.methods.latent.p_step import groups
from gerbil.table import chunking

ROWS, IMPUTATIONS = 12_000, 40


@pytest.fixture(autouse=True)
def small_tables_are_large(monkeypatch):
    monkeypatch.setattr(sharing, "SHARED_FROM", 1000)
    monkeypatch.setattr(chunking, "MOST", 4000)


def sorted_table(missing):
    """`y` bends in `x`, so no chunk shows its course."""
    rng = np.random.default_rng(1)
    x = np.sort(rng.integers(0, 3, ROWS))
    y = np.array([0, 1, 0.3])[x] + rng.standard_normal(ROWS)
    holed = pl.Series(y).set(pl.Series(rng.random(ROWS) < missing), None)
    return pl.DataFrame({"x": x, "y": holed, "w": rng.standard_normal(ROWS)})


def test_imputations_that_share_a_warm_up_have_the_posteriors_mean_and_variance():
    frame = sorted_table(0.6)
    result = gerbil.impute(frame, imputations=IMPUTATIONS, interactions="none")
    assert sharing.count_shared(result._fit.traces)
    groups = frame.group_by("x").agg(mean=pl.mean("y"), variance=pl.var("y"), answers=pl.count("y"), size=pl.len())
    mean, variance, answers, size = groups.drop("x").to_numpy().T
    gaps = size - answers
    expected = (gaps**2 * variance * (1 / answers + 1 / gaps)).sum() / ROWS**2
    means = np.array([result.completed(k + 1)["y"].mean() for k in range(IMPUTATIONS)])
    assert abs(means.mean() - size @ mean / ROWS) < 3.5 * np.sqrt(expected / IMPUTATIONS)
    assert 0.45 < means.var(ddof=1) / expected < 1.8  # 99.7% of a chi-square with 39 degrees of freedom


def test_the_cores_change_nothing_with_clusters(monkeypatch):
    monkeypatch.setattr(groups, "GROUP_ENTRIES", 1)
    frame = sorted_table(0.3).with_columns(home=pl.int_range(ROWS) // 3, more=pl.col("y").shift(1).abs() + 9)
    results = []
    for cores in (1, 3):
        for module in (threads, in_memory):
            monkeypatch.setattr(module, "count_cores", lambda cores=cores: cores)
        results.append(gerbil.impute(frame, cluster="home", imputations=1, interactions="none"))
    assert sharing.count_shared(results[0]._fit.traces)
    assert results[0].completed(1).equals(results[1].completed(1))
