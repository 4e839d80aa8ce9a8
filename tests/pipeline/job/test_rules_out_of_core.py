"""Bounds and edits give the same in the pipeline as in memory, from a stored model and stored domains."""

import polars as pl
from polars.testing import assert_frame_equal

import gerbil
from gerbil_pipeline.commands.apply import apply


def test_rules_give_the_same_out_of_core_and_for_new_respondents(small, assert_same):
    variables = small.mapping()["variables"] | {
        "daily": {"type": "continuous", "asked_if": "smoker = 'yes'", "max": "12 + 4 * score"},
        "score": {"censored_if": "score >= 2", "values": "any"},
    }
    model = small.mapping()["model"] | {"method": "chained", "imputations": 1}
    expected = gerbil.impute(small.frame, variables, id="person", wave="year", **model)
    run = small.run(variables=variables, model=model)
    assert_same(run, expected)
    applied = pl.concat(apply(small.out, small.data, small.folder / "new", scheduler=small.scheduler).batches(1))
    assert_frame_equal(applied, expected.apply(small.frame).completed(1), check_exact=True)
    imputed = applied.filter(small.frame["daily"].is_null())
    assert (imputed["daily"] <= 12 + 4 * imputed["score"]).all()
