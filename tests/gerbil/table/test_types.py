import datetime as dt
from decimal import Decimal
from functools import reduce

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from gerbil import InputError
from gerbil.spec.parsing import parse_settings, parse_variables
from gerbil.spec.survey import Settings
from gerbil.table.decoding import decode
from gerbil.table.encoding import encode
from gerbil.table.model import model_from_json, model_to_json
from gerbil.table.profiling import tally

RNG = np.random.default_rng(1)
N = 200


def holed(values, dtype=None):
    return pl.concat([pl.Series(values, dtype=dtype), pl.Series(values, dtype=dtype).clear(20)])


KINDS = {
    "text of two levels": (holed(RNG.choice(["yes", "no"], N)), "binary"),
    "booleans": (holed(RNG.random(N) < 0.5), "binary"),
    "two floats": (holed(RNG.choice([0.1, 0.7], N), pl.Float32), "binary"),
    "one level": (holed(["same"] * N), "binary"),
    "text": (holed(RNG.choice(list("abcd"), N), pl.Categorical), "categorical"),
    "an Enum": (holed(RNG.choice(["low", "mid", "top"], N), pl.Enum(["top", "mid", "never", "low"])), "ordinal"),
    "a scale": (holed(RNG.integers(1, 6, N), pl.UInt8), "ordinal"),
    "a scale as floats": (holed(RNG.integers(1, 6, N).astype(float)), "ordinal"),
    "age": (holed(RNG.integers(18, 90, N), pl.Int16), "continuous"),
    "near 1e15": (holed(1e15 + RNG.integers(0, 400, N) / 8), "continuous"),
    "near 1e-12": (holed(1e-12 * RNG.normal(size=N)), "continuous"),
    "18 digits": (holed(RNG.integers(10**17, 10**18, N)), "continuous"),
    "beyond Int64": (holed(RNG.integers(2**63, 2**64 - 1, N, np.uint64)), "continuous"),
    "money": (holed([Decimal(int(cents)) / 100 for cents in RNG.integers(1, 10**7, N)]), "continuous"),
    "many zeros": (holed(RNG.lognormal(size=N) * (RNG.random(N) < 0.6)), "semicontinuous"),
    "a floor": (holed(RNG.normal(10, 2, N).clip(9)), "semicontinuous"),
}
CARRIED = {
    "notes": holed([f"remark {k}" for k in range(N)]),
    "serial": pl.Series(np.arange(N + 20) + 1000),
    "household_id": holed(np.arange(N) // 2 * 37.0),
    "day": holed([dt.date(2020, 1, 1 + k % 3) for k in range(N)]),
    "day as text": holed([f"2020-01-0{1 + k % 3}" for k in range(N)]),
    "lists": holed([[k] for k in range(N)]),
    "empty": pl.Series([None] * (N + 20)),
    "all NaN": pl.Series([np.nan] * (N + 20)),
}


@pytest.mark.parametrize("case", KINDS)
def test_types_are_inferred_and_gaps_get_observed_values(impute, changes, case):
    column, kind = KINDS[case]
    result = impute(pl.DataFrame({"^x.*$": column}))
    done = result.completed(1).to_series().alias("")
    assert result.types == {"^x.*$": kind}
    assert f"inferred as {kind}" in changes(result, "^x.*$")
    assert done.dtype == column.dtype
    assert done.head(N).equals(column.head(N))
    assert set(done) == set(column.drop_nulls())


def test_what_cannot_be_imputed_is_carried_through_and_named(impute, changes):
    frame = pl.DataFrame(CARRIED | {"x": KINDS["age"][0]})
    result = impute(frame)
    assert_frame_equal(result.completed(1).drop("x"), frame.drop("x"))
    assert all("carried through, not imputed" in changes(result, name) for name in CARRIED)
    assert result.flags(1)["notes"].to_list() == ["observed"] * N + [None] * 20


def test_codes_match_across_types_and_are_never_levels(prepared):
    frame = pl.DataFrame(
        {
            "text": ["a", "b", "-1", "-8.0", "", "NA"],
            "float": [1.5, 2.5, -1.0, -8.0, np.nan, None],
            "byte": pl.Series([1, 2, None, None, None, 255], dtype=pl.UInt8),
            "own": [-1, 2, 9, -8, None, 2],
            "truth": [True, False, False, True, True, True],
        }
    )
    ready = prepared(frame, {"own": {"missing": 9}, "byte": "ordinal"}, missing=(-1, "NA", 0), skipped=("-8",))
    levels = [item.levels for item in ready.model.plan.items]
    assert levels == [("a", "b"), (1.5, 2.5), (1, 2, 255), (-1, 2), (False, True)]
    assert ready.chunks[0].codes[:2].tolist() == [[0, 1, -1, -2, -1, -1]] * 2


def test_text_declared_continuous_is_imputed_as_numbers(impute):
    frame = pl.DataFrame({"pay": ["10", "2.50", ".", "7", "n/a"]})
    done = impute(frame, {"pay": {"type": "continuous", "missing": ".", "skipped": "n/a"}}).completed(1)["pay"]
    assert done.to_list() in [["10", "2.50", imputed, "7", "n/a"] for imputed in ("10", "2.5", "7")]


def test_a_weight_predicts_but_is_never_imputed(impute, prepared):
    frame = pl.DataFrame({"w": [1, 2, 2, None], "x": [1.0, None, 3.0, 4.0]})
    assert impute(frame, weight="w").completed(1)["w"].equals(frame["w"])
    plan = prepared(frame.head(3), weight="w").model.plan
    assert (plan.columns[0].role, plan.columns[0].item.kind, plan.may_predict[1, 0]) == ("complete", "continuous", True)


def test_a_declared_level_that_nobody_gave_is_never_imputed(impute, changes):
    result = impute(pl.DataFrame({"x": holed([1, 2, 4])}), {"x": {"type": "ordinal", "levels": [1, 2, 3, 4, 5]}})
    assert set(result.completed(1)["x"]) == {1, 2, 4}
    assert changes(result, "x") == {"levels left out": "nobody answered 3, 5"}


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e15])
def test_the_grid_keeps_quantiles_heaps_and_ends(scale):
    values = np.random.default_rng(2).lognormal(size=200_000)
    values[::10], values[1::50] = 0, 2.5
    values *= scale
    grid = reduce(tally.add, (tally.count(pl.Series(part)) for part in np.split(values, 20)))
    ordered = np.sort(values)
    assert not grid.exact
    assert len(grid.values) <= tally.EXACT
    assert np.isin(grid.values, values).all()
    assert (grid.values[0], grid.values[-1]) == (0, ordered[-1])
    assert (grid.counts[0], *grid.counts[grid.values == 2.5 * scale]) == (20_000, 4000)
    assert np.abs(grid.counts.cumsum() - ordered.searchsorted(grid.values, "right")).max() < len(values) / 500
    assert grid.values @ grid.counts == pytest.approx(values.sum(), rel=1e-3)


