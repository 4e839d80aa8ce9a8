"""New respondents with gaps in columns that were complete at the fit."""

import numpy as np
import polars as pl
import pytest

import gerbil
from gerbil.spec.options import METHODS
from gerbil.table import new_gaps

pytestmark = pytest.mark.filterwarnings("ignore:The (chains|imputations)")


def people(rows, seed):
    rng = np.random.default_rng(seed)
    age = rng.normal(size=rows)
    works = age + rng.normal(size=rows) > 0
    return pl.DataFrame(
        {
            "age": age,
            "tenure": 0.8 * age + 0.6 * rng.normal(size=rows),
            "works": np.where(works, "yes", "no"),
            "pay": np.where(works & (rng.random(rows) < 0.8), age + rng.normal(size=rows), np.nan),
        }
    ).fill_nan(None)


@pytest.mark.parametrize("method", METHODS)
def test_they_are_drawn_from_the_other_answers_within_the_rules(method, monkeypatch):
    monkeypatch.setattr(new_gaps, "MOST_RESPONDENTS", 800)
    rules = {"pay": {"asked_if": "works = 'yes'"}}
    fitted = gerbil.impute(people(1500, 1).sort("age"), rules, method=method, imputations=1, iterations=6)
    truth, row = people(900, 2), pl.int_range(900)
    new = truth.with_columns(pl.when(row % 3 != 0).then("age"), pl.when(row % 3 != 1).then("works"))
    applied = fitted.apply(new)
    completed = applied.completed(1)
    assert completed.filter(row % 3 == 2).drop("pay").equals(truth.filter(row % 3 == 2).drop("pay"))
    assert (completed["pay"].is_not_null() == (completed["works"] == "yes")).all()
    assert applied.flags(1)["age"][:2].to_list() == ["imputed", "observed"]
    drawn = completed.filter(row % 3 == 0)
    # The standard errors are 0.025 and 0.06; a hot deck's classes blur the correlation a little.
    assert np.corrcoef(drawn["age"], drawn["tenure"])[0, 1] == pytest.approx(0.8, abs=0.12)
    assert drawn["age"].mean() == pytest.approx(0, abs=0.2)
    assert {"age", "works"} == {change.item for change in applied.changes if change.change == "needs a second model"}
    assert applied.diagnostics.verdict


def test_a_wave_may_be_missed_in_a_panel_that_was_balanced():
    panel = people(600, 1).with_columns(person=pl.int_range(600) // 2, wave=pl.int_range(600) % 2)
    fitted = gerbil.impute(panel, id="person", wave="wave", imputations=1, iterations=3)
    assert not any(fitted.apply(panel[1:21]).completed(1).null_count().row(0))
