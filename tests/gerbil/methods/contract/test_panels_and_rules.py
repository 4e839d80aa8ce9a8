import numpy as np
import polars as pl
import pytest

from benchmarks import narrow_gate
from benchmarks.judkins_panel import impossible, judkins_panel
from gerbil import InputError
from gerbil.simulation.designs import panel
from gerbil.simulation.designs.sample import punch


def long(**series):
    people, waves = next(iter(series.values())).shape
    keys = {"person": np.arange(people).repeat(waves), "wave": np.tile(np.arange(waves), people)}
    return pl.DataFrame(keys | {name: values.ravel() for name, values in series.items()})


def test_a_missed_wave_is_predicted_from_both_sides_and_a_drop_out_from_the_past(impute):
    rng = np.random.default_rng(1)
    walk = (2 * rng.standard_normal((1500, 1)) + rng.standard_normal((1500, 4)).cumsum(1)).round(2)
    absent = np.zeros(walk.shape, bool)
    absent[:300, 1] = absent[300:600, 2:] = True
    frame = long(y=walk).filter(~absent.ravel())
    completed = impute(frame, id="person", wave="wave", add_absent_waves=True, iterations=20).completed(1)
    steps = np.diff(completed.sort("person", "wave")["y"].to_numpy().reshape(walk.shape))
    # Each step has variance 1. Ignoring the wave after a gap would give 3, and ignoring the past 12.
    for imputed in (steps[:300, 0], steps[:300, 1], steps[300:600, 1], steps[300:600, 2]):
        assert imputed.var() == pytest.approx(1, abs=4 * np.sqrt(2 / 300) + 0.2)


@pytest.mark.parametrize("max_lag", [1, 2])
def test_another_series_predicts_only_within_the_lag(impute, max_lag):
    x, noise = np.random.default_rng(1).standard_normal((2, 1200, 3))
    holes = np.zeros(x.shape, bool)
    holes[:500, 2] = True
    holed = punch(long(x=x, y=noise + x[:, :1] * [0, 0, 1]), {"y": holes})
    drawn = impute(holed, id="person", wave="wave", max_lag=max_lag).completed(1)["y"].filter(holes.ravel())
    expected = np.sqrt(0.5) if max_lag == 2 else 0
    assert np.corrcoef(drawn, x[:500, 0])[0, 1] == pytest.approx(expected, abs=4 / np.sqrt(500))


def test_an_unbalanced_panel_keeps_its_rows_and_obeys_its_rules(impute, chunks_of):
    chunks_of(100)
    sample = panel(200, waves=3)
    holed = sample.holed.sample(fraction=0.8, shuffle=True, seed=1)
    holed = holed.with_columns(pl.when(pl.col("person") % 10 > 0).then("sex"))
    completed = impute(holed, **sample.arguments, iterations=3).completed(1)
    assert all((column == completed[column.name]).all() for column in holed)
    assert completed.drop("cigarettes").null_count().sum_horizontal().item() == 0
    assert (completed["cigarettes"].is_null() == (completed["smoker"] == "no")).all()
    assert ((completed["hours"] == 0) == (completed["job"] == "none")).all()
    assert completed.select("person", "sex").n_unique() == completed["person"].n_unique()


def test_nothing_is_impossible_in_the_panel_of_judkins_or_in_its_new_respondents(impute):
    sample = judkins_panel(300, waves=4)
    result = impute(sample.holed, **sample.arguments, iterations=3)
    assert impossible(result.completed(1)) == 0
    assert impossible(result.apply(judkins_panel(50, seed=2, waves=4).holed).completed(1)) == 0


