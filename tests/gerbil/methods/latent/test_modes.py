"""Items with separate modes, with a spread that depends on others, and ordinal items with uneven steps."""

import numpy as np
import polars as pl
import pytest

import gerbil
from gerbil.data.modes import find_valleys
from gerbil.simulation.designs.sample import punch
from gerbil.table.model import model_from_json, model_to_json

pytestmark = pytest.mark.filterwarnings("ignore:The chains")

ROWS = 4000
SETTINGS = {"imputations": 1, "iterations": 20}


def valleys(values):
    return find_valleys(*np.unique(values, return_counts=True))


def told(result):
    return {(change.item, change.change) for change in result.changes}


def with_gaps(rng, incomplete, **columns):
    gaps = rng.random(ROWS) < 0.4
    return punch(pl.DataFrame(columns), {incomplete: gaps}), gaps


@pytest.mark.parametrize("rows", [200, 2000, 200_000])
def test_one_mode_is_not_taken_for_several(rows):
    rng = np.random.default_rng(rows)
    skewed, normal = rng.lognormal(3, 1, rows), rng.standard_normal(rows)
    heaped = np.where(rng.random(rows) < 0.6, skewed.round(-1), skewed.round())
    shapes = normal, skewed, heaped, rng.random(rows), rng.standard_cauchy(rows), 1.0 + rng.poisson(4, rows)
    assert not any(valleys(values) for values in (*shapes, normal.round(), np.where(normal > 0, 40, 20 + normal)))


def test_valleys_lie_between_the_modes():
    rng = np.random.default_rng(1)
    values = 6 * rng.choice(3, ROWS, p=[0.5, 0.1, 0.4]) + rng.standard_normal(ROWS)
    assert valleys(values) == pytest.approx((3, 9), abs=1)
    assert np.log(valleys(np.exp(values))) == pytest.approx((3, 9), abs=1)


def test_each_of_three_modes_keeps_its_share_and_its_own_slope():
    rng, slopes = np.random.default_rng(2), np.array([1, 0, -1])
    mode, (x, noise) = rng.choice(3, ROWS, p=[0.3, 0.2, 0.5]), rng.standard_normal((2, ROWS))
    frame, gaps = with_gaps(rng, "y", x=x, y=14 * mode + slopes[mode] * x + noise)
    result = gerbil.impute(frame, **SETTINGS)
    assert ("y", "has 3 separate modes") in told(result)
    for y in (each.completed(1)["y"].to_numpy()[gaps] for each in (result, result.apply(frame))):
        drawn = np.digitize(y, [7, 21])
        assert np.bincount(drawn) / gaps.sum() == pytest.approx([0.3, 0.2, 0.5], abs=4 * np.sqrt(0.5 / gaps.sum()))
        for k, slope in enumerate(slopes):
            own = drawn == k
            assert np.polyfit(x[gaps][own], y[own], 1)[0] == pytest.approx(slope, abs=4 * np.sqrt(2 / own.sum()))
    model = result._fitted.model
    assert model_from_json(model_to_json(model)).plan.items == model.plan.items
    assert len(set(names := result._fitted.method.labels.coefficients)) == len(names)


def test_a_product_predicts_the_position_within_a_mode():
    rng = np.random.default_rng(3)
    x, z, noise = rng.standard_normal((3, ROWS))
    frame, gaps = with_gaps(rng, "y", x=x, z=z, y=rng.choice([-9, 9], ROWS) + 0.6 * x * z + noise)
    y = gerbil.impute(frame, **SETTINGS).completed(1)["y"].to_numpy()
    assert np.polyfit((x * z)[gaps], (y - 9 * np.sign(y))[gaps], 1)[0] == pytest.approx(0.6, abs=0.15)


def test_modes_in_a_panel_follow_their_own_past():
    rng, people = np.random.default_rng(4), ROWS // 4
    within = rng.standard_normal((people, 1)) + 0.5 * rng.standard_normal((people, 4))
    y = (rng.choice([-7, 7], (people, 1)) + within).ravel()
    frame, gaps = with_gaps(rng, "y", id=np.arange(ROWS) // 4, wave=np.arange(ROWS) % 4, y=y)
    drawn = gerbil.impute(frame, id="id", wave="wave", **SETTINGS).completed(1)["y"].to_numpy()
    judged = gaps & ~gaps.reshape(-1, 4).all(1).repeat(4)
    kept = judged & (drawn * y > 0)
    assert kept.sum() > 0.95 * judged.sum()
    assert (drawn - y)[kept].std() == pytest.approx(0.85, abs=0.1)  # 1.58 if the position were forgotten


def test_modes_that_a_rule_keeps_on_one_scale_are_flagged():
    rng = np.random.default_rng(5)
    x, noise = rng.standard_normal((2, ROWS))
    frame, _ = with_gaps(rng, "y", x=x, y=rng.choice([-8, 8], ROWS) + x + noise)

    def flagged(**rules):
        checks = gerbil.impute(frame, **rules, **SETTINGS).diagnostics.predictive
        return set(checks.filter("flagged")["of"])

    assert "y within its modes" in flagged(edits=["y < x + 30"])
    assert not flagged()


def test_a_spread_follows_a_complete_number():
    rng = np.random.default_rng(6)
    x, noise = rng.standard_normal((2, ROWS))
    frame, gaps = with_gaps(rng, "y", x=x, y=np.exp(0.3 * x) * noise)
    result = gerbil.impute(frame, **SETTINGS)
    assert ("y", "spread depends on other items") in told(result)
    sizes = np.log(np.abs(result.completed(1)["y"].to_numpy()))
    error = np.pi / np.sqrt(8) * np.sqrt(2 / gaps.sum())  # log |noise| has a deviation of pi / sqrt(8)
    assert np.polyfit(x[gaps], sizes[gaps], 1)[0] == pytest.approx(0.3, abs=4 * error)


def test_an_ordinal_item_with_uneven_steps_keeps_each_levels_mean():
    rng, means = np.random.default_rng(7), np.array([1.2, 0, 0, 0.3, 0.3])
    level = rng.integers(5, size=ROWS)
    frame, gaps = with_gaps(rng, "y", level=level, y=means[level] + rng.standard_normal(ROWS))
    frame = punch(frame, {"level": ~gaps & (rng.random(ROWS) < 0.3)})
    table = gerbil.impute(frame, {"level": "ordinal"}, **SETTINGS).completed(1).filter(gaps)
    found = table.group_by("level").agg(pl.col("y").mean()).sort("level")["y"].to_numpy()
    assert found == pytest.approx(means, abs=4 * np.sqrt(2 * 5 / gaps.sum()))
