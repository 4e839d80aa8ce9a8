import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal, assert_index_equal

from gerbil import InputError


@pytest.fixture
def frame():
    items = {
        "float": [0.5, 1.5, np.nan, 2.5],
        1: np.array([0.1, np.nan, 0.3, 0.4], np.float32),
        ("a", 2): pd.array([1, None, 3, 4], "Int8"),
        "^a.*$": pd.array([True, None, False, True], "boolean"),
        "*": pd.Series(["x", "y", None, "x"], dtype="string"),
        "str": ["x", None, "y", "y"],
        "object": pd.Series(["x", None, "y", np.nan], dtype=object),
        "object flags": pd.Series([True, None, False, True], dtype=object),
        "mixture": pd.Series([1, "two", None, 3.5], dtype=object),
        "decimal": [Decimal("1.10"), None, Decimal("2.25"), Decimal("3")],
        "arrow": pd.array([1, None, 2**60 + 1, 7], "int64[pyarrow]"),
        "ordered": pd.Categorical(["low", "top", None, "mid"], ["low", "mid", "top", "spare"], ordered=True),
        "numbered": pd.Categorical([10, None, 30, 20]),
        "ranked": pd.Categorical([1, 2, 3, None], [2, 3, 1], ordered=True),
        "bands": pd.cut([1, 5, np.nan, 9], [0, 3, 6, 9]),
        "sparse": pd.arrays.SparseArray([0.0, 1.5, np.nan, 0.0]),
        "coded": np.array([1, -1, 3, 4], np.int16),
    }
    carried = {
        "day": pd.to_datetime(["2020-01-01", None, "2020-01-03", "2020-01-04"], utc=True),
        "date": [dt.date(2020, 1, 1), None, None, None],
        "things": [{"a": 1}, [1], None, 2],
        "nothing": [None] * 4,
    }
    return pd.concat([pd.DataFrame(items | carried)] * 4).set_axis(pd.Index(list("abcd") * 4, name="key"))


def test_dtypes_index_names_and_observed_cells_are_kept(impute, frame):
    before = frame.copy()
    result = impute(frame, {1: "continuous"}, missing=[-1])
    done, flags = result.completed(1), result.flags(1)
    assert_frame_equal(frame, before)
    assert_index_equal(flags.index, frame.index)
    assert_index_equal(done.columns, frame.columns)
    assert_index_equal(done.index, frame.index)
    assert list(done.dtypes) == list(frame.dtypes)
    assert_frame_equal(done.iloc[:, -4:], frame.iloc[:, -4:])
    for name in frame.columns[:-4]:
        seen = (flags[name] == "observed").to_numpy()
        assert list(done[name][seen]) == list(frame[name][seen])
        assert (~seen).any()
        assert set(done[name][~seen]) <= set(frame[name][seen])
    assert [result.types[name] for name in ("ordered", "numbered", "ranked")] == ["ordinal", "categorical", "ordinal"]


def test_pandas_and_polars_get_the_same_imputations(impute):
    data = {"x": [1.5, None, 2.5, 4.0, None], "job": ["a", "b", None, "a", "c"]}
    assert impute(pd.DataFrame(data)).completed(2).to_dict("list") == impute(pl.DataFrame(data)).completed(2).to_dict(
        as_series=False
    )


@pytest.mark.parametrize("index", [None, "labels", "keys", "levels"])
def test_absent_waves_are_added_whatever_the_index(impute, frame, index):
    waves = pd.period_range("2020Q4", periods=3, freq="Q")[[0, 1, 0, 2] * 4]
    frame = frame.assign(id=np.arange(16) // 2, wave=waves, note=np.arange(16))
    frame = {
        None: frame.reset_index(drop=True),
        "labels": frame,
        "keys": frame.set_index(["id", "wave"]),
        "levels": frame.set_index("note", append=True, drop=False),
    }[index]
    result = impute(
        frame, {"note": "ignore", "twice": {"derived": "2 * float"}}, id="id", wave="wave", add_absent_waves=True
    )
    done = result.completed(1)
    assert_index_equal(done.index[:16], frame.index)
    assert_index_equal(result.flags(1).index, done.index)
    assert len(done.groupby(["id", "wave"]).size()) == len(done) == 24
    assert done["twice"].tolist() == (2 * done["float"]).tolist()
    assert (done["note"].dtype, done["note"].isna().sum(), done["coded"].dtype) == ("Int64", 8, "int16")


def test_a_skipped_cell_gets_a_new_category_or_a_nullable_type(impute):
    frame = pd.DataFrame(
        {"job": [0, 1, 1, 1], "trade": pd.Categorical([None, "a", "b", None]), "hours": [-1, 4, 5, -1]}
    )
    variables = {"trade": {"asked_if": "job = 1", "otherwise": "none"}, "hours": {"asked_if": "job = 1"}}
    done = impute(frame, variables, missing=[-1]).completed(1)
    assert done["trade"].iloc[0] == "none"
    assert done["hours"].isna().tolist() == [True, False, False, False]


def test_repeated_names_and_other_objects_are_refused(impute):
    with pytest.raises(InputError, match="'1' appears 2 times"):
        impute(pd.DataFrame([[1, 2]], columns=[1, "1"]))
    with pytest.raises(InputError, match="not ndarray"):
        impute(np.zeros((3, 3)))
