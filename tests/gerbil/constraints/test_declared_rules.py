"""What bounds and edits do around the sampler. The method hardly matters here, so it is one that starts quickly."""

import itertools
import warnings

import numpy as np
import polars as pl
import pytest
from scipy import stats

import gerbil
from gerbil.errors import InputError
from gerbil.table.model import model_from_json, model_to_json
from gerbil.table.planning.coarse import turnbull


def impute(frame, variables=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.filterwarnings("ignore", "The (chains|imputations) ")
        return gerbil.impute(frame, variables, **{"method": "chained", "imputations": 1, "iterations": 2} | options)


def reasons(result, change):
    return {each.item: each.reason for each in result.changes if each.change == change}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def parts(rng):
    a, b = rng.integers(1, 90, (2, 100))
    return pl.DataFrame({"a": a, "b": b, "total": a + b})


def with_rows(frame, *rows):
    return pl.concat([pl.DataFrame(rows, frame.schema, orient="row"), frame])


def test_a_row_that_nothing_satisfies_is_kept_named_and_warned_of(parts):
    frame = with_rows(parts, (5, 5, 11), (50, None, 20), (None, None, 500), (7, None, 300))
    result = impute(frame, {"b": {"min": 0}}, edits=["a + b = total"])
    completed = result.completed(1)
    assert completed.row(0) == (5, 5, 11)
    assert completed["b"][1] >= 0
    assert completed["a"][2] + completed["b"][2] == 500
    assert completed["b"][3] == 293
    assert reasons(result, "answers break an edit")["a + b = total"].startswith("1 row ")
    [warning] = [change for change in result.changes if change.change == "no values satisfy an edit"]
    assert (warning.kind, warning.item) == ("warning", "a + b = total")
    assert warning.reason.startswith("1 row ")
    assert warning.reason.endswith("(row 2)")


def test_a_negative_remainder_is_warned_of(parts):
    result = impute(with_rows(parts, (50, None, 20)), edits=["a + b = total"])
    assert result.completed(1)["b"][0] == -30
    assert "b" in reasons(result, "an edit gives negative values")


def test_rules_that_contradict_each_other_end(rng):
    frame = with_rows(pl.DataFrame({"a": rng.normal(size=50), "b": rng.normal(size=50)}), (None, None))
    result = impute(frame, edits=["a < b", "b < a"])
    assert None not in result.completed(1).row(0)
    assert reasons(result, "no values satisfy an edit")


def test_a_row_is_unsatisfiable_exactly_when_enumeration_finds_no_values(rng):
    rules = ["a + 2 * b = c + 3", "a <> c", "b < a OR c = 0"]
    every = np.array(list(itertools.product(range(4), repeat=3)))
    a, b, c = every.T
    valid = every[(a + 2 * b == c + 3) & (a != c) & ((b < a) | (c == 0))]
    rows = np.vstack([every, np.array(list(itertools.product([-1, 0, 1, 2, 3], repeat=3)))])
    frame = pl.DataFrame(rows, ["a", "b", "c"], orient="row").select(pl.all().replace(-1, None))
    completed = impute(frame, {name: {"levels": [0, 1, 2, 3]} for name in "abc"}, edits=rules).completed(1).to_numpy()
    possible = ((rows[:, None] == valid) | (rows[:, None] < 0)).all(2).any(1)
    assert ((completed[:, None] == valid).all(2).any(1) == possible).all()


def test_values_stay_among_the_answers_unless_any_are_allowed(rng):
    values = rng.gamma(2, 500, 300).round(1)
    frame = pl.DataFrame({"cap": values * 2 + 50, "y": values}).with_columns(
        pl.when(pl.Series(np.arange(300) >= 150)).then("y")
    )
    kept, free = (impute(frame, {"y": {"max": "cap", "values": each}}).completed(1) for each in ("observed", "any"))
    assert np.isin(kept["y"][:150].filter(kept["cap"][:150] >= values[150:].min()), values[150:]).all()
    assert np.isin(free["y"][:150], values[150:]).mean() < 0.3
    assert free.select(pl.col("y").is_between(0, "cap") & (pl.col("y").round(1) == pl.col("y"))).to_series().all()


def test_blanks_under_a_limit_of_detection_follow_the_lower_tail(rng):
    value, limit = np.exp(rng.normal(size=1500)), rng.choice([0.5, 1], 1500)
    hidden = value < limit
    frame = pl.DataFrame({"y": np.where(hidden, np.nan, value), "limit": np.where(hidden, limit, np.nan)})
    result = impute(frame, {"y": {"max": "limit"}, "limit": "ignore"})
    drawn = result.completed(1)["y"].to_numpy()[hidden]
    assert ((drawn > 0) & (drawn <= limit[hidden])).all()
    assert stats.ks_2samp(drawn, value[hidden]).statistic < 0.15
    model = result._prepared.model
    assert model_to_json(model_from_json(model_to_json(model))) == model_to_json(model)


@pytest.mark.parametrize(("bands", "keys"), [(["1", "2"], [1, 2]), ([1.0, 2.0], ["1", "2"]), (["lo", "hi"],) * 2])
def test_a_bracket_matches_its_column_however_it_is_spelt(parts, bands, keys):
    frame = with_rows(parts, (None, 1, 1), (None, 1, 1), (5, 1, 1)).drop("total")
    frame = frame.with_columns(band=pl.Series([*bands, bands[1]] + [None] * 100))
    ranges = dict(zip(keys, [[0, 9], [200, 299]], strict=True))
    result = impute(frame, {"a": {"bracket": {"column": "band", "ranges": ranges}}})
    assert (result.completed(1)["a"][:3] // 10).to_list() in ([0, tens, 0] for tens in range(20, 30))
    assert [reason[:6] for reason in reasons(result, "answers break an edit").values()] == ["1 row "]


def test_the_parts_of_nested_totals_keep_their_shares(rng):
    a, b, c, d = np.exp(rng.normal([[7], [4], [7], [4]], 0.4, (4, 600))).round()
    frame = pl.DataFrame({"a": a, "b": b, "c": c, "d": d, "first": a + b, "total": a + b + c + d})
    frame = frame.with_columns(pl.when(pl.Series(np.arange(600) >= 200)).then(pl.col("a", "b", "c", "d")))
    completed = impute(frame, edits=["a + b = first", "first + c + d = total"]).completed(1)[:200]
    assert (completed["a"] + completed["b"] + completed["c"] + completed["d"] == completed["total"]).all()
    assert completed.select("b", "d").mean().row(0) == pytest.approx((b.mean(), d.mean()), rel=0.2)


def test_turnbull_is_kaplan_meier_for_censored_values(rng):
    times, limits = rng.exponential(size=200), rng.exponential(2, 200)
    limits[times.argmax()] = np.inf
    seen = times <= limits
    values = np.sort(times[seen])
    intervals = np.c_[limits[~seen], np.full((~seen).sum(), np.inf), np.ones((~seen).sum())]
    margin = 1 + turnbull(values, np.ones(len(values)), intervals)
    expected = stats.ecdf(stats.CensoredData(times[seen], right=limits[~seen])).cdf.evaluate(values)
    assert margin.cumsum() / 200 == pytest.approx(expected, abs=1e-6)


def test_a_bound_on_a_follow_up_says_nothing_of_those_who_were_not_asked(rng):
    age = rng.integers(1, 80, 600)
    smokes = (age > 15) & (rng.random(600) < 0.5)
    frame = pl.DataFrame({"age": age, "smokes": smokes, "began": rng.integers(12, np.maximum(age, 13))})
    gap = np.arange(600) < 300
    frame = frame.with_columns(
        pl.when(pl.Series(~gap)).then(pl.col("age", "smokes")), pl.when(pl.Series(smokes & ~gap)).then("began")
    )
    completed = impute(frame, {"began": {"asked_if": "smokes", "max": "age", "min": 12}}).completed(1).filter(gap)
    assert completed["began"].is_not_null().equals(completed["smokes"])
    assert not (completed["began"] > completed["age"]).any()
    assert (completed["age"] < 12).mean() > 0.05


def test_a_follow_up_that_could_have_no_value_closes_its_gate(rng):
    smokes = rng.random(200) < 0.8
    frame = pl.DataFrame({"age": rng.integers(30, 80, 200), "smokes": smokes, "began": rng.integers(12, 30, 200)})
    frame = with_rows(frame.with_columns(pl.when("smokes").then("began")), *[(5, None, None)] * 20)
    variables = {"began": {"asked_if": "smokes", "min": 12, "max": "age"}, "smokes": {"exclude": ["age"]}}
    assert impute(frame, variables).completed(1)[:20].unique().rows() == [(5, False, None)]


def test_a_total_opens_the_gate_of_a_part(rng):
    works, other = rng.random(300) < 0.6, rng.integers(0, 500, 300)
    pay = works * rng.integers(100, 900, 300)
    frame = pl.DataFrame({"works": works, "pay": pay, "other": other, "total": pay + other})
    frame = frame.with_columns(pl.when(pl.Series(np.arange(300) >= 100)).then(pl.col("works", "pay")))
    result = impute(frame, {"pay": {"asked_if": "works", "otherwise": 0}}, edits=["pay + other = total"])
    assert result.completed(1).select("works", "pay").equals(pl.DataFrame({"works": works, "pay": pay}))


def test_a_deduced_gate_routes_and_a_derived_sum_can_be_bounded(rng):
    age = rng.integers(10, 30, 100).repeat(3) + np.tile(range(3), 100)
    frame = pl.DataFrame({"id": np.arange(300) // 3, "wave": np.arange(300) % 3, "age": age})
    frame = frame.with_columns(
        hours=pl.when(pl.Series(age >= 18)).then(rng.integers(1, 40, 300)), study=rng.integers(0, 20, 300)
    )
    frame = frame.with_columns(pl.when(pl.col("wave") < 2).then(pl.col("age", "hours", "study")))
    variables = {"hours": {"asked_if": "age >= 18"}, "busy": {"derived": "hours + study"}}
    edits = ["age = previous(age) + 1", "wave < 2 OR busy <= 30"]
    completed = impute(frame, variables, id="id", wave="wave", edits=edits).completed(1)
    assert (completed["age"].to_numpy() == age).all()
    assert (completed["hours"].is_null().to_numpy() == (age < 18)).all()
    assert completed.filter(wave=2)["busy"].max() <= 30


def test_the_dead_get_no_answers_in_added_waves(rng):
    wave, died = np.tile(range(4), 100), np.where(rng.random(100) < 0.4, rng.integers(1, 4, 100), np.nan).repeat(4)
    frame = pl.DataFrame({"id": np.arange(400) // 4, "wave": wave, "died": died, "y": rng.normal(size=400)})
    frame = frame.filter(~(wave >= died) & ((wave == 0) | (rng.random(400) < 0.8)))
    variables = {"died": "ignore", "y": {"asked_if": "died IS NULL OR wave < died"}}
    completed = impute(frame, variables, id="id", wave="wave", add_absent_waves=True).completed(1).sort("id", "wave")
    assert (completed["y"].is_null().to_numpy() == (wave >= died)).all()


@pytest.mark.parametrize(
    ("variables", "edit", "said"),
    [
        ({}, "a * b <= total", r"'a \* b', which is not a sum of columns times numbers, and reads 'b'"),
        ({}, "a <= totl", "'totl', which is not a column. Did you mean 'total'"),
        ({}, "a >= previous(a)", "needs a panel"),
        ({}, "job > 2", "takes 'job' as a number"),
        ({}, "job <> 'farmr'", "Did you mean 'farmer'"),
        ({}, "a = 'one'", "with the text 'one'"),
        ({}, "b <= AVG(a)", "looks beyond one row"),
        ({"b": {"min": 5, "max": 2}}, None, "above its `max`"),
        ({"b": {"bracket": {"column": "job", "ranges": {"clerk": [0, 9]}}}}, None, "holds 'farmer', which the"),
        ({"b": {"bracket": {"column": "job", "ranges": {"clerk": [9, 0]}}}}, None, r"\[lowest, highest\] for 'clerk'"),
        ({"b": {"censored_if": "b + 1"}}, None, "not true or false"),
        ({"b": {"type": "ordinal", "values": "any"}}, None, "need a continuous"),
        ({"job": {"values": "any"}}, None, "need numbers"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(parts, variables, edit, said):
    frame = with_rows(parts, (1, None, 3)).with_columns(job=pl.Series(["farmer", "clerk"] * 51).head(101))
    with pytest.raises(InputError, match=said):
        impute(frame, variables, edits=edit)


@pytest.mark.parametrize(
    ("variables", "warned"),
    [
        ({}, ["income"]),
        ({"income": {"bracket": {"column": "band", "ranges": {0: [0, 30], 1: [30, 60], 2: [60, None]}}}}, []),
        ({"band": {"asked_if": "x IS NOT NULL"}}, []),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_range_that_only_refusers_give_draws_a_warning_unless_it_is_declared(variables, warned):
    x, income, chance = np.random.default_rng(0).random((3, 400)) * 90
    columns = {"income": np.where(chance < 27, np.nan, income), "band": np.where(chance < 24, income // 30, np.nan)}
    result = gerbil.impute(pl.DataFrame(columns | {"x": x}, nan_to_null=True), variables, imputations=1, iterations=2)
    assert [change.item for change in result.changes if change.change == "may have a bracket"] == warned
