"""The frames against the same figures worked out in Polars from the published tables."""

from dataclasses import fields, replace
from functools import reduce

import numpy as np
import polars as pl
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import gerbil
from gerbil.data.cells import MISSING, Cells
from gerbil.data.plan import Column, Item
from gerbil.diagnostics import combine, tally
from gerbil.diagnostics.groups import GROUPS, SMALLEST_CELL, STATES
from gerbil.diagnostics.scales import scale
from gerbil.spec.survey import Settings, Survey
from gerbil.table.preparing import prepare


@pytest.fixture(scope="module")
def panel():
    random, people = np.random.default_rng(0), 1200
    a, b, c = (random.normal(size=(people, 1)) + random.normal(size=(3, people, 3))).reshape(3, -1)
    frame = pl.DataFrame(
        {
            "id": np.repeat(range(people), 3),
            "year": np.tile([2001, 2002, 2003], people),
            "works": np.where(a > 0, "yes", "no"),
            "owns": np.where(b > 0, "yes", "no"),
            "pay": (100 * np.exp(c / 2)).round(),
        }
    ).with_columns(pl.when(pl.col("works") == "yes").then("pay"))
    frame = gerbil.ampute(frame, patterns=[["works", "pay"], "owns", "pay"], mechanism="MCAR")
    gone = ((pl.col("id") < 100) & (pl.col("year") == 2002)) | ((pl.col("id") >= 1000) & (pl.col("year") == 2003))
    return frame.filter(~gone)


@pytest.fixture(scope="module")
def result(panel):
    variables = {"pay": {"asked_if": "works = 'yes'", "type": "continuous"}}
    return gerbil.impute(panel, id="id", wave="year", variables=variables, imputations=2, iterations=10)


@pytest.fixture(scope="module")
def stacked(panel, result):
    blanks = panel.select(pl.col("works", "owns", "pay").is_null().name.prefix("no_"))
    return pl.concat(result.completed(k).hstack(blanks).with_columns(m=k) for k in (1, 2))


def test_skips_are_counted_apart_from_non_response(result, stacked):
    expected = stacked.group_by("year").agg(
        observed=(~pl.col("no_pay")).sum() / 2,
        imputed=(pl.col("no_pay") & pl.col("pay").is_not_null()).sum() / 2,
        skipped=pl.col("pay").is_null().sum() / 2,
        absent=1200 - pl.len() / 2,
    )
    found = result.diagnostics.missingness.filter(item="pay")
    assert found["wave"].to_list() == ["2001", "2002", "2003"]
    assert found[expected.columns[1:]].rows() == expected.sort("year").drop("year").rows()


def test_a_missed_wave_is_not_drop_out(panel, result):
    answering = panel.filter(pl.any_horizontal(pl.col("works", "owns", "pay").is_not_null()))
    assert answering.height == panel.height
    assert result.diagnostics.dropout.rows() == [
        ("2001", 1200, 0, 0, 0),
        ("2002", 1100, 100, 0, 0),
        ("2003", 1000, 0, 200, 0),
    ]


def test_means_over_the_waves(result, stacked):
    pay, blank = pl.col("pay"), pl.col("no_pay")
    expected = stacked.group_by("year").agg(a=pay.filter(~blank).mean(), b=pay.filter(blank).mean(), c=pay.mean())
    found = result.diagnostics.means.filter(item="pay")["observed", "imputed", "completed"]
    assert found.to_numpy() == pytest.approx(expected.sort("year").drop("year").to_numpy())


def test_distributions(result, stacked):
    found = result.diagnostics.distributions
    assert found.filter(item="owns", value="yes")["imputed"].item() == pytest.approx(
        (stacked.filter("no_owns")["owns"] == "yes").mean()
    )
    _, label, observed, imputed = found.filter(item="pay").row(2)
    low, high = map(float, label.split(" to <"))
    inside = stacked.group_by("no_pay").agg(pl.col("pay").is_between(low, high, closed="left").mean()).sort("no_pay")
    assert [observed, imputed] == pytest.approx(inside["pay"].to_list())


