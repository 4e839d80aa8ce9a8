"""Clusters stay together in chunks, and items that are `per` a cluster have one value in it."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gerbil
from gerbil.spec.survey import Survey
from gerbil.table.clusters import number_clusters
from gerbil.table.placing import chunk_of_people, chunk_of_rows, cluster_key, place_people, place_rows

QUICK = {"imputations": 2, "iterations": 3}
pytestmark = pytest.mark.filterwarnings("ignore:.*converge")


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.integers(1, 30), st.integers(2, 6), st.sampled_from([("home",), ("town", "home")]))
def test_a_cluster_that_fits_in_a_chunk_lies_in_one(seed, towns, chunks, levels):
    rng, rows = np.random.default_rng(seed), 600
    frame = pl.DataFrame({"town": rng.zipf(1.5, rows) % towns, "home": rng.zipf(1.3, rows) % 40}).with_row_index("row")
    frame = frame.with_columns(pl.when(pl.col("home") != seed % 9).then("home"))
    survey = Survey(cluster=levels)
    places, keys = place_rows(frame.lazy(), survey, rows, chunks), pl.struct(cluster_key(frame.schema, survey), "row")
    frame = frame.with_columns(chunk=chunk_of_rows(places, rows, chunks, frame.select(keys).to_series()))
    sizes = np.bincount(frame["chunk"], minlength=chunks)
    assert len(sizes) == chunks
    assert 0 < sizes.min() <= sizes.max() <= 2 * rows / chunks + 10
    for depth in range(len(levels)):
        groups = frame.drop_nulls(levels[depth]).group_by(levels[: depth + 1]).agg(pl.len(), pl.col("chunk").n_unique())
        assert groups.filter(pl.col("len") <= rows // chunks, pl.col("chunk") > 1).is_empty()


@pytest.mark.parametrize("levels", [("home",), ("town", "home")])
def test_households_that_share_a_member_at_any_wave_lie_in_one_chunk(levels):
    rng, people = np.random.default_rng(0), 900
    first = rng.permutation(people) // 3
    second = np.where(rng.random(people) < 0.08, rng.integers(0, 400, people), first)
    frame = pl.DataFrame(
        {"id": np.tile(np.arange(people), 2), "wave": np.repeat([1, 2], people), "home": np.r_[first, second]}
    )
    frame, survey = frame.with_columns(town=pl.col("home") % 20), Survey("id", "wave", cluster=levels)
    places = place_people(frame.lazy(), survey, pl.col("id"), pl.col("wave"), 4)
    frame = frame.with_columns(chunk=chunk_of_people(places, frame["id"]))
    for key in ("id", "home"):
        assert frame.group_by(key).agg(pl.col("chunk").n_unique())["chunk"].max() == 1
    assert np.bincount(frame["chunk"]) == pytest.approx([people / 2] * 4, abs=120)  # a town has about 90 rows


def test_inner_ids_count_within_the_outer_and_a_blank_is_alone():
    frame = pl.DataFrame({"school": ["a", "a", "b", "b", "b", " ", None], "class": [1, 1, 1, None, None, 2, 3]})
    schools, classes = number_clusters(frame, Survey(cluster=("school", "class")), np.arange(7)[None])[:, 0]
    assert (schools.tolist(), classes.tolist()) == ([0, 0, 1, 1, 1, 2, 3], [0, 0, 1, 2, 3, 4, 5])


@pytest.fixture(scope="module")
def homes():
    rng = np.random.default_rng(1)
    home = np.arange(400).repeat(rng.integers(1, 6, 400))
    wealth = rng.normal(size=400)[home]
    full = pl.DataFrame(
        {
            "hhid": home + 1000,
            "income": np.round(np.exp(10 + wealth / 2), -1),
            "tenure": np.where(wealth + rng.normal(size=400)[home] > 0, "own", "rent"),
            "pay": np.round(wealth + rng.normal(size=len(home)), 2),
        }
    )
    lost = {name: (rng.random(400)[home] < 0.2) | (rng.random(len(home)) < 0.2) for name in ("income", "tenure")}
    lost["pay"] = rng.random(len(home)) < 0.2
    holed = full.with_columns(full[name].set(pl.Series(mask), None) for name, mask in lost.items())
    order = rng.permutation(len(home))
    return full[order], holed[order]


@pytest.mark.parametrize("method", ["gerbil", "chained", "hotdeck", "hybrid"])
def test_an_item_per_cluster_has_one_value_whether_declared_or_found(homes, method):
    full, holed = homes
    result = gerbil.impute(holed, {"income": {"per": "hhid"}}, cluster="hhid", method=method, **QUICK)
    assert ("tenure", "given one value in each hhid") in {(each.item, each.change) for each in result.changes}
    for table in (result.completed(1), result.apply(holed.with_columns(pl.col("hhid") * 7)).completed(2)):
        for name in ("income", "tenure"):
            assert table[name].null_count() == 0
            assert table.group_by("hhid").agg(pl.col(name).n_unique())[name].max() == 1
            known = holed.select(pl.col(name).count().over("hhid") > 0).to_series()
            assert table[name].filter(known).equals(full[name].filter(known))
    assert (result.flags(1)["income"] == "imputed").equals(holed["income"].is_null())


def test_per_false_lets_imputations_differ_and_a_method_without_effects_says_so(homes):
    result = gerbil.impute(homes[1], {"tenure": {"per": False}}, cluster="hhid", method="hotdeck", **QUICK)
    assert result.completed(1).group_by("hhid").agg(pl.col("tenure").n_unique())["tenure"].max() == 2
    assert ("hhid", "clusters not modelled") in {(each.item, each.change) for each in result.changes}


def test_conflicting_answers_are_kept_and_the_first_fills_gaps():
    frame = pl.DataFrame({"home": [1, 2, 1, 1, 2], "rent": [None, 5.5, 7.5, 9.5, None]})
    result = gerbil.impute(frame, {"rent": {"type": "continuous", "per": "home"}}, cluster="home", method="hotdeck")
    assert result.completed(1)["rent"].to_list() == [7.5, 5.5, 7.5, 9.5, 5.5]
    assert ("rent", "answers conflict") in {(each.item, each.change) for each in result.changes}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "'income' is `per` 'hhid', which is not a declared cluster"),
        ({"cluster": "hhid", "edits": ["pay <= income"]}, "'income' is `per` 'hhid', but a rule ties it to 'pay'"),
    ],
)
def test_a_per_that_cannot_hold_is_refused(homes, options, message):
    with pytest.raises(gerbil.InputError, match=message):
        gerbil.impute(homes[1], {"income": {"per": "hhid"}}, method="hotdeck", **options)


def warned(frame, variables=None):
    with pytest.warns(RuntimeWarning):
        changes = gerbil.impute(frame, variables, method="hotdeck", imputations=1).changes
    return {(each.item, each.change) for each in changes if each.kind == "warning"}


def test_an_undeclared_cluster_draws_a_warning_only_if_answers_resemble_each_other(homes):
    holed = homes[1].select("pay", school=pl.col("hhid"), place="h" + pl.col("hhid").cast(pl.String))
    holed = holed.with_columns(batch_id=holed["school"].shuffle(seed=1))
    assert warned(holed) == {("school", "looks like a cluster"), ("place", "looks like a cluster")}


def test_constant_outside_a_panel_warns(homes):
    assert ("income", "`constant` has no effect") in warned(homes[1].drop("hhid"), {"income": {"constant": True}})