@given(st.lists(st.lists(st.integers(-(2**63), 2**63 - 1) | st.integers(0, 5)), min_size=1))
def test_few_values_are_counted_exactly_however_they_are_split(parts):
    total = reduce(tally.add, (tally.count(pl.Series(part, dtype=pl.Int64)) for part in parts))
    assert total.values.repeat(total.counts).tolist() == sorted(value for part in parts for value in part)


def test_only_the_mass_gets_the_code_of_the_mass(prepared):
    values = np.r_[np.zeros(5000), np.random.default_rng(3).normal(size=20_000)]
    ready = prepared(pl.DataFrame({"x": values}), {"x": "semicontinuous"})
    assert ((ready.chunks[0].codes[0] == ready.model.plan.columns[0].mass_code) == (values == 0)).all()


def test_a_stored_model_encodes_and_decodes_as_the_original(prepared):
    columns = {name: column for name, (column, _) in KINDS.items()}
    keys = {"id": np.arange(N + 20) // 2, "wave": [dt.date(2020, 1, 1), dt.date(2021, 1, 1)] * (N // 2 + 10)}
    variables = {"age": {"asked_if": "\"an Enum\" > 'top'", "otherwise": 0}, "booleans": {"absorbing": True}}
    model, (frame,), (cells,), _ = prepared(pl.DataFrame(columns | keys), variables, id="id", wave="wave")
    stored = model_from_json(model_to_json(model))
    assert (stored.survey, stored.waves, stored.changes) == (model.survey, model.waves, model.changes)
    assert (stored.plan.may_predict == model.plan.may_predict).all()
    assert (encode(frame, stored).codes == cells.codes).all()
    codes = cells.codes.clip(0)
    assert_frame_equal(decode(frame, stored, cells, codes, 1)[0], decode(frame, model, cells, codes, 1)[0])
    with pytest.raises(InputError, match="format version 99"):
        model_from_json('{"version": 99}')


def test_new_data_in_narrower_types_is_widened_to_hold_its_imputations(impute):
    result = impute(
        pl.DataFrame({"n": holed(range(1000, 1040, 2)), "x": holed(np.arange(20) + 0.5), "job": holed(["a", "b"] * 10)})
    )
    new = pl.DataFrame(
        {"n": [5, None], "x": [1, None], "job": ["a", None]}, {"n": pl.Int8, "x": pl.Int64, "job": pl.Enum(["a"])}
    )
    done = result.apply(new).completed(1)
    assert done.row(0) == (5, 1, "a")
    assert (done["n"][1] >= 1000, done["x"][1] % 1, done["job"].dtype) == (True, 0.5, pl.String)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_every_observed_number_has_the_code_of_its_own_value(prepared, numbers):
    ready = prepared(pl.DataFrame({"x": numbers + np.nextafter(numbers, 0).tolist()}), {"x": "continuous"})
    assert (ready.model.plan.columns[0].support[ready.chunks[0].codes[0]] == ready.frames[0]["x"].to_numpy()).all()


def test_every_problem_is_reported_at_once(prepared):
    frame = pl.DataFrame(
        {
            "pay": [1.0, np.inf, 2.0] * 200,
            "age": ["1", "old", "3"] * 200,
            "sex": ["f", "m", "x"] * 200,
            "health": ["poor", "god", "good"] * 200,
            "town": [f"t{k}" for k in range(600)],
            "day": [dt.date(2020, 1, 1)] * 600,
            "hours": [1, 2, 3] * 200,
        }
    )
    variables = {
        "age": "continuous",
        "sex": "binary",
        "health": {"levels": ["poor", "good"]},
        "town": "categorical",
        "day": "ordinal",
        "hours": {"asked_if": "pay > 1", "otherwise": 0.5},
        "sexx": "binary",
    }
    with pytest.raises(InputError) as caught:
        prepared(frame, variables, weight="wait")
    problems = str(caught.value).splitlines()
    expected = ["'pay' holds an infinite", "'age' holds 'old'", "'sex' is declared binary", "Did you mean 'good'"]
    expected += ["limit of 500 levels", "'day' holds Date", "0.5 under `otherwise`", "Did you mean 'sex'", "'wait'"]
    assert [sum(part in problem for problem in problems) for part in expected] == [1] * len(problems)


def test_too_many_columns_are_refused(prepared, monkeypatch):
    monkeypatch.setattr("gerbil.table.planning.planner.MAX_COLUMNS", 6000)
    frame = pl.DataFrame({"id": [1] * 500, "wave": range(500)} | {f"x{k}": RNG.normal(size=500) for k in range(13)})
    with pytest.raises(InputError, match=r"6,500 columns .* limit is 6,000"):
        prepared(frame, id="id", wave="wave")


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("catagorical", "Did you mean 'categorical'"),
        ({"ask_if": "a = 1"}, "Did you mean 'asked_if'"),
        ({"levels": [1, 1]}, "each level once"),
        ({"constant": "yes"}, "true or false"),
        ({"otherwise": 0}, "no `asked_if`"),
        ({"type": "binary", "mass": 0}, "only a semicontinuous"),
        ({"type": "continuous", "absorbing": 1}, "needs a binary, ordinal or categorical"),
        ({"derived": "a + b", "asked_if": "a = 1"}, "remove `asked_if`"),
        ({"predictors": ["a"], "exclude": ["b"]}, "not both"),
        ({"missing": [9], "skipped": [9]}, "keep it under one"),
    ],
)
def test_a_faulty_variable_is_refused(entry, message):
    with pytest.raises(InputError, match=f"Variable 'x'.*{message}"):
        parse_variables({"x": entry})


