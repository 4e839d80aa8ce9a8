import warnings

import numpy as np
import polars as pl
import pytest

import gerbil
from gerbil.api import imputing


@pytest.fixture(scope="module")
def panel():
    random, people = np.random.default_rng(0), 200
    trait = random.normal(size=people).repeat(3)
    frame = pl.DataFrame(
        {
            "id": np.arange(people).repeat(3),
            "year": np.tile([1, 2, 3], people),
            "born": random.integers(1950, 2000, people).repeat(3),
            "works": np.where(trait + random.normal(size=3 * people) > 0, "yes", "no"),
            "pay": trait + random.normal(size=3 * people),
        }
    ).with_columns(pl.when(pl.col("works") == "yes").then("pay"))
    return gerbil.ampute(frame, patterns=["works", ["works", "pay"], "born"], mechanism="MCAR", share=0.4)


def impute(frame, **options):
    """The result, and the messages of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        variables = {"pay": {"asked_if": "works = 'yes'"}, "born": {"constant": True}}
        result = gerbil.impute(frame, variables, id="id", wave="year", imputations=2, **options)
    assert all(each.filename == __file__ and each.category is RuntimeWarning for each in caught)
    return result, [str(each.message) for each in caught]


def test_a_sound_run_is_silent_and_counts_the_cells_that_it_flags(panel):
    result, messages = impute(panel)
    assert messages == []
    counted = dict(result.diagnostics.missingness.group_by("item").agg(pl.sum("imputed")).rows())
    flags = pl.concat([result.flags(1), result.flags(2)])
    assert counted == {name: (flags[name] == "imputed").sum() / 2 for name in ("born", "works", "pay")}


def test_a_change_of_the_kind_warning_is_a_warning_and_spoils_the_verdict(panel, monkeypatch):
    doubt = gerbil.Change("pay", "suspect code", "999 stands apart", "warning")
    monkeypatch.setattr(imputing, "review_chains", lambda *arguments: (doubt,))
    result, messages = impute(panel)
    assert messages == ["The imputations need a look.\n  pay: Suspect code: 999 stands apart."]
    assert result.diagnostics.findings["item", "check"].rows() == [("pay", "warning")]
    assert result.diagnostics.verdict == "1 item needs a look."


def test_python_is_warned_in_the_words_of_the_report(panel):
    unasked = panel.with_columns(pl.when(pl.col("year") != 2).then("pay"))
    result, messages = impute(unasked, iterations=3)
    findings = result.diagnostics.findings.filter(pl.col("check") != "fit")
    assert set(findings["check"]) == {"convergence", "no answers"}
    assert all(text in "\n".join(messages) for text in findings["finding"])