def test_an_absorbing_state_is_entered_at_its_true_rate_and_never_left(impute):
    rng = np.random.default_rng(1)
    state = np.logical_or.accumulate(rng.random((2000, 4)) < 0.15, axis=1).astype(int)
    holes = rng.random(state.shape) < 0.1
    holes[:600, 2:] = True
    holed = punch(long(state=state), {"state": holes})
    variables = {"state": {"type": "binary", "absorbing": 1}}
    drawn = impute(holed, variables, id="person", wave="wave", iterations=20).completed(1)["state"].to_numpy()
    drawn = drawn.reshape(state.shape)
    assert (np.diff(drawn) >= 0).all()
    assert drawn[:600].mean(0) == pytest.approx(1 - 0.85 ** np.arange(1, 5), abs=4 * 0.5 * np.sqrt(1 / 600 + 1 / 1400))


def test_a_gap_before_an_absorbing_state_is_shared_between_the_two_waves(impute):
    """Between a "no" and a "yes", the state was entered in the gap with chance h / (h + (1 - h) h)."""
    rng = np.random.default_rng(1)
    state = np.logical_or.accumulate(rng.random((3000, 3)) < 0.2, axis=1).astype(int)
    holes = (np.arange(3000) < 900)[:, None] & (np.arange(3) == 1)
    variables = {"state": {"type": "binary", "absorbing": 1}}
    completed = impute(punch(long(state=state), {"state": holes}), variables, id="person", wave="wave").completed(1)
    drawn = completed["state"].to_numpy()[1::3][holes[:, 1] & (state[:, 0] < state[:, 2])]
    assert drawn.mean() == pytest.approx(1 / 1.8, abs=4 * 0.5 * np.sqrt(1.5 / len(drawn)))


def test_an_onset_in_a_long_gap_is_placed_by_an_item_that_responds_to_it(impute, form):
    if form["method"] == "hotdeck":
        pytest.skip("Its cells are too coarse for this tolerance.")
    rng = np.random.default_rng(1)
    state = np.logical_or.accumulate(rng.random((12_000, 5)) < 0.12, axis=1).astype(int)
    holes = (np.arange(12_000) < 6000)[:, None] & (np.arange(5) < 4)
    holes[::20, 4] = True
    holed = punch(long(state=state, income=2 * state + rng.standard_normal(state.shape)), {"state": holes})
    variables = {"state": {"type": "binary", "absorbing": 1}}
    drawn = impute(holed, variables, id="person", wave="wave", iterations=25).completed(1)["state"].to_numpy()
    errors = (drawn.reshape(state.shape) - state)[:6000]
    # The estimate and the draw of the hazards add about as much variance as the cells' own noise.
    assert (np.abs(errors.mean(0)) <= 4 * errors.std(0) * np.sqrt(2 / 6000)).all()


def test_gates_that_their_follow_ups_reveal_do_not_tilt_the_others(impute, form):
    """Hours show who works. A zero shows only that somebody does not, so that gate stays missing."""
    if not form["bootstrap"]:
        pytest.skip("as published, only complete answers are donors")
    rng = np.random.default_rng(1)
    job = rng.integers(3, size=3000)
    full = pl.DataFrame({"x": rng.random(3000), "job": job, "hours": (job == 0) * rng.integers(1, 60, 3000)})
    holes = {"job": rng.random(3000) < 0.6, "hours": rng.random(3000) < 0.3}
    variables = {"job": "categorical", "hours": {"type": "continuous", "asked_if": "job = 0", "otherwise": 0}}
    drawn = impute(punch(full, holes), variables).completed(1)["job"].filter(holes["job"] & holes["hours"])
    assert (drawn == 0).mean() == pytest.approx(1 / 3, abs=4 * np.sqrt(2 / 9 * 1.3 / len(drawn)))


def test_follow_ups_keep_their_associations_behind_a_narrow_gate(impute):
    sample = narrow_gate.gated(20_000, 0.05, seed=1)
    for _, cells, true, drawn, _ in narrow_gate.compare(sample, [impute(sample.holed, sample.variables).completed(1)]):
        assert drawn == pytest.approx(true, abs=4 * (1 - 0.7**2) * np.sqrt(3 / cells))


