"""Who counts as unchanged, and when the changed ones count as drift."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gerbil.spec.parsing import parse_survey
from gerbil.spec.survey import Settings
from gerbil.table.preparing import prepare
from gerbil_pipeline.nightly.digests import digest
from gerbil_pipeline.nightly.drift import largest_drift, score_moments
from gerbil_pipeline.nightly.matching import Status, classify
from gerbil_pipeline.nightly.rows import Rows

NAMES = ["id", "wave", "a", "b", "note"]
SURVEY = parse_survey({"id": "id", "wave": "wave", "missing": [-9]}, {"a": "binary", "b": "binary", "note": "ignore"})
answer = st.sampled_from([None, 0, 1])
tables = st.dictionaries(st.tuples(st.integers(0, 3), st.integers(0, 2)), st.tuples(answer, answer), min_size=1)


@pytest.fixture(scope="module")
def model():
    rows = [(k // 3, k % 3, k % 2, k % 4 // 2, "") for k in range(12)]
    return prepare(pl.DataFrame(rows, NAMES, orient="row"), SURVEY, Settings()).model


def by_hand(old, new, person):
    """The status, and the waves that stay as released."""
    before, now = ({wave: row for (who, wave), row in table.items() if who == person} for table in (old, new))
    blank = (None, None)
    changes = [wave for wave in range(3) if before.get(wave, blank) != now.get(wave, blank)]
    answered = [wave for wave, row in before.items() if row != blank]
    if not before or (changes and changes[0] <= max(answered, default=0)):
        return Status.CHANGED if before else Status.NEW, set()
    status = Status.EXTENDED if changes or now.keys() - before.keys() else Status.UNCHANGED
    return status, {wave for wave in now.keys() & before.keys() if wave < min(changes, default=3)}


@settings(max_examples=60)
@given(tables, tables, st.sets(st.tuples(st.integers(0, 3), st.integers(0, 2)), max_size=2))
def test_respondents_are_classified_by_their_answers_whatever_the_types_and_codes(model, old, delivered, dropped):
    new = {key: row for key, row in old.items() if key not in dropped} | dict(list(delivered.items())[:3])
    before = pl.DataFrame([(*key, *row, "a") for key, row in old.items()], NAMES, orient="row")
    now = pl.DataFrame([(*key, *row, "b") for key, row in new.items()], NAMES, orient="row")
    now = now.with_columns(pl.col("id", "wave", "a").cast(pl.Float32), pl.col("b").cast(pl.Int8).fill_null(-9))
    old_rows, new_rows = (
        digest(table.get_column, NAMES, SURVEY, model).with_columns(copy=0) for table in (before, now)
    )
    found = classify(new_rows.drop("answered").with_columns(chunk=now["id"]), old_rows.with_columns(part=0))
    for (person,), rows in found.drop_nulls("chunk").group_by("chunk"):
        assert (rows["status"][0], set(rows.filter("kept")["wave"])) == by_hand(old, new, person)


@pytest.mark.parametrize(
    ("mean", "spread", "slope", "expected"),
    [(0, 1, 0.7, None), (0.1, 1, 0.7, None), (0.6, 1, 0.7, (0, 2)), (0, 2, 0.7, (2, 2)), (0, 1, -0.7, (1, 2))],
)
def test_drift_is_a_large_change_in_a_level_a_spread_or_an_association(mean, spread, slope, expected):
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 10_000))
    y = 0.7 * x + 0.7 * noise
    y[:400] = mean + spread * (slope * x + 0.7 * noise)[:400]
    frame = pl.DataFrame({"x": x.round(2), "y": y.round(2)})
    model = prepare(frame, parse_survey({}, None), Settings()).model
    moments = np.array([score_moments(Rows(part, model), ["x", "y"]) for part in (frame[:400], frame[400:])])
    assert largest_drift(moments, 1) == expected
