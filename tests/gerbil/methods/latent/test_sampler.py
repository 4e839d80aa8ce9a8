"""What the default method recovers, on tables whose truth is known."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import gerbil
from benchmarks.six_analyses import analyse
from gerbil.simulation.designs import six_variables

IMPUTATIONS = 5

# These chains have a fixed, short length, and are judged by what they recover.
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")


def holed(values, gone):
    return pl.Series(values).scatter(np.flatnonzero(gone), None)


def imputed(frame, variables=None, iterations=30, **settings):
    result = gerbil.impute(frame, variables, imputations=IMPUTATIONS, iterations=iterations, **settings)
    return [result.completed(k + 1) for k in range(IMPUTATIONS)]


def tolerance(sd, cells):
    """Four errors of a mean over deleted cells: their own noise, the fit's on as many, and the imputations'."""
    return 4 * sd * np.sqrt((2 + 2 / IMPUTATIONS) / cells)


@pytest.mark.parametrize("kind", ["continuous", "binary"])
def test_an_association_behind_a_narrow_gate_arrives_in_a_few_iterations(kind):
    rng, rows = np.random.default_rng(1), 60_000
    x, asked = rng.standard_normal(rows), rng.random(rows) < 0.02
    y = 0.8 * x + 0.6 * rng.standard_normal(rows)
    y = y if kind == "continuous" else (y > 0) * 1.0
    gone = asked & (rng.random(rows) < 0.4)
    frame = pl.DataFrame({"x": x, "gate": holed(asked * 1, rng.random(rows) < 0.05), "y": holed(y, gone | ~asked)})
    tables = imputed(frame, {"y": {"type": kind, "asked_if": "gate = 1"}}, iterations=25)
    rows = gone & frame["gate"].is_not_null().to_numpy()
    found = np.mean([np.corrcoef(x[rows], table["y"].to_numpy()[rows])[0, 1] for table in tables])
    truth = np.corrcoef(x[rows], y[rows])[0, 1]
    assert found == pytest.approx(truth, abs=tolerance(1 - truth**2, rows.sum()))


def test_a_curved_mean_in_a_complete_covariate_is_followed():
    rng, rows = np.random.default_rng(2), 8000
    age = rng.standard_normal(rows)
    y, gone = np.abs(age) + rng.standard_normal(rows), rng.random(rows) < np.where(age > 0.5, 0.6, 0.1)
    found = np.mean(
        [table["y"].to_numpy()[gone].mean() for table in imputed(pl.DataFrame({"age": age, "y": holed(y, gone)}))]
    )
    assert found == pytest.approx(y[gone].mean(), abs=tolerance(1, gone.sum()))


def test_the_commonest_category_keeps_its_association():
    rng, rows = np.random.default_rng(3), 8000
    job = rng.choice(6, rows, p=[0.3, 0.14, 0.14, 0.14, 0.14, 0.14])
    y, gone = 2.0 * (job == 0) + rng.standard_normal(rows), rng.random((2, rows)) < 0.3
    tables = imputed(pl.DataFrame({"job": holed(job, gone[0]), "y": holed(y, gone[1])}), {"job": "categorical"})
    found = np.mean([np.corrcoef(table["job"] == 0, table["y"])[0, 1] for table in tables])
    assert found == pytest.approx(np.corrcoef(job == 0, y)[0, 1], abs=tolerance(0.55, rows))


def test_a_heap_keeps_its_share_and_its_association():
    rng, rows = np.random.default_rng(4), 8000
    x = rng.standard_normal(rows)
    hours = np.round(40 + 8 * x + 6 * rng.standard_normal(rows))
    hours[np.abs(hours - 40) < 7] = 40
    gone = rng.random(rows) < np.where(x > 0, 0.5, 0.1)
    tables = [each["hours"].to_numpy()[gone] for each in imputed(pl.DataFrame({"x": x, "hours": holed(hours, gone)}))]
    assert np.mean(np.equal(tables, 40)) == pytest.approx(np.mean(hours[gone] == 40), abs=tolerance(0.5, gone.sum()))
    found = np.mean([np.corrcoef(x[gone], each)[0, 1] for each in tables])
    assert found == pytest.approx(np.corrcoef(x[gone], hours[gone])[0, 1], abs=tolerance(0.4, gone.sum()))


def test_rare_items_among_many_predictors_keep_their_rate():
    rng, rows, rare = np.random.default_rng(5), 3000, 30
    yes, gone = rng.random((rare, rows)) < 0.01, rng.random((rare, rows)) < 0.5
    columns = {f"x{k}": rng.integers(0, 2, rows) for k in range(100)}
    tables = imputed(pl.DataFrame(columns | {f"y{k}": holed(yes[k] * 1, gone[k]) for k in range(rare)}))
    found = np.mean([table.to_numpy()[:, -rare:].T[gone].mean() for table in tables])
    assert found == pytest.approx(yes[gone].mean(), abs=tolerance(0.1, gone.sum()))


def test_an_absorbing_state_keeps_its_hazard_after_drop_out():
    rng, people, waves = np.random.default_rng(6), 3000, 6
    x = rng.standard_normal(people)
    retired = np.logical_or.accumulate(rng.random((people, waves)) < (0.06 + 0.08 * (x > 0))[:, None], axis=1)
    gone = np.logical_or.accumulate(rng.random((people, waves)) < 0.1, axis=1) | (rng.random((people, waves)) < 0.2)
    frame = pl.DataFrame({
        "id": np.repeat(np.arange(people), waves), "wave": np.tile(np.arange(waves), people), "x": np.repeat(x, waves),
        "retired": holed(retired.ravel() * 1, gone.ravel()),
    })  # fmt: skip
    tables = imputed(frame, {"retired": {"type": "binary", "absorbing": 1}}, id="id", wave="wave")
    found = np.array([table["retired"].to_numpy().reshape(people, waves) for table in tables])
    assert (np.diff(found, axis=2) >= 0).all()
    last = gone[:, -1]
    assert found[:, last, -1].mean() == pytest.approx(retired[last, -1].mean(), abs=tolerance(0.5, last.sum()))


def test_an_excluded_predictor_lends_nothing_in_either_direction():
    rng, rows = np.random.default_rng(7), 4000
    a, gone = rng.standard_normal(rows), rng.random((2, rows)) < 0.3
    frame = pl.DataFrame({"a": holed(a, gone[0]), "b": holed(a + 0.3 * rng.standard_normal(rows), gone[1])})
    table = imputed(frame, {"a": {"type": "continuous", "exclude": ["b"]}})[0].filter(gone.any(0))
    assert abs(np.corrcoef(table["a"], table["b"])[0, 1]) < 4 / np.sqrt(len(table))


def test_too_wide_a_model_is_refused_with_its_widest_item(monkeypatch):
    monkeypatch.setattr("gerbil.methods.latent.model.rows.MOST_ROWS", 20)
    frame = pl.DataFrame({"job": [*range(15), None] * 5, "x": [*range(79), None]})
    with pytest.raises(gerbil.InputError, match=r"limit is 20.*'job' \(28\)"):
        gerbil.impute(frame, {"job": "categorical", "x": "continuous"})


def test_the_six_variable_design_gives_unbiased_means_and_coefficients():
    replications, errors = 40, []
    for seed in range(replications):
        sample = six_variables(2000, seed)
        result = gerbil.impute(sample.holed, **sample.arguments, imputations=2, iterations=30, seed=seed)
        errors.append(np.mean([analyse(result.completed(k))[0] for k in (1, 2)], axis=0) - analyse(sample.full)[0])
    t = np.mean(errors, axis=0) / np.std(errors, axis=0, ddof=1) * np.sqrt(replications)
    assert np.abs(t).max() < stats.t.isf(0.005 / len(t), replications - 1)


def test_far_more_columns_than_rows_keep_the_most_related_and_say_so(monkeypatch):
    monkeypatch.setattr("gerbil.data.plan.TERMS", 8)
    rng, rows = np.random.default_rng(8), 60
    columns, gone = rng.standard_normal((100, rows)), rng.random((100, rows)) < 0.2
    columns[-1], gone[0], gone[0, 0] = columns[0] + 0.1 * columns[-1], False, True
    result = gerbil.impute(pl.DataFrame({f"x{k}": holed(columns[k], gone[k]) for k in range(100)}), iterations=30)
    assert "predicted by related items only" in str(result.changes)
    assert np.corrcoef(result.completed(1)["x99"].filter(gone[-1]), columns[-1, gone[-1]])[0, 1] > 0.8


def test_merging_subsamples_keeps_the_associations_behind_each_gate(monkeypatch):
    monkeypatch.setattr("gerbil.methods.latent.model.subsamples.MOST_PRODUCTS", 1)
    rng, rows = np.random.default_rng(9), 6000
    x, gate, gone = rng.standard_normal(rows), rng.integers(4, size=rows), rng.random(rows) < 0.3
    y = 0.8 * x + 0.6 * rng.standard_normal(rows)
    frame = pl.DataFrame({"x": x, "gate": gate} | {f"y{k}": holed(y, gone | (gate != k)) for k in range(3)})
    tables = imputed(frame, {f"y{k}": {"asked_if": f"gate = {k}"} for k in range(3)})
    for k in range(3):
        cells = gone & (gate == k)
        found = np.mean([np.corrcoef(x[cells], table[f"y{k}"].to_numpy()[cells])[0, 1] for table in tables])
        assert found == pytest.approx(0.8, abs=tolerance(0.36, cells.sum()))


def test_a_persistent_state_switches_as_seldom_in_its_imputations():
    rng, people, waves = np.random.default_rng(10), 2000, 6
    switches = rng.random((people, waves)) < np.r_[0.4, np.full(waves - 1, 0.03)]
    gone = np.logical_or.accumulate(rng.random((people, waves)) < 0.1, axis=1)
    frame = pl.DataFrame({"id": np.arange(people).repeat(waves), "wave": np.tile(np.arange(waves), people)})
    frame = frame.with_columns(smoker=holed(switches.cumsum(1).ravel() % 2, gone.ravel()))
    tables = imputed(frame, id="id", wave="wave", iterations=60)
    found = np.mean([(np.diff(each["smoker"].to_numpy().reshape(people, waves)) != 0)[gone[:, 1:]] for each in tables])
    assert found == pytest.approx(0.03, abs=tolerance(0.17, gone[:, 1:].sum()))


def test_a_scale_is_learnt_on_which_the_noise_is_even():
    # The normal scores of a lopsided mixture stretch its dense part, and one noise variance then fits neither part.
    rng, size = np.random.default_rng(12), 20_000
    x = rng.exponential(size=size).round() * 2
    y, gone = x + rng.standard_normal(size), rng.random(size) < 0.3
    frame = pl.DataFrame({"x": x.astype(int).astype(str), "y": holed(y, gone)})
    tables = imputed(frame, {"x": "categorical"})
    spread = np.mean([(table["y"].to_numpy() - x)[gone].std() for table in tables])
    assert spread == pytest.approx(1, abs=0.05 + tolerance(np.sqrt(0.5), gone.sum()))
