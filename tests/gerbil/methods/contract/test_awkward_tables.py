import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gerbil.simulation.designs.sample import punch

ROWS = 120
rng = np.random.default_rng(1)
x, y, z = rng.standard_normal((3, ROWS))


def holed(**columns):
    full = pl.DataFrame(columns)
    return punch(full, {name: (np.arange(len(full)) + k) % 5 == 0 for k, name in enumerate(columns)})


def declared(frame, *kinds):
    return frame, dict(zip(frame.columns, np.resize(kinds, frame.width).tolist(), strict=True))


TABLES = {
    "collinear": declared(holed(a=x, b=2 * x, c=x + 1e-9 * y, d=y, e=x + y), "continuous"),
    "separated": declared(holed(a=x, b=x > 0, c=np.digitize(x, [-1, 1])), "continuous", "binary", "categorical"),
    "five rows": declared(holed(a=x[:5], b=[0, 1, 0, 1, 1], c=list("abcab")), "continuous", "binary", "categorical"),
    "wider than long": declared(holed(**{f"v{k}": v for k, v in enumerate(rng.random((40, 10)))}), "continuous"),
    "one column": declared(holed(a=x), "continuous"),
    "one level": declared(holed(a=x, b=["yes"] * ROWS), "continuous", "binary"),
    "one yes": declared(holed(a=x, b=np.arange(ROWS) == 0), "continuous", "binary"),
    "one amount": declared(holed(a=x, b=3.5 * (np.arange(ROWS) == 0)), "continuous", "semicontinuous"),
    "two answers": declared(pl.DataFrame({"a": x, "b": [1.5, 2.5] + [None] * (ROWS - 2)}), "continuous"),
    "never together": declared(punch(pl.DataFrame({"a": x, "b": y}), {"a": z > 0, "b": z <= 0}), "continuous"),
    "huge and tiny": declared(holed(a=1e15 + np.round(1e3 * x), b=1e-12 * y, c=1e200 * z), "continuous"),
    "sixty levels": declared(holed(a=np.arange(ROWS) // 2, b=np.arange(ROWS) % 61), "categorical", "ordinal"),
    "nothing missing": declared(pl.DataFrame({"a": x, "b": y > 0}), "continuous", "binary"),
}  # fmt: skip


def assert_filled_with_valid_values(frame, completed):
    assert completed.schema == frame.schema
    for given_column, column in zip(frame, completed, strict=True):
        answers = given_column.drop_nulls()
        assert not column.has_nulls()
        assert column.filter(given_column.is_not_null()).equals(answers)
        assert answers.min() <= column.min() <= column.max() <= answers.max()
        assert not column.dtype.is_float() or column.is_finite().all()


@pytest.mark.parametrize("name", TABLES)
def test_an_awkward_table_is_filled_with_valid_values(impute, name):
    frame, variables = TABLES[name]
    # A learnt equation would take the collinear items out of the model, and rightly give values beyond the answers.
    result = impute(frame, variables, iterations=3, learn_edits=name != "collinear")
    assert_filled_with_valid_values(frame, result.completed(1))


def test_a_wave_may_have_one_answer_to_an_item_or_none(impute):
    wave = np.arange(ROWS) % 4
    frame = pl.DataFrame({"person": np.arange(ROWS) // 4, "wave": wave, "a": x, "b": (y > 0) & (wave > 0), "c": z})
    frame = punch(frame, {"a": wave == 1, "b": z > 1, "c": (wave == 3) & (np.arange(ROWS) > 3)})
    assert_filled_with_valid_values(frame, impute(frame, id="person", wave="wave", iterations=3).completed(1))


@st.composite
def small_tables(draw):
    rows, columns, variables = draw(st.integers(2, 12)), {}, {}
    kinds = st.sampled_from(["continuous", "semicontinuous", "binary", "ordinal", "categorical"])
    for k, kind in enumerate(draw(st.lists(kinds, min_size=1, max_size=4))):
        answers = st.integers(0, 1 if kind == "binary" else 4)
        cells = [draw(answers), *draw(st.lists(st.none() | answers, min_size=rows - 1, max_size=rows - 1))]
        columns[f"v{k}"], variables[f"v{k}"] = draw(st.permutations(cells)), kind
    return pl.DataFrame(columns), variables


@settings(max_examples=15)
@given(table=small_tables())
def test_any_small_table_is_filled_with_valid_values(impute, table):
    assert_filled_with_valid_values(table[0], impute(*table, iterations=2).completed(1))


def test_integers_too_long_to_tell_apart_are_named(impute):
    values = [None, *(10**17 + k // 2 for k in range(80))]
    result = impute(pl.DataFrame({"long": values, "short": [None, *range(80)]}), {"long": "continuous"})
    assert [change.item for change in result.changes if change.change == "put on a coarse grid"] == ["long"]
    assert result.completed(1)["long"][0] in values[1:]
