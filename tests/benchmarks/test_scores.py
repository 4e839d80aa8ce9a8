"""The benchmarks' own arithmetic, since every published figure rests on it."""

import runpy
from argparse import Namespace

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp

from benchmarks import fidelity, judkins, narrow_gate, rare_items, real_tables, structure
from benchmarks.judkins_panel import impossible, judkins_panel
from benchmarks.replications import replicate
from benchmarks.six_analyses import PARAMETERS, analyse
from gerbil.simulation.designs import six_variables, wide_survey


@pytest.mark.parametrize("name", ["hi", "wagepan"])
def test_fidelity_agrees_with_the_reference_score(name, reference_data):
    reference = runpy.run_path(reference_data.parent / "fidelity.py")
    ours, theirs = real_tables.CASES[name](), reference[name]()
    assert (ours.holed.to_pandas().isna() == theirs.holed.isna()).all(axis=None)
    filled = [ours.holed.fill_null(strategy="forward").fill_null(strategy="backward"), ours.full]
    expected = reference["score"](theirs, [table.to_pandas() for table in filled])
    assert fidelity.score(ours, filled)._asdict() == pytest.approx(expected)


@pytest.mark.parametrize("name", ["savings", "schools", "soep"])
def test_the_scores_of_structure_agree_with_the_reference(name, reference_data, monkeypatch):
    monkeypatch.syspath_prepend(reference_data.parent)
    reference = runpy.run_path(reference_data.parent / "structure.py")
    ours, theirs = real_tables.CASES[name](), reference[name]()
    filled = [ours.holed.fill_null(strategy="forward").fill_null(strategy="backward"), ours.full]
    expected, found = (
        reference["score"](theirs, [table.to_pandas() for table in filled]),
        structure.scores(ours, filled),
    )
    expected["correlations"] = expected.pop("pairs")
    assert {key: found[key] for key in expected} == pytest.approx(expected)


@pytest.mark.parametrize("name", [name for name in real_tables.CASES if name != "census"])
def test_fidelity_is_zero_for_the_truth_and_high_for_random_answers(name):
    case = real_tables.CASES[name]()
    random = case.holed.with_columns(
        case.holed[item].fill_null(case.full[item].shuffle(k)) for k, item in enumerate(case.variables)
    )
    assert fidelity.score(case, [case.full]) == (0, 0, 0)
    assert fidelity.score(case, [random]).correlations > 3


def test_the_multinomial_fit_is_the_maximum_of_the_likelihood():
    table = six_variables(500).full
    x, level = np.c_[np.ones(500), table.drop("X1").to_numpy()], table["X1"].to_numpy() - 1

    def loss(slopes):
        utility = x @ np.c_[np.zeros(6), slopes.reshape(3, 6).T]
        return (logsumexp(utility, 1) - utility[np.arange(500), level]).sum()

    fitted = [k for k, name in enumerate(PARAMETERS) if name.startswith("X1=")]
    assert analyse(table)[0][fitted] == pytest.approx(minimize(loss, np.zeros(18)).x, abs=1e-3)


def test_the_66_variances_match_the_spread_of_complete_samples():
    samples = 200
    estimates, variances = np.array([analyse(six_variables(1000, k).full) for k in range(samples)]).transpose(1, 0, 2)
    assert estimates.std(0) / np.sqrt(variances.mean(0)) == pytest.approx(np.ones(66), abs=4 / np.sqrt(2 * samples))


def test_the_variance_of_a_correlation_holds_for_skewed_binary_items():
    samples = 1000
    shared, x, y = np.random.default_rng(1).standard_normal((3, samples, 1000))
    z, variances = np.array(list(map(judkins.correlation, 2 * shared + x > 2, 2 * shared + y > 2))).T
    assert z.std() == pytest.approx(np.sqrt(variances.mean()), rel=4 / np.sqrt(2 * samples))


@pytest.mark.parametrize(
    "fault",
    [{"prison": 0}, {"labour": 2}, {"hours": 5}, {"income": None}, {"wellbeing": 6}, {"cigarettes": -1}],
    ids=str,
)
def test_each_kind_of_impossible_result_is_counted(fault):
    table = judkins_panel(100).full
    row = table.select(pl.arg_where((pl.col("prison").shift() == 1) & (pl.col("wave") == 10)).first()).item()
    assert impossible(table) == 0
    for name, value in fault.items():
        table[row, name] = value
    assert impossible(table) == 1


def test_the_gate_hides_the_stated_correlation():
    sample = narrow_gate.gated(100_000, 0.1, seed=1)
    for _, cells, true, _, ratio in narrow_gate.compare(sample, [sample.full]):
        assert true == pytest.approx(0.7, abs=4 * 0.5 / np.sqrt(cells))
        assert ratio == 1


def test_rare_items_are_compared_in_the_deleted_cells_alone():
    sample = wide_survey(5000, items=40)
    assert {row[3] for row in rare_items.compare(sample, [sample.full, sample.holed.fill_null(0)])} == {0.5}


def test_a_stopped_study_carries_on_where_it_was(tmp_path):
    fixed = {"results": tmp_path, "imputations": 2, "iterations": 3, "seed": 1, "summarise": False, "restart": False}
    replicate("study", Namespace(**fixed, replications=2), lambda number: {"value": number})
    with next(tmp_path.iterdir()).open("a") as file:
        file.write('{"val')
    replicate("study", Namespace(**fixed, replications=3), lambda number: {"value": 10 * number})
    summary = replicate("study", Namespace(**fixed | {"summarise": True}, replications=9), None)
    assert summary["value"].tolist() == [0, 1, 20]
