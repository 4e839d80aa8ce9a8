import numpy as np
import polars as pl
import pytest
from scipy.special import ndtr

import gerbil

pytestmark = pytest.mark.filterwarnings("ignore:The (chains|imputations)")
ROWS = 4000


def survey():
    """Each item has a standard normal latent that correlates 0.6 with x. Spending follows pay."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=ROWS)
    pay, grade, smoker, debt = 0.6 * x + 0.8 * rng.normal(size=(4, ROWS))
    items = {
        "pay": 100 + 10 * pay,
        "spending": pay + 0.5 * rng.normal(size=ROWS),
        "grade": np.digitize(grade, [-1, 0, 1]),
        "smoker": smoker > 0,
        "debt": np.where(debt > 0, np.exp(rng.normal(size=ROWS)), 0),
    }
    holed = {name: np.where(rng.random(ROWS) < 0.3, np.nan, values) for name, values in items.items()}
    packs = np.where((holed["smoker"] == 1) | ((smoker > 0) & (rng.random(ROWS) < 0.3)), rng.normal(size=ROWS), np.nan)
    return pl.DataFrame({"x": x, **holed, "packs": packs, "refused": rng.random(ROWS) < 0.5}).fill_nan(None)


FRAME = survey()
VARIABLES = {"packs": {"asked_if": "smoker = 1"}, "refused": "ignore", "twice": {"derived": "2 * pay"}}


def imputed(frame=FRAME, variables=VARIABLES, **shifts):
    variables = variables | {name: variables.get(name, {}) | {"not_at_random": own} for name, own in shifts.items()}
    keys = {"id": "person", "wave": "wave", "add_absent_waves": True} if "wave" in frame.columns else {}
    return gerbil.impute(frame, variables, imputations=1, iterations=12, **keys)


@pytest.fixture(scope="module")
def at_random():
    return imputed()


def change(before, after, name, rows):
    return (after[name] - before[name]).filter(rows).mean()


def test_a_shift_of_zero_changes_nothing(at_random):
    assert imputed(pay={"shift": 0}).completed(1).equals(at_random.completed(1))


def test_chosen_cells_move_by_the_shift_and_other_gaps_follow(at_random):
    result = imputed(pay={"shift": 0.5, "where": "refused"})
    before, after = at_random.completed(1), result.completed(1)
    chosen = FRAME["pay"].is_null() & FRAME["refused"]
    assert change(before, after, "pay", chosen) == pytest.approx(5, abs=0.3)
    assert (after["pay"] >= before["pay"]).all()
    assert after.filter(~chosen).equals(before.filter(~chosen))
    assert after["twice"].equals(2 * after["pay"], check_names=False)
    # 180 respondents lack both, and each is drawn again with a standard deviation of 0.5.
    assert change(before, after, "spending", chosen & FRAME["spending"].is_null()) == pytest.approx(0.5, abs=0.17)
    assert result.diagnostics.predictive.equals(at_random.diagnostics.predictive)
    assert not result.diagnostics.means.equals(at_random.diagnostics.means)
    assert any("0.5 standard deviations higher" in change.reason for change in result.changes)


def test_discrete_items_and_masses_move_as_their_latents_do(at_random):
    after = imputed(grade={"shift": -1}, debt={"shift": 0.5}).completed(1)
    # About 1,200 cells each: the standard errors are 0.03 and 0.015.
    grades, debts = (after[name].filter(FRAME[name].is_null()) for name in ("grade", "debt"))
    assert grades.mean() == pytest.approx(ndtr(-1 - np.array([-1, 0, 1])).sum(), abs=0.1)
    assert (debts > 0).mean() == pytest.approx(ndtr(0.5), abs=0.05)


@pytest.mark.parametrize("shift", [-2, 2])
def test_a_shifted_gate_keeps_its_rule(at_random, shift):
    after, unknown = imputed(smoker={"shift": shift}).completed(1), FRAME["smoker"].is_null() & FRAME["packs"].is_null()
    assert (after["packs"].is_not_null() == (after["smoker"] == 1)).all()
    assert np.sign(shift) * change(at_random.completed(1), after, "smoker", unknown) > 0.3


def test_limited_cells_move_within_their_limits_and_do_not_heap_on_them():
    frame = FRAME.select("x", "pay", "spending", cap=pl.col("pay").fill_null(102) + 3 + pl.col("x").abs())
    variables = {"cap": "ignore", "pay": {"max": "cap"}}
    before, after = (imputed(frame, variables, pay={"shift": shift}).completed(1) for shift in (0, 1))
    room = (after["cap"] - after["pay"]).filter(frame["pay"].is_null())
    assert room.min() >= 0
    assert (room < 0.2).mean() < 0.2  # cutting them off would heap two thirds there
    assert change(before, after, "pay", frame["pay"].is_null()) > 2


def test_new_respondents_are_shifted_in_the_fitted_table_s_units(at_random):
    new = FRAME.filter(pl.col("x").abs() < 0.2)
    before, after = (result.apply(new).completed(1) for result in (at_random, imputed(pay={"shift": 0.5})))
    assert change(before, after, "pay", new["pay"].is_null()) == pytest.approx(5, abs=0.4)


def test_a_household_s_one_value_moves_if_any_member_is_chosen():
    rng, house = np.random.default_rng(3), np.arange(300).repeat(3)
    rent = rng.normal(size=300)
    pay = np.where(rng.random(900) < 0.3, np.nan, rent[house] + rng.normal(size=900))
    columns = {"house": house, "line": np.arange(900) % 3, "rent": np.where(house % 3, rent[house], np.nan), "pay": pay}
    frame = pl.DataFrame(columns).fill_nan(None)

    def completed(shift):
        variables = {"rent": {"per": "house", "not_at_random": {"shift": shift, "where": "line = 2"}}, "line": "ignore"}
        return gerbil.impute(frame, variables, cluster="house", imputations=1, iterations=12).completed(1)

    before, after = completed(0), completed(0.5)
    assert after.group_by("house").agg(pl.n_unique("rent"))["rent"].max() == 1
    assert change(before, after, "rent", frame["rent"].is_null()) == pytest.approx(0.5 * rent.std(), abs=0.1)


def test_in_a_panel_with_added_waves_an_absorbing_item_stays_absorbed():
    rng, person, wave = np.random.default_rng(2), np.arange(300).repeat(3), np.tile([1, 2, 3], 300)
    retired = wave + rng.normal(size=300)[person] > 2.5
    columns = {"retired": retired, "pay": rng.normal(size=300)[person] + rng.normal(size=900) - retired}
    holed = {name: np.where(rng.random(900) < 0.25, np.nan, values) for name, values in columns.items()}
    panel = pl.DataFrame({"person": person, "wave": wave} | holed).filter(rng.random(900) < 0.85)
    variables = {"retired": {"type": "binary", "absorbing": 1}}
    before, after = (imputed(panel, variables, retired={"shift": shift}).completed(1) for shift in (0, 1))
    assert (after["retired"] >= before["retired"]).all()
    assert after["retired"].sum() > before["retired"].sum() + 10
    assert after.sort("wave").select(pl.col("retired").diff().min().over("person").min()).item() == 0
    assert not any(after.null_count().row(0))


@pytest.mark.parametrize(
    ("variables", "options", "cause"),
    [
        ({"pay": {"not_at_random": {"shift": 1}}}, {"method": "hotdeck"}, "cannot honour `not_at_random` of 'pay'"),
        ({"grade": {"type": "categorical", "not_at_random": {"shift": 1}}}, {}, "a shift needs an order"),
        ({"pay": {"not_at_random": 0.5}}, {}, "must be like"),
        ({"pay": {"not_at_random": {"shift": 500}}}, {}, "in standard deviations"),
        ({"pay": {"not_at_random": {"shift": 1, "where": "refsued"}}}, {}, "Did you mean 'refused'"),
        ({"pay": {"not_at_random": {"shift": 1, "where": "x + 1"}}}, {}, "not true or false"),
    ],
)
def test_what_cannot_be_shifted_is_explained(variables, options, cause):
    with pytest.raises(gerbil.InputError, match=cause):
        gerbil.impute(FRAME.head(100), variables, **options)


def test_an_item_that_depends_on_a_shifted_binary_item_follows_it_fully():
    rng, rows = np.random.default_rng(7), 20_000
    y, missing = rng.random(rows) < 0.5, rng.random(rows) < 0.4
    table = pl.DataFrame({"w": y + 0.5 * rng.standard_normal(rows), "y": y * 1.0})
    table = table.select(pl.when(pl.Series(~missing)).then(pl.all()), x=rng.standard_normal(rows))
    result = gerbil.impute(
        table, {"y": {"type": "binary", "not_at_random": {"shift": 0.5}}}, imputations=2, iterations=20
    )
    imputed = pl.concat(result.completed(k).filter(missing) for k in (1, 2))
    assert imputed["y"].mean() > 0.65
    assert imputed["w"].mean() == pytest.approx(imputed["y"].mean(), abs=4 * 0.5 * np.sqrt(2 / missing.sum()))
