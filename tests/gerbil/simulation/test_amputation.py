import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gerbil import InputError, ampute

ROWS = 20_000


@pytest.fixture(scope="module")
def table():
    x, z, noise = np.random.default_rng(0).normal(size=(3, ROWS))
    return pl.DataFrame({"x": x, "z": z, "y": noise - 2 * x})


def rates(frame, column, by):
    """The share deleted in each quarter of `by`."""
    return frame[column].is_null().to_numpy()[np.argsort(by)].reshape(4, -1).mean(1)


FOUR_ERRORS = 4 * np.sqrt(0.25 / (ROWS / 4))


@pytest.mark.parametrize(
    ("mechanism", "expected"),
    [
        ("MCAR", [0.5, 0.5, 0.5, 0.5]),
        ("MARRIGHT", [0.2, 0.2, 0.8, 0.8]),
        ("MARTAIL", [0.8, 0.2, 0.2, 0.8]),
        ("MARMID", [0.2, 0.8, 0.8, 0.2]),
    ],
)
def test_mechanisms_delete_by_the_predicted_value(table, mechanism, expected):
    amputed = ampute(table, mechanism=mechanism, patterns=["y"])
    assert rates(amputed, "y", -table["x"].to_numpy()) == pytest.approx(expected, abs=FOUR_ERRORS)


def test_the_papers_share_takes_every_high_scorer_and_a_quarter_of_the_rest(table):
    amputed = ampute(table, share=0.625, patterns=["y"], weights=[{"z": 1}])
    assert rates(amputed, "y", table["z"].to_numpy()) == pytest.approx([0.25, 0.25, 1, 1], abs=FOUR_ERRORS)


def test_a_share_beyond_the_odds_is_still_met(table):
    amputed = ampute(table, share=0.9, patterns=["y"], weights=[{"z": 1}])
    assert rates(amputed, "y", table["z"].to_numpy()) == pytest.approx([0.8, 0.8, 1, 1], abs=FOUR_ERRORS)


def test_own_breaks_and_odds(table):
    amputed = ampute(table, share=0.2, patterns=["y"], weights=[{"z": -1}], breaks=[0.75], odds=[0, 1])
    assert rates(amputed, "y", table["z"].to_numpy()) == pytest.approx([0.8, 0, 0, 0], abs=FOUR_ERRORS)


def test_patterns_occur_whole_and_at_their_frequencies(table):
    gone = ampute(table, share=0.4, patterns=[["x", "y"], "z"], frequencies=[3, 1]).select(pl.all().is_null())
    assert gone["x"].equals(gone["y"])
    assert not (gone["x"] & gone["z"]).any()
    assert [gone["x"].mean(), gone["z"].mean()] == pytest.approx([0.3, 0.1], abs=FOUR_ERRORS / 2)


def test_deletion_ignores_the_deleted_value_given_the_rest(table):
    gone = ampute(table, patterns=["y"])["y"].is_null()
    assert abs((table["y"] + 2 * table["x"]).filter(gone).mean()) < 4 / np.sqrt(gone.sum())


def test_tied_scores_do_not_follow_the_row_order():
    frame = pl.DataFrame({"group": ["a"] * (ROWS - 10) + ["b"] * 10, "y": np.arange(ROWS)})
    assert rates(ampute(frame, patterns=["y"]), "y", np.arange(ROWS)) == pytest.approx([0.5] * 4, abs=FOUR_ERRORS)


@given(st.integers(0, 40), st.floats(0, 1), st.integers(0, 99))
def test_only_blanks_are_added_whatever_the_names_and_types(rows, share, seed):
    frame = pl.DataFrame(
        {
            "*": pl.Series([2**60 + k * 2**20 for k in range(rows)], dtype=pl.Int64),
            "^a.*$": pl.Series(["ab"[k % 2] for k in range(rows)], dtype=pl.Enum(["a", "b"])),
            "a b": pl.Series([None if k % 5 == 4 else k / 2 for k in range(rows)], dtype=pl.Float32),
        }
    )
    options = {"share": share, "seed": seed, "mechanism": "MARTAIL" if rows > 3 else "MCAR"}
    amputed = ampute(frame, **options)
    assert amputed.schema == frame.schema
    assert amputed.equals(ampute(frame, **options))
    for before, after in zip(frame.rows(), amputed.rows(), strict=True):
        assert [new for old, new in zip(before, after, strict=True) if new != old] in ([], [None])


def test_pandas_keeps_its_index_and_its_integers():
    frame = pd.DataFrame({"big": 2**60 + np.arange(99), 7: np.arange(99.0), "text": list("abc") * 33}, index=[5] * 99)
    amputed = ampute(frame, patterns=["big"])
    kept = amputed["big"].notna().to_numpy()
    assert 0 < kept.sum() < 99
    assert amputed["big"][kept].tolist() == frame["big"][kept].tolist()
    assert amputed.drop(columns="big").equals(frame.drop(columns="big"))
    assert frame.notna().all().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"patterns": ["yy"]}, "Did you mean 'y'"),
        ({"patterns": "y"}, "`patterns` lists"),
        ({"patterns": [[0, 1, 1]]}, "no column 0"),
        ({"patterns": [3]}, "no column 3"),
        ({"mechanism": "MARLEFT"}, "no mechanism"),
        ({"share": 50}, "from 0 to 1"),
        ({"seed": -1}, "`seed`"),
        ({"frequencies": [1, 1]}, "needs 3 numbers"),
        ({"patterns": ["y"], "weights": [{"y": 1}]}, "would not be MAR"),
        ({"patterns": ["y"], "weights": {"x": 1}}, "needs a list"),
        ({"patterns": [["x", "y", "z"]]}, "Nothing is left"),
        ({"breaks": [0.6, 0.4]}, "increasing"),
        ({"odds": [0, 1], "share": 0.6}, "no more than 0.5"),
    ],
)
def test_bad_arguments_are_refused(table, options, message):
    with pytest.raises(InputError, match=message):
        ampute(table, **options)
