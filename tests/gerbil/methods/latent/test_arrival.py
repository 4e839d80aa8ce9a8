"""However few answers inform an equation, its imputations are right after a few iterations."""

import numpy as np
import polars as pl
import pytest

import gerbil
from benchmarks import arrival
from gerbil.methods.latent.p_step import start

pytestmark = pytest.mark.filterwarnings("error:The chains")

SHORT = {"imputations": 2, "iterations": 20}


def holed(values, gone):
    return pl.Series(np.ravel(values)).scatter(np.flatnonzero(gone), None)


def imputed(frame, variables=None, **settings):
    result = gerbil.impute(frame, variables, **SHORT | settings)
    return [result.completed(k + 1) for k in range(result.imputations)]


def long(people, waves):
    return pl.DataFrame({"id": np.arange(people).repeat(waves), "wave": np.tile(np.arange(waves), people)})


def assert_correlation(tables, truth, first, second, cells, answers):
    """Within four errors: of the fit to `answers` and of the deleted cells, each drawn again by every imputation."""

    def correlation(table):
        return np.corrcoef(first(table)[cells], second(table)[cells])[0, 1]

    true = correlation(truth)
    error = (1 - true**2) * np.sqrt((1 / answers + 1 / np.sum(cells)) * (1 + 1 / len(tables)))
    assert np.mean([correlation(table) for table in tables]) == pytest.approx(true, abs=4 * error)


def column(name, waves=1, at=0):
    return lambda table: np.asarray(table[name]).reshape(-1, waves)[:, at]


@pytest.fixture(params=["the usual start", "zero coefficients"])
def any_start(request):
    """From zero, only the mixing can bring a chain to the answers."""
    with arrival.handicaps(far_off=request.param == "zero coefficients", everybody=False):
        yield


@pytest.mark.parametrize("complete", [True, False])
@pytest.mark.parametrize("gated", [True, False])
@pytest.mark.parametrize("kind", ["continuous", "ordinal"])
def test_an_item_that_few_answer_keeps_its_correlation(kind, gated, complete):
    with arrival.handicaps(far_off=True, everybody=False):
        true, found, error, _, flagged = arrival.measure(
            arrival.design(20_000, 0.02, kind, gated, complete, 1), **SHORT
        )
    assert found == pytest.approx(true, abs=4 * error)
    assert not flagged


@pytest.mark.parametrize("gated", [True, False])
def test_chains_that_share_a_start_and_a_slow_drift_are_flagged(gated):
    with arrival.handicaps(far_off=True, everybody=True):
        sample = arrival.design(20_000, 0.02, "continuous", gated, True, 1)
        true, found, _, _, flagged = arrival.measure(sample, imputations=4, iterations=30)
    assert found < 0.7 * true
    assert flagged


def test_a_rare_amount(any_start):
    rng, rows = np.random.default_rng(1), 20_000
    x, has, gone = rng.standard_normal(rows), rng.random(rows) < 0.03, rng.random(rows) < 0.4
    truth = {"x": x, "y": has * np.exp(0.1 * (x + rng.standard_normal(rows)))}
    for table in imputed(pl.DataFrame({"x": x, "y": holed(truth["y"], gone)}), {"y": "semicontinuous"}):
        amounts = table.filter(gone).filter(pl.col("y") > 0)
        error = 0.5 * np.sqrt(2 / (has & ~gone).sum() + 1 / len(amounts))
        assert np.corrcoef(amounts["x"], amounts["y"])[0, 1] == pytest.approx(np.sqrt(0.5), abs=4 * error)


def test_modules_of_a_split_questionnaire(any_start):
    rng, rows, forms = np.random.default_rng(2), 10_000, 12
    x, form = rng.standard_normal(rows), rng.integers(forms, size=rows)
    truth = {"x": x} | {f"y{k}": x + rng.standard_normal(rows) for k in range(forms)}
    tables = imputed(pl.DataFrame({"x": x} | {f"y{k}": holed(truth[f"y{k}"], form != k) for k in range(forms)}))
    for k in (0, forms - 1):
        assert_correlation(tables, truth, column("x"), column(f"y{k}"), form != k, rows / forms)


def test_two_modules_that_overlap_by_chance_keep_their_own_association():
    rng, rows = np.random.default_rng(3), 40_000
    a, given = rng.standard_normal(rows), rng.random((2, rows)) < 0.08
    truth = {"a": a, "b": a + rng.standard_normal(rows)}
    tables = imputed(pl.DataFrame({name: holed(truth[name], ~given[k]) for k, name in enumerate("ab")}))
    assert_correlation(tables, truth, column("a"), column("b"), ~given.any(0), given.all(0).sum())