def test_correlations(result, stacked):
    either = pl.col("no_works") | pl.col("no_owns")
    phi = pl.corr((pl.col("works") == "yes").cast(float), (pl.col("owns") == "yes").cast(float))
    expected = [stacked.filter(rows).select(phi).item() for rows in (~either, either, True)]
    found = result.diagnostics.correlations.filter(item="works", other="owns")
    # Ours are within waves, whose shares differ by chance.
    assert found["observed", "imputed", "completed"].row(0) == pytest.approx(expected, abs=0.003)


def test_transitions(result, stacked):
    pairs = stacked.join(stacked.with_columns(pl.col("year") - 1), on=["m", "id", "year"]).filter(owns="no")
    moved = pairs.group_by(imputed=pl.col("no_owns") | pl.col("no_owns_right")).agg(
        (pl.col("owns_right") == "yes").mean()
    )
    found = result.diagnostics.transitions.filter(item="owns", to="yes").filter(pl.col("from") == "no")
    assert found["observed", "imputed"].row(0) == pytest.approx(moved.sort("imputed")["owns_right"].to_list())


def test_tallies_do_not_depend_on_the_chunks(panel):
    model, _, (cells,), _ = prepare(panel, Survey(id="id", wave="year"), Settings())
    parts = [replace(cells, codes=codes) for codes in np.array_split(cells.codes, [1, 500], axis=1)]

    def tallied(chunk: Cells):
        return tally(model, chunk, (np.where(chunk.codes == MISSING, np.int16(k), chunk.codes) for k in (0, 1)))

    total = reduce(combine, map(tallied, parts))
    for name, whole in tallied(cells).items():
        assert total[name] == pytest.approx(whole, rel=1e-4, abs=0.01), name


def test_one_respondents_extreme_or_rare_answer_appears_nowhere():
    random = np.random.default_rng(1)
    frame = pl.DataFrame({"pay": random.integers(100, 900, 400), "job": random.choice(["a", "b", "c"], 400)})
    frame = pl.concat([gerbil.ampute(frame, mechanism="MCAR"), pl.DataFrame({"pay": [7654321], "job": ["astronaut"]})])
    found = gerbil.impute(frame, iterations=8, imputations=2).diagnostics
    text = "".join(str(getattr(found, each.name).rows()) for each in fields(found) if not each.kw_only)
    assert "(other levels)" in text
    assert "astronaut" not in text
    assert "7654321" not in text.replace(",", "")


@given(
    st.sampled_from(["continuous", "ordinal", "categorical"]),
    st.dictionaries(st.floats(-(2**40), 2**40, width=32), st.integers(1, 40), min_size=1, max_size=60),
)
@example("categorical", dict.fromkeys(range(21), 12))
def test_no_group_is_small_and_no_label_repeats(kind, answers):
    counts = np.array([answers[value] for value in sorted(answers)])
    item = Item("x", kind, levels=tuple(f"level {k}" for k in range(len(counts))))
    support = np.arange(len(counts), dtype=float) if item.discrete else np.array(sorted(answers))
    made = scale(item, {0: Column(item, None, "imputed", support, counts, 1)})
    for grouping, most in ((made.groups, GROUPS), (made.states, STATES)):
        sizes = np.bincount(grouping.of_code[0], counts)
        assert sizes.min() >= min(SMALLEST_CELL, counts.sum())
        assert len(set(grouping.labels)) == len(sizes) <= most


def test_a_notebook_shows_names_as_text():
    x, z, noise = np.random.default_rng(0).normal(size=(3, 1000))
    frame = gerbil.ampute(pl.DataFrame({"x": x, "z": z, "<script>": x * z + noise / 4}), patterns=["<script>"])
    shown = gerbil.impute(frame, iterations=20, interactions="none").diagnostics._repr_html_()
    assert "&lt;script&gt;" in shown
    assert "<script>" not in shown


def test_new_respondents_are_counted_not_those_of_the_fit(panel, result):
    new = panel.filter(pl.col("id").is_between(200, 499))
    found = result.apply(new).diagnostics
    assert found.respondents == 300
    assert found.missingness.filter(item="owns")["observed"].sum() == new["owns"].count()
    assert found.means.filter(item="pay")["observed"][0] == pytest.approx(new.filter(year=2001)["pay"].mean())
