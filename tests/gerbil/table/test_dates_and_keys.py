from datetime import date, datetime, time, timedelta

import numpy as np
import polars as pl
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import gerbil
from gerbil.data.dates import from_days, to_days
from gerbil.spec.survey import Survey
from gerbil.table.identifiers import respondent_key

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

QUICK = {"imputations": 2, "iterations": 10}
RECENT = st.datetimes(datetime(1900, 1, 1), datetime(2050, 1, 1))
WHOLE_SECONDS = st.datetimes().map(lambda moment: moment.replace(microsecond=0))


@given(st.one_of(st.dates(), RECENT, WHOLE_SECONDS, st.times(), st.timedeltas(timedelta(-999), timedelta(999))))
@example(datetime(2015, 1, 1, microsecond=1))
@example(datetime(2149, 7, 1, 0, 0, 1))
def test_dates_and_times_come_back_from_days_exactly(value):
    column = pl.Series([value, None])
    assert from_days(to_days(column), column.dtype).equals(column)


@pytest.mark.parametrize("dtype", [pl.Date, pl.Datetime("ns"), pl.Datetime("ms", "Europe/Oslo"), pl.Duration("us")])
@pytest.mark.parametrize("in_pandas", [False, True])
def test_dates_declared_continuous_are_imputed(dtype, in_pandas):
    random = np.random.default_rng(1)
    x = random.normal(size=300)
    whole = from_days(pl.Series(np.round(18_000 + 60 * x + 20 * random.normal(size=300))), dtype)
    frame = pl.DataFrame({"x": x, "when": whole.clone().scatter(range(80), None)})
    completed = gerbil.impute(frame.to_pandas() if in_pandas else frame, {"when": "continuous"}, **QUICK).completed(1)
    when = pl.from_pandas(completed)["when"].cast(dtype) if in_pandas else completed["when"]
    assert when.dtype == dtype
    assert when[80:].equals(whole[80:])
    assert set(when[:80]) <= set(whole[80:])
    assert np.corrcoef(to_days(when[:80]), x[:80])[0, 1] > 0.75


def test_rules_and_codes_of_an_imputed_date_are_dates():
    days = [date(1969, 12, 31), date(1900, 1, 1), None, *(date(2020, 1, day) for day in range(1, 30))]
    variables = {"day": {"type": "continuous", "missing": [-1, "1900-01-01"]}}
    variables["late"] = {"derived": "day > DATE '2020-01-15'"}
    result = gerbil.impute(pl.DataFrame({"day": days}), variables, **QUICK)
    completed = result.completed(1)
    assert result.flags(1)["day"][:3].to_list() == ["observed", "imputed", "imputed"]
    assert completed["late"].to_list() == [day > date(2020, 1, 15) for day in completed["day"]]
    with pytest.raises(gerbil.InputError, match="with a TIMESTAMP"):
        gerbil.impute(pl.DataFrame({"day": days, "at": time()}), {"day": "continuous", "late": {"derived": "day > at"}})


@given(st.lists(st.tuples(st.text("a/\\", max_size=3), st.text("a/\\", max_size=3)), min_size=2, unique=True))
def test_different_ids_have_different_keys(ids):
    keys = pl.DataFrame(ids, ["a", "b"], orient="row").select(respondent_key(Survey(id=("a", "b"))))
    assert keys.n_unique() == len(ids)


@pytest.fixture
def panel():
    random = np.random.default_rng(2)
    person, wave = np.repeat(np.arange(100, 250), 3), np.tile([1, 2, 3], 150)
    pay = np.where(random.random(450) < 0.2, np.nan, random.normal(size=150)[person - 100] + random.normal(size=450))
    frame = pl.DataFrame({"person": person, "home": person // 10, "line": person % 10, "wave": wave, "pay": pay})
    return frame.filter((wave < 3) | (person % 4 > 0))


def test_an_id_of_two_columns_imputes_as_one_column_does(panel):
    options = {"wave": "wave", "add_absent_waves": True, **QUICK}
    one = gerbil.impute(panel.drop("home", "line"), id="person", **options).completed(1)
    two = gerbil.impute(panel.drop("person"), id=["home", "line"], **options).completed(1)
    assert two.select(person=10 * pl.col("home") + pl.col("line"), wave="wave", pay="pay").equals(one)


def test_faulty_ids_of_two_columns_are_refused(panel):
    with pytest.raises(gerbil.InputError, match="'home/line' '10/0' appears more than once"):
        gerbil.impute(pl.concat([panel, panel[0]]), id=["home", "line"], wave="wave")
    with pytest.raises(gerbil.InputError, match="'home/line' has duplicates"):
        gerbil.impute(panel, id=["home", "line"])
    with pytest.raises(gerbil.InputError, match="'line' has blank cells"):
        gerbil.impute(panel.with_columns(pl.col("line").replace(3, None)), id=["home", "line"], wave="wave")


@pytest.mark.parametrize(
    ("options", "hint"),
    [
        ({"m": 5}, "Did you mean 'imputations'"),
        ({"maxit": 5}, "Did you mean 'iterations'"),
        ({"variables": {"pay": {"colour": 1}}}, "The choices are type, levels"),
        ({"id": "xyz"}, r"is not in the data\.\s*$"),
    ],
)
def test_no_unrelated_name_is_suggested(panel, options, hint):
    with pytest.raises(gerbil.InputError, match=hint):
        gerbil.impute(panel, **options)