@pytest.mark.parametrize("thin", [[1, 2], [1], [0]], ids=["drop-out", "a middle wave", "late entry"])
def test_waves_that_few_attended(thin, any_start):
    rng, people = np.random.default_rng(4), 12_000
    truth = {"y": rng.standard_normal((people, 1)) + 0.6 * rng.standard_normal((people, 3))}
    away = rng.random(people) > 0.03
    frame = long(people, 3).with_columns(y=holed(truth["y"], away[:, None] & np.isin(np.arange(3), thin)))
    tables, full = imputed(frame, id="id", wave="wave"), min(set(range(3)) - set(thin))
    assert_correlation(tables, truth, column("y", 3, thin[0]), column("y", 3, full), away, (~away).sum())


def test_the_last_levels_of_a_long_list_of_categories(any_start):
    rng, rows, levels = np.random.default_rng(5), 12_000, 30
    job, gone = (
        rng.choice(levels, rows, p=np.r_[np.ones(levels - 2), 1.3, 1.6] / (levels + 0.9)),
        rng.random(rows) < 0.3,
    )
    x = rng.standard_normal(rows) + 1.0 * (job == levels - 2) - 1.0 * (job == levels - 1)
    tables = imputed(pl.DataFrame({"x": x, "job": holed(job, gone)}), {"job": "categorical"})
    found = np.concatenate([x[gone & (table["job"] == levels - 2).to_numpy()] for table in tables])
    assert found.mean() == pytest.approx(1, abs=4 * np.sqrt(3 / len(found)))


@pytest.mark.parametrize("kind", ["continuous", "binary"])
def test_near_duplicates_that_are_missing_together_follow_a_later_item(kind, any_start):
    rng, rows = np.random.default_rng(6), 6000
    a, noise = rng.standard_normal(rows), rng.standard_normal(rows)
    a, b = (a, a + 0.03 * noise) if kind == "continuous" else ((a > 0) * 1, ((a > 0) ^ (noise > 2.6)) * 1)
    truth, gone = {"a": a, "b": b, "c": (a / a.std() + rng.standard_normal(rows) > 0.5) * 1}, rng.random(rows) < 0.4
    frame = pl.DataFrame({"a": holed(a, gone), "b": holed(b, gone), "c": holed(truth["c"], rng.random(rows) < 0.05)})
    tables = imputed(frame, iterations=30)
    assert_correlation(tables, truth, column("a"), column("c"), gone, (~gone).sum())
    assert np.corrcoef(*(column(name)(tables[0])[gone] for name in "ab"))[0, 1] > 0.97


def test_a_run_of_missed_waves_bridges_the_answers_on_both_sides(any_start):
    rng, people, waves, memory = np.random.default_rng(7), 2500, 9, 0.98
    y = rng.standard_normal((people, waves))
    for wave in range(1, waves):
        y[:, wave] = memory * y[:, wave - 1] + np.sqrt(1 - memory**2) * y[:, wave]
    away = rng.random(people) < 0.4
    frame = long(people, waves).with_columns(y=holed(y, away[:, None] & (np.arange(waves) < waves - 1)))
    tables = imputed(frame, id="id", wave="wave", iterations=30)
    assert_correlation(tables, {"y": y}, column("y", waves), column("y", waves, waves - 1), away, (~away).sum())


def test_a_module_that_few_get_behind_a_wide_gate(any_start):
    rng, rows = np.random.default_rng(8), 20_000
    x, gate = rng.standard_normal(rows), rng.random(rows) < 0.8
    truth, given = {"x": x, "b": x + rng.standard_normal(rows)}, gate & (rng.random(rows) < 0.02)
    others = holed(x + rng.standard_normal(rows), ~gate | (rng.random(rows) < 0.1))
    frame = pl.DataFrame({"x": x, "gate": gate * 1, "b": holed(truth["b"], ~given), "a": others})
    tables = imputed(frame, {name: {"asked_if": "gate = 1"} for name in "ab"})
    assert_correlation(tables, truth, column("x"), column("b"), gate & ~given, given.sum())


def test_correlations_that_no_table_could_have_give_no_wild_start():
    """Available cases give such, when the terms are nearly collinear and each pair has other respondents."""
    for seed in range(50):
        rng, ones = np.random.default_rng(seed), np.ones(40, np.float32)
        errors = np.triu(rng.normal(0, 0.03, (40, 40)), 1)
        matrix = np.corrcoef(rng.normal(size=(40, 3)) @ rng.normal(size=(3, 500))) + errors + errors.T
        slopes, _ = start._regress(matrix.astype(np.float32), rng.normal(0, 0.1, 40), 400 * ones, ones, False, rng)
        assert np.linalg.norm(slopes) < 2  # plain conjugate gradients reach 18