def test_settings_are_checked_together():
    assert parse_settings({"iterations": np.int64(7), "max_series_lag": None}) == Settings(iterations=7)
    with pytest.raises(InputError) as caught:
        parse_settings({"imputations": 0, "iterations": "many", "seed": True, "method": "mice", "maxlag": 1})
    assert len(str(caught.value).splitlines()) == 5


@pytest.mark.parametrize(
    "levels", [["poor", "fair", "good"], ["6 months", "1 year", "2 years"], ["500-999", "1,000-1,999", "2,000+"]]
)
def test_ordinal_text_that_does_not_show_its_order_needs_levels(prepared, levels):
    with pytest.raises(InputError, match=r"Add `levels: \["):
        prepared(pl.DataFrame({"x": holed(levels * 5)}), {"x": "ordinal"})


@pytest.mark.parametrize("levels", [["1 poor", "2 fair", "3 good"], ["0-4", "5-9", "10+"], ["-1", "2.5", "10"]])
def test_plainly_numbered_text_is_ordered_by_its_numbers(prepared, levels):
    ready = prepared(pl.DataFrame({"x": holed(levels[::-1] * 5)}), {"x": "ordinal"})
    assert list(ready.model.plan.items[0].levels) == levels


def test_numbers_named_like_codes_are_pointed_out_unless_declared(prepared):
    frame = pl.DataFrame({name: holed(np.arange(N) % 5) for name in ("occ_code", "RACE", "region", "grace")})
    ready = prepared(frame, {"region": "ordinal"})
    assert [each.item for each in ready.changes if each.change == "may be unordered codes"] == ["occ_code", "RACE"]


def test_codes_in_an_ignored_column_of_any_width_are_kept_and_not_flagged_observed(impute):
    frame = pl.DataFrame({"x": [1.0, None, 2.0], "serial": pl.Series([10**30, -1, -8], dtype=pl.Int128)})
    result = impute(frame, {"serial": "ignore"}, missing=[-1], skipped=[-8])
    assert result.completed(1)["serial"].equals(frame["serial"])
    assert result.flags(1)["serial"].to_list() == ["observed", None, "skipped"]
