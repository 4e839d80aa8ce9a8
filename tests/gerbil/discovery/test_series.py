"""Panels of few respondents, and waves that are none."""

import numpy as np
import polars as pl
import pytest

import gerbil
from gerbil.discovery.learning import learn_model
from gerbil.spec.survey import Settings, Survey
from gerbil.table.model import model_from_json, model_to_json
from gerbil.table.preparing import prepare

UNITS, WAVES = 30, 8
WAVE, UNIT = np.tile(np.arange(WAVES), UNITS), np.arange(UNITS).repeat(WAVES)


def frame_of(values, gaps):
    return pl.DataFrame({"id": UNIT, "wave": WAVE, "y": pl.Series(values).set(pl.Series(gaps), None)})


def model_of(frame, **settings):
    return prepare(frame, Survey("id", "wave"), Settings(**settings), learn_model).model


def series(kind, rng):
    """The values, and for each cell a change that is small beside the distance between units."""
    level, walk = rng.normal(size=UNITS)[UNIT], rng.normal(size=(UNITS, WAVES)).cumsum(1).ravel()
    if kind == "additive":
        return 10 * level + 0.1 * walk, np.ones(len(walk))
    size = np.exp(10 + 2 * level + 0.01 * WAVE + 0.015 * walk)
    return (size * np.where(UNIT % 3, 1, -1) if kind == "signed" else size), 0.2 * size


@pytest.mark.parametrize("method", ["gerbil", "chained"])
@pytest.mark.parametrize("kind", ["growing", "additive", "signed"])
def test_a_gap_gets_a_value_near_its_own_neighbours(kind, method):
    rng = np.random.default_rng(0)
    values, small = series(kind, rng)
    gaps = (rng.random(len(values)) < 0.12) & (WAVE != 1) | (WAVE == 4)  # one wave is complete, and one is empty
    result = gerbil.impute(frame_of(values, gaps), id="id", wave="wave", method=method, imputations=2, iterations=40)
    for k in (1, 2):
        drawn = result.completed(k)["y"].to_numpy()
        assert np.isin(drawn, values[~gaps]).all()
        assert (np.abs(drawn - values) < small)[gaps].mean() > 0.9
    assert not result.completed(1).equals(result.completed(2))
    assert result.diagnostics.missingness["imputed"].sum() == gaps.sum()


def test_the_common_scale_is_stored_and_rough_series_and_the_hot_deck_have_none():
    rng = np.random.default_rng(1)
    values, gaps = series("growing", rng)[0], rng.random(len(WAVE)) < 0.1
    model = model_of(frame_of(values, gaps))
    for column in model_from_json(model_to_json(model)).plan.columns:
        assert np.corrcoef(column.scores, np.log(column.support))[0, 1] == pytest.approx(1)
        assert column.counts.sum() == UNITS - column.missing
    rough = frame_of(np.log(values) + rng.normal(size=len(WAVE)), gaps)
    for other in (model_of(rough), model_of(frame_of(values, gaps), method="hotdeck")):
        assert all(column.scores is None for column in other.plan.columns)


@pytest.mark.parametrize(("design", "warned"), [("visit days", True), ("rotating", False), ("rounds", False)])
def test_irregular_dates_as_the_wave_draw_a_warning_that_says_what_to_give(design, warned):
    rng, person, visit = np.random.default_rng(2), np.arange(100).repeat(3), np.tile(range(3), 100)
    wave = {"visit days": 30 * visit + rng.integers(20, size=300), "rotating": person // 3 + visit, "rounds": visit}
    y = pl.Series(rng.normal(size=300)).set(pl.Series(rng.random(300) < 0.3), None)
    changes = model_of(pl.DataFrame({"id": person, "wave": wave[design], "y": y})).changes
    told = [change.reason for change in changes if (change.item, change.kind) == ("wave", "warning")]
    assert ["visit number" in reason for reason in told] == [True] * warned
