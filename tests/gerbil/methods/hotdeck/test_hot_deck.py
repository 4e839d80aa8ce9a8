from collections import Counter

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare

import gerbil
from gerbil.methods.hotdeck.assignment import DonorOffset, assign
from gerbil.methods.hotdeck.partition import CELLS, find_partition
from gerbil.methods.hotdeck.pools import FEWEST_DONORS, RECIPIENT, add, join_thin_cells, stack_pools, take_census
from gerbil.methods.hotdeck.stepwise import ENTER, STAY, fit_stepwise
from gerbil.simulation.designs.sample import punch
from gerbil.table import chunking

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")
both_forms = pytest.mark.parametrize("bootstrap", [True, False])


def hot_deck(frame, variables=None, **options):
    return gerbil.impute(frame, variables, method="hotdeck", imputations=1, **options)


def assigned(weights, recipients, offset, seed=1):
    """From one pool, in which donor k gives code k."""
    zeros = np.zeros(max(len(weights), recipients), np.int64)
    census = take_census(zeros[: len(weights)], zeros[: len(weights)], np.arange(len(weights)), np.array(weights))
    pools, marks = stack_pools(census, np.zeros((1, 1))), np.full(recipients, -1)
    return assign(
        pools, zeros[:recipients], zeros[:recipients], marks, np.zeros((0, 0)), offset, np.random.default_rng(seed)
    )


@given(donors=st.integers(1, 300), recipients=st.integers(1, 700), shuffle=st.integers(0, 2**63 - 1))
def test_each_donor_is_used_once_before_any_is_used_twice(donors, recipients, shuffle):
    uses = np.bincount(assigned([1] * donors, recipients, DonorOffset(shuffle, 0.3)), minlength=donors)
    assert uses.max() - uses.min() <= 1


def test_every_pair_of_donors_is_equally_likely():
    shuffles = np.random.default_rng(1).integers(2**63, size=600).tolist()
    pairs = Counter(frozenset(assigned([1] * 6, 2, DonorOffset(shuffle, 0)).tolist()) for shuffle in shuffles)
    assert len(pairs) == 15
    assert chisquare(list(pairs.values())).pvalue > 0.001


def test_bootstrap_donors_give_in_proportion_to_their_weights():
    assert chisquare(np.bincount(assigned([0.1, 2, 0.9], 3000, None)), [100, 2000, 900]).pvalue > 0.001


def test_chunks_do_not_use_each_others_donors(monkeypatch):
    monkeypatch.setattr(chunking, "MOST", 100)
    holed = punch(pl.DataFrame({"y": np.arange(400) + 0.5}), {"y": np.arange(400) % 2 == 0})
    result = hot_deck(holed, bootstrap=False)
    assert result.iterations == 10
    assert Counter(result.completed(1)["y"]) == dict.fromkeys(holed["y"].drop_nulls(), 2)


def test_the_censuses_of_two_chunks_add_up_to_that_of_both():
    rng = np.random.default_rng(1)
    respondents = [*rng.integers(3, size=(2, 500)), rng.choice([0, 7, RECIPIENT], 500), rng.random(500)]
    parts = [take_census(*(values[rows] for values in respondents)) for rows in (slice(30), slice(30, None))]
    for summed, whole in zip(add(*parts), take_census(*respondents), strict=True):
        np.testing.assert_allclose(summed, whole)


@given(st.lists(st.tuples(st.integers(0, 12), st.integers(0, 60)), min_size=1, max_size=CELLS))
def test_thin_cells_join_their_neighbours_until_none_is_thin(cells):
    donors, recipients = np.array(cells, float).T
    donors[0] += 1
    pools = join_thin_cells(donors, recipients, np.square(np.arange(len(cells))[:, None] - np.arange(len(cells))))
    assert set(np.diff(pools)) <= {0, 1}
    assert not pools.any() or np.bincount(pools, donors).min() >= FEWEST_DONORS


def test_only_a_crowded_cell_borrows():
    distance = np.square(np.array([[0], [5], [6], [9]]) - [0, 5, 6, 9])
    assert join_thin_cells(np.full(4, 10), np.array([5, 35, 0, 0]), distance).tolist() == [0, 1, 1, 2]


def test_the_published_portions_are_equal_and_the_default_cuts_fall_in_gaps():
    rng = np.random.default_rng(1)
    group = np.arange(2000) < 550
    predictions = (group + rng.normal(0, 0.02, (1, 2000))).astype(np.float32)
    published, default = (find_partition(predictions, form, rng).locate(predictions) for form in (True, False))
    assert np.bincount(published) == pytest.approx([100] * CELLS, abs=1)
    assert len(set(published[group]) & set(published[~group])) == 1
    assert not set(default[group]) & set(default[~group])