def test_missing_gates_agree_with_what_their_follow_up_shows(impute):
    """A skip code says only that one of the two gates was shut, so they limit each other."""
    rng = np.random.default_rng(1)
    age, job = rng.integers(10, 40, 600), rng.choice(["none", "farm", "shop"], 600)
    full = pl.DataFrame({"age": age, "job": job, "pay": np.where((age >= 25) & (job != "none"), age + 100, -8)})
    holed = punch(full, {name: rng.random(600) < 0.3 for name in full.columns})
    rule = "age >= 25 AND job <> 'none'"
    variables = {"age": "continuous", "pay": {"type": "continuous", "asked_if": rule}}
    result = impute(holed, variables, skipped=[-8])
    for completed in (result.completed(1), result.apply(holed).completed(1)):
        assert completed.select(pl.sql_expr(rule) == (pl.col("pay") != -8)).to_series().all(ignore_nulls=False)
        assert all((column == completed[column.name]).all() for column in holed)


@pytest.mark.parametrize(
    ("owners", "name", "variables", "options"),
    [
        ({"gerbil"}, "categories_as", None, {"categories_as": "latents"}),
        ({"hotdeck"}, "bootstrap", None, {"bootstrap": False}),
        ({"chained", "hybrid"}, "'y'", {"y": {"type": "continuous", "method": "normal"}}, {}),
    ],
)
def test_an_option_is_honoured_or_refused_by_name(impute, form, owners, name, variables, options):
    frame = pl.DataFrame({"x": [1.5, 2.5, 3.5, 4.5], "y": [0.5, None, 2.5, 1.5]})
    if form["method"] in owners:
        assert not impute(frame, variables, **options).completed(1)["y"].has_nulls()
    else:
        with pytest.raises(InputError, match=name):
            impute(frame, variables, **options)


def test_no_onset_is_imputed_before_the_first_that_anybody_reported(impute):
    frame = pl.DataFrame(
        {"id": np.arange(200).repeat(2), "wave": [1, 2] * 200, "out": [0, 0] * 3 + [0, 1] * 2 + [None, 1] * 195}
    )
    table = impute(frame, {"out": {"type": "binary", "absorbing": 1}}, id="id", wave="wave").completed(1)
    assert table.filter(wave=1)["out"].sum() == 0


def test_answers_before_drop_out_foretell_an_onset_many_waves_later(impute, form):
    if not form["bootstrap"]:
        pytest.skip("The published hot deck predicts the waves after a drop-out from one another.")
    rng, people, waves = np.random.default_rng(11), 4000, 7
    frail = rng.random(people) < 0.4
    retired = np.logical_or.accumulate(rng.random((people, waves)) < np.where(frail, 0.15, 0.01)[:, None], axis=1)
    health = 2 * frail[:, None] + 0.5 * rng.standard_normal((people, waves))
    leaves = rng.random(people) < np.where(health[:, 0] > 1, 0.6, 0.1)
    gone = (leaves[:, None] & (np.arange(waves) > 0)).ravel()
    frame = pl.DataFrame({
        "id": np.repeat(np.arange(people), waves), "wave": np.tile(np.arange(waves), people),
        "health": pl.Series(health.ravel()).scatter(np.flatnonzero(gone | (rng.random(len(gone)) < 0.02)), None),
        "retired": pl.Series(retired.ravel() * 1).scatter(np.flatnonzero(gone), None),
    })  # fmt: skip
    result = impute(frame, {"retired": {"type": "binary", "absorbing": 1}}, id="id", wave="wave", iterations=30)
    found = result.completed(1)["retired"].to_numpy()[waves - 1 :: waves]
    # Four errors of the leavers' own noise, the imputation's and the fit's. Ignoring their health gives 0.32 for 0.55.
    assert found[leaves].mean() == pytest.approx(retired[leaves, -1].mean(), abs=4 * np.sqrt(3 * 0.25 / leaves.sum()))
