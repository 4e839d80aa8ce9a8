"""Quiet on an ordinary night, and loud on a broken one."""

import numpy as np
import polars as pl
import pytest
from scipy.stats import ks_2samp

from gerbil.spec.parsing import parse_survey
from gerbil.spec.survey import Settings
from gerbil.table.preparing import prepare
from gerbil_pipeline.nightly.comparison import Delivery, Pair, compare

WAVE, PERSON, PAY = pl.col("wave"), pl.col("person"), pl.col("pay")


def panel(people=600, waves=4, seed=0):
    """Pay has a long tail, all grow a year older, and a tenth leave at each wave."""
    rng, rows = np.random.default_rng(seed), people * waves
    wave = np.tile(np.arange(waves), people)
    frame = pl.DataFrame(
        {
            "person": np.repeat(np.arange(people), waves),
            "wave": wave,
            "age": np.repeat(rng.normal(15, 0.3, people), waves).round(2) + wave,
            "pay": rng.lognormal(7 + 0.03 * wave, 0.8).round(1),
            "job": rng.choice(["none", "manual", "office"], rows),
        }
    )
    frame = frame.with_columns(frame[name].set(pl.Series(rng.random(rows) < 0.15), None) for name in ("pay", "job"))
    return frame.filter(wave < np.repeat(rng.geometric(0.1, people), waves))


def delivery(frame, variables=None, **keys):
    survey = parse_survey({"id": "person", "wave": "wave"} | keys, variables)
    return Delivery(prepare(frame, survey, Settings()).model, len(frame))


def beyond(old, new):
    return {(found.item, found.what) for found in compare(old, new) if found.beyond}


def change(name, where, value):
    return lambda frame: frame.with_columns(pl.when(where).then(value).otherwise(pl.col(name)).alias(name))


@pytest.mark.parametrize("add_absent_waves", [False, True])
@pytest.mark.parametrize("people", [60, 3000])
def test_new_respondents_and_new_waves_are_within_tolerance(people, add_absent_waves):
    whole = panel(people, seed=people)
    nights = [
        whole.filter(WAVE < 1, 0.7 * people > PERSON),
        whole.filter(WAVE < 2, 0.7 * people > PERSON),
        whole.filter(WAVE < 2, 0.75 * people > PERSON),
        whole.filter(((WAVE < 2) & (0.75 * people > PERSON)) | (WAVE == 2)),  # with a refreshment sample
    ]
    nights.append(pl.concat([nights[-1], whole.filter(WAVE == 3, PERSON % 10 == 0)]))  # the first interviews
    nights.append(pl.concat([nights[-2], whole.filter(WAVE == 3)]))
    deliveries = [delivery(night, add_absent_waves=add_absent_waves) for night in nights]
    assert [beyond(*deliveries[k : k + 2]) for k in range(5)] == [set()] * 5
    assert "wave 1 is new" in [found.text for found in compare(*deliveries[:2])]


@pytest.mark.parametrize(
    ("harm", "expected"),
    [
        (lambda frame: frame.head(len(frame) // 2), (None, "rows")),
        (lambda frame: pl.concat([frame, frame.with_columns(PERSON + 10**4)]), (None, "rows")),
        (lambda frame: frame.filter((WAVE != 1) | (PERSON % 4 > 0)), (None, "rows")),
        (lambda frame: frame.filter(WAVE > 0), (None, "waves")),
        (lambda frame: frame.drop("pay"), ("pay", "item")),
        (change("pay", WAVE >= 0, None), ("pay", "item")),
        (change("pay", WAVE == 1, None), ("pay", "missing")),
        (change("pay", PERSON % 3 == 0, None), ("pay", "missing")),
        (change("pay", WAVE == 3, None), ("pay", "missing")),
        (change("pay", WAVE == 3, 100 * PAY), ("pay", "distribution")),
        (change("pay", PERSON % 25 == 0, 100 * PAY), ("pay", "distribution")),
        (change("pay", PAY.is_null(), -9), ("pay", "missing")),
        (change("pay", WAVE >= 0, (PAY > 1000).cast(float)), ("pay", "type")),
        (change("job", PERSON % 9 == 0, pl.col("job").str.to_uppercase()), ("job", "levels")),
        (change("job", pl.col("job") == "none", pl.lit("office")), ("job", "levels")),
    ],
)
def test_a_broken_delivery_is_beyond_tolerance_even_beside_a_new_wave(harm, expected):
    whole = panel()
    new = delivery(harm(whole))
    assert expected in beyond(delivery(whole), new)
    assert expected in beyond(delivery(whole.filter(WAVE < 3)), new) or len(harm(whole)) > len(whole)


def test_what_the_config_changed_and_a_rare_level_are_only_listed():
    old = panel()
    new = change("job", (PERSON == 0) & (WAVE == 0), pl.lit("astronaut"))(old)
    found = compare(delivery(old), delivery(new, {"pay": "ignore"}))
    assert [(each.item, each.what, each.beyond) for each in found] == [("pay", "type", False), ("job", "levels", False)]
    assert "astronaut" not in found[1].text


def test_the_distance_between_numbers_is_kolmogorovs():
    frames = [panel(waves=1, seed=seed) for seed in (1, 2)]
    columns = [next(iter(delivery(frame).columns("pay").values())) for frame in frames]
    expected = ks_2samp(*(frame["pay"].drop_nulls() for frame in frames)).statistic
    assert Pair(*columns, 600, 600).distance == pytest.approx(expected)