def test_k_means_finds_a_rare_category():
    rng = np.random.default_rng(1)
    level = rng.choice(4, 2000, p=[0.6, 0.3, 0.095, 0.005])
    predictions = ((np.arange(4)[:, None] == level) + rng.normal(0, 0.02, (4, 2000))).astype(np.float32)
    cells = find_partition(predictions, True, rng).locate(predictions)
    assert len(set(zip(cells, level, strict=True))) == len(set(cells)) == CELLS


@given(seed=st.integers(0, 1000))
def test_stepwise_stops_at_a_least_squares_fit_that_no_term_should_join_or_leave(seed):
    rng = np.random.default_rng(seed)
    x = np.c_[np.ones(200), rng.standard_normal((200, 8))]
    x[:, 1] = x[:, 2] + x[:, 3] + rng.normal(0, 0.5, 200)  # enters first, and is then redundant
    y = x[:, 2] + x[:, 3] + rng.standard_normal(200)
    [coefficients] = fit_stepwise(np.c_[x, y].T @ np.c_[x, y], 1, 200)
    chosen = set(np.flatnonzero(coefficients))

    def f_ratio(terms, term):
        with_it, without = (np.linalg.lstsq(x[:, sorted(kept)], y)[1][0] for kept in (terms, terms - {term}))
        return (without - with_it) / with_it * (200 - len(terms))

    assert coefficients[sorted(chosen)] == pytest.approx(np.linalg.lstsq(x[:, sorted(chosen)], y)[0])
    assert all(f_ratio(chosen, term) >= STAY for term in chosen - {0})
    assert all(f_ratio(chosen | {term}, term) <= ENTER for term in set(range(9)) - chosen)


def routed():
    """`pay` is asked of three jobs, one of them with only two donors, and its hundreds give the job away."""
    job = np.repeat([0, 1, 2, 3], [50, 200, 200, 20])
    x = np.random.default_rng(1).random(len(job))
    full = pl.DataFrame({"x": x, "job": job, "pay": 100 * job + 50 * x})
    holed = punch(full, {"pay": (job == 0) | (np.arange(len(job)) % 3 == 0) | (np.arange(len(job)) > 452)})
    return holed, {"job": "categorical", "pay": {"type": "continuous", "asked_if": "job > 0", "predictors": ["x"]}}


@both_forms
def test_donors_never_cross_a_skip_controller(bootstrap):
    result = hot_deck(*routed(), bootstrap=bootstrap)
    asked = result.completed(1).filter(pl.col("job") > 0)
    assert (asked["pay"] // 100 == asked["job"]).all(ignore_nulls=False)
    assert "donors taken across skip controllers" not in {change.change for change in result.changes}


def test_the_analyst_is_told_when_a_stratum_has_no_donor():
    holed, variables = routed()
    result = hot_deck(holed.with_columns(pl.when(pl.col("job") < 3).then("pay")), variables)
    assert not result.completed(1).filter(job=3)["pay"].has_nulls()
    assert ("pay", "donors taken across skip controllers") in {
        (change.item, change.change) for change in result.changes
    }


@both_forms
def test_a_follow_up_predicts_a_general_item_only_in_the_default_form(bootstrap):
    gate, hours, noise = np.random.default_rng(1).standard_normal((3, 3000))
    full = pl.DataFrame({"works": gate > 0, "hours": hours, "income": hours * (gate > 0) + noise})
    holed = punch(full, {"hours": gate <= 0, "income": np.arange(3000) < 1000})
    drawn = hot_deck(holed, {"hours": {"asked_if": "works"}}, bootstrap=bootstrap).completed(1)[:1000].drop_nulls()
    assert drawn.select(pl.corr("hours", "income")).item() == pytest.approx(bootstrap * 0.707, abs=4 / np.sqrt(500))


def test_the_one_predictor_that_matters_is_shortlisted_from_many():
    table = np.random.default_rng(1).standard_normal((41, 600))
    full = pl.DataFrame({f"x{k}": table[k] for k in range(40)} | {"y": 2 * table[37] + table[40]})
    result = hot_deck(punch(full, {"y": np.arange(600) < 200}))
    assert result.completed(1)[:200].select(pl.corr("x37", "y")).item() == pytest.approx(0.894, abs=0.08)
    assert "predictors shortlisted by forward selection" in {change.change for change in result.changes}
