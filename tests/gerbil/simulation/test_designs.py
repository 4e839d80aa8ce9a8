from collections import Counter

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

from gerbil import InputError
from gerbil.simulation.designs import DESIGNS, panel, six_variables, wide_survey


@pytest.mark.parametrize("design", DESIGNS.values())
def test_the_holed_table_is_the_full_one_with_blanks(design):
    sample = design(300)
    assert sample.holed.schema == sample.full.schema
    assert set(sample.full.columns) == {*sample.variables, sample.id, sample.wave} - {None}
    assert all((column == sample.full[column.name]).all() for column in sample.holed)
    assert sum(sample.holed.null_count().row(0)) > sum(sample.full.null_count().row(0))


@pytest.mark.parametrize("design", DESIGNS.values())
def test_the_seed_decides_the_sample(design):
    assert design(20, 5).holed.equals(design(20, 5).holed)
    assert not design(20, 5).holed.equals(design(20, 6).holed)


@pytest.mark.parametrize("mechanism", ["MCAR", "MAR"])
def test_six_variables_have_the_moments_and_the_missingness_of_the_preprint(mechanism):
    rows = 100_000
    sample = six_variables(rows, mechanism=mechanism)
    error = 4 / np.sqrt(rows)
    effects = np.array([1 / 3, 1 / 5, -1 / 3, -1 / 5])
    assert np.cov(sample.full["X2"], sample.full["X3"])[0, 1] == pytest.approx(0.5 + effects.var(), abs=1.3 * error)
    assert sample.full.filter(X1=1)["X4"].mean() == pytest.approx(ndtr(-1 / 3), abs=error)
    assert (sample.full["X5"] == 4).mean() == pytest.approx(ndtr(effects - 1.5).mean(), abs=error / 2)
    gone = sample.holed["X3"].is_null().to_numpy()
    near_zero = sample.full["X2"].abs().to_numpy() < 0.3
    assert gone[near_zero].mean() == pytest.approx(1 / 3, abs=error)
    assert (np.corrcoef(gone, sample.full["X2"])[0, 1] > error) == (mechanism == "MAR")


def test_the_wide_survey_has_the_shape_of_the_application():
    sample = wide_survey(4000)
    kinds = {name: entry["type"] for name, entry in sample.variables.items()}
    assert Counter(kinds.values()) == {"continuous": 27, "binary": 186, "ordinal": 52, "categorical": 19}
    incomplete = [column for column in sample.full if sample.holed[column.name].has_nulls()]
    assert len(incomplete) == 270
    assert 330 < sum(c.n_unique() - 1 if kinds[c.name] == "categorical" else 1 for c in incomplete) < 370
    assert sum(kinds[c.name] == "binary" and c.mean() < 0.012 for c in incomplete) > 40


@given(respondents=st.integers(1, 30), waves=st.integers(2, 45), items=st.integers(3, 35))
def test_a_panel_has_the_shape_asked_for_and_obeys_its_own_rules(respondents, waves, items):
    sample = panel(respondents, waves=waves, items=items)
    assert sample.full.shape == (respondents * waves, items + 2)
    for name, entry in sample.variables.items():
        if "asked_if" in entry:
            asked = pl.sql_expr(entry["asked_if"])
            assert sample.full.filter(~asked)[name].eq_missing(entry.get("otherwise")).all()
            assert sample.full.filter(asked)[name].fill_null(0).gt(0).all()
            assert sample.holed.filter(asked.is_null())[name].is_null().all()
        if "absorbing" in entry:
            reached = pl.col(name) == entry["absorbing"]
            assert sample.full.filter(reached.shift().over("person") & ~reached).is_empty()


def test_people_drop_out_of_the_panel():
    silent = panel(2000).holed.group_by("wave").agg(pl.col("income").null_count() / 2000).sort("wave")["income"]
    assert silent[0] < 0.1 < 0.25 < silent[-1] < 0.5


@pytest.mark.parametrize("design", [panel, wide_survey])
def test_too_few_items_are_refused(design):
    with pytest.raises(InputError, match="at least 3 items"):
        design(10, items=2)
