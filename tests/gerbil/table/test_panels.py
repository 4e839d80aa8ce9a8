import datetime as dt

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from gerbil import InputError
from gerbil.constraints.restricting import scan_joint_gates
from gerbil.data.cells import ABSENT, MISSING, RESTRICTED
from gerbil.spec.survey import Settings, Survey
from gerbil.table import chunking

KEYS = {"id": "id", "wave": "wave"}


def panel(**items):
    """Each item is a list of persons, each a list of waves."""
    people, waves = np.shape(np.array(next(iter(items.values())), object))
    keys = {"id": np.arange(people).repeat(waves), "wave": np.tile(np.arange(waves), people)}
    return pl.DataFrame(keys | {name: [cell for person in rows for cell in person] for name, rows in items.items()})


@pytest.fixture
def unbalanced():
    rng = np.random.default_rng(1)
    sex = np.where(rng.random((90, 3)) < 0.3, None, rng.choice(["f", "m"], (90, 1)))
    frame = panel(pay=np.where(rng.random((90, 3)) < 0.3, np.nan, rng.normal(size=(90, 3))).tolist(), sex=sex.tolist())
    return frame.sample(230, shuffle=True, seed=1)


@pytest.mark.parametrize(
    "labels",
    [
        pl.Series([-1.5, 2, 10]),
        pl.Series(["w2", "w9", "w10"]),
        pl.Series(["-1", "9", "10"], dtype=pl.Categorical),
        pl.Series(["pre", "mid", "end"], dtype=pl.Enum(["pre", "mid", "unused", "end"])),
        pl.Series([dt.date(2019, 12, 1), dt.date(2020, 1, 1), dt.date(2021, 1, 1)]),
        pl.Series([dt.datetime(2020, month, 1) for month in (1, 2, 3)]).dt.replace_time_zone("Europe/Paris"),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_the_type_of_the_waves_changes_no_imputation(impute, unbalanced, labels):
    frame = unbalanced.with_columns(wave=labels.gather(unbalanced["wave"]))
    done, plain = (impute(each, add_absent_waves=True, **KEYS).completed(1) for each in (frame, unbalanced))
    assert_frame_equal(done, plain.with_columns(wave=labels.gather(plain["wave"])))


def test_levels_state_the_order_of_waves(prepared):
    frame = pl.DataFrame({"id": [1, 1], "wave": ["pre", "post"], "x": [1, 2]})
    assert prepared(frame, {"wave": {"levels": ["pre", "post"]}}, **KEYS).model.waves == ("pre", "post")
    with pytest.raises(InputError, match="'post', which is not among its `levels`"):
        prepared(frame, {"wave": {"levels": ["pre", "end"]}}, **KEYS)


@pytest.mark.parametrize("dtype", [pl.Int32, pl.String, pl.Categorical])
def test_shuffling_rows_changes_no_imputation_in_any_chunk(impute, unbalanced, monkeypatch, dtype):
    monkeypatch.setattr(chunking, "MOST", 25)
    frame = unbalanced.with_columns(pl.col("id").cast(pl.String).cast(dtype))
    order = np.random.default_rng(2).permutation(len(frame))
    assert [chunk["id"].n_unique() for chunk in chunking.split(frame, Survey(**KEYS))] == [23, 22, 23, 22]
    done, shuffled = (impute(each, add_absent_waves=True, **KEYS).completed(2) for each in (frame, frame[order]))
    assert_frame_equal(done.head(230).select("id", "wave"), frame.select("id", "wave"))
    assert_frame_equal(shuffled, pl.concat([done[order], done[230:]]))


@pytest.mark.parametrize(
    ("respondents", "cells", "chunks"), [(5, 3, 1), (8000, 5000, 1), (33_641, 284, 4), (10**7, 12, 153)]
)
def test_chunks_depend_on_the_shape_alone(respondents, cells, chunks):
    assert chunking.count_chunks(respondents, 1, cells) == chunks


def test_drop_outs_lie_together_and_absent_waves_are_marked(prepared):
    frame = panel(x=[[1, 2, 3], [4, 0, 0], [7, None, 9], [5, 6, 0]]).filter(pl.col("x").ne_missing(0))
    codes = prepared(frame, {"x": "continuous"}, **KEYS).chunks[0].codes
    assert codes.T.tolist() == [[1, ABSENT, ABSENT], [2, 1, ABSENT], [0, 0, 0], [3, MISSING, 1]]


def test_absent_waves_are_added_after_the_input_rows(impute, unbalanced):
    frame = unbalanced.with_columns(note=pl.lit("n"), weight=pl.col("id") + 1.0)
    result = impute(frame, {"note": "ignore"}, weight="weight", add_absent_waves=True, **KEYS)
    done, flags = result.completed(1), result.flags(1)
    assert done.select("id", "wave").n_unique() == len(done) == 3 * frame["id"].n_unique()
    assert done["pay"].is_finite().all()
    assert done[230:].select("note", "weight").count().row(0) == (0, 0)
    assert flags[230:].unique().rows() == [("derived", "derived", "imputed", "imputed", None, None)]


def test_an_item_that_never_varies_is_found_constant_and_filled_exactly(impute, changes):
    born = np.random.default_rng(3).normal(size=(5000, 1)).repeat(2, 1)
    holed = born.copy()
    holed[::2, 0] = np.nan
    result = impute(panel(born=holed.tolist()), **KEYS)
    assert {"treated as constant", "put on a fine grid"} <= changes(result, "born").keys()
    assert (result.completed(1)["born"].to_numpy() == born.ravel()).all()


@pytest.mark.parametrize(
    "rows", [[[0, 0], [1, 1], [1, None]], [[0, 0]] * 500 + [[1, None], [1, 1]]], ids=["few", "rare"]
)
def test_constancy_needs_evidence(prepared, rows):
    assert [column.wave for column in prepared(panel(x=rows), **KEYS).model.plan.columns] == [0, 1]


def test_conflicts_in_a_constant_item_are_kept_and_counted(impute, changes):
    result = impute(panel(sex=[["f", None, "m"], [None, "m", None]]), {"sex": {"constant": True}}, **KEYS)
    assert result.completed(1)["sex"].to_list() == ["f", "f", "m", "m", "m", "m"]
    assert changes(result, "sex")["answers conflict"].startswith("1 respondent")


def test_an_absorbing_state_respects_earlier_and_later_answers(impute, changes):
    rows = [[None, 0, None, 1, None], [1, 0, 0, 1, 1]] + [[None] * 5] * 50
    result = impute(panel(retired=rows), {"retired": {"absorbing": 1}}, **KEYS)
    done = result.completed(1)["retired"].to_numpy().reshape(-1, 5)
    assert done[0, [0, 4]].tolist() == [0, 1]
    assert done[1].tolist() == rows[1]
    assert (np.diff(done[2:]) >= 0).all()
    assert result.flags(1)["retired"][0] == "imputed"
    assert changes(result, "retired")["answers revert"].startswith("1 respondent")


@pytest.mark.parametrize("gap", [0, 1, 2])
def test_a_wave_without_answers_keeps_the_margin_and_the_persistence_of_its_neighbour(impute, changes, gap):
    rng, size = np.random.default_rng(4), 3000
    pay = np.sqrt(0.7) * rng.normal(size=(size, 1)) + np.sqrt(0.3) * rng.normal(size=(size, 3))
    union = (pay > 0.5).astype(float)
    agreement = (union[:, 0] == union[:, 1]).mean()
    pay[:, gap], union[:, gap] = np.nan, np.nan
    result = impute(panel(pay=pay.tolist(), union=union.tolist()), learn_edits=False, **KEYS)
    near = 0 if gap == 1 else 1
    pay, union = (result.completed(1)[name].to_numpy().reshape(size, 3) for name in ("pay", "union"))
    assert np.corrcoef(pay[:, gap], pay[:, near])[0, 1] == pytest.approx(0.7, abs=0.05)
    assert pay[:, gap].std() == pytest.approx(1, abs=0.07)
    assert (union[:, gap] == union[:, near]).mean() == pytest.approx(agreement, abs=0.04)
    assert not result.completed(1).equals(result.completed(2))
    assert f"at wave {gap}" in changes(result, "pay")["filled from the nearest wave"]


def test_a_wave_without_answers_still_obeys_its_follow_ups(impute):
    frame = panel(job=[[0, None], [1, None]] * 20, hours=[[None, 30], [40, -8]] * 20)
    done = impute(frame, {"hours": {"asked_if": "job = 1"}}, skipped=[-8], **KEYS).completed(1)
    assert done["job"].to_list() == [0, 1, 1, 0] * 20


def test_one_stray_answer_does_not_become_a_whole_wave(impute):
    done = impute(panel(pay=[[1.0, 99.0]] + [[k + 2.0, None] for k in range(30)]), **KEYS).completed(1)
    assert done["pay"].to_list().count(99) == 1


def test_a_row_number_is_no_item_of_a_panel(impute, unbalanced):
    assert impute(unbalanced.with_row_index("line"), add_absent_waves=True, **KEYS).types["line"] == "ignore"


def test_jointly_constrained_gates_at_different_waves_move_in_the_same_sweep(prepared):
    known = [[0, 0], [1, 1], [1, 1]]
    frame = panel(a=[*known, [None] * 2], b=[*known, [None] * 2], c=[[-8, -8], [1, 2], [2, 1], [-8, -8]])
    model, _, (cells,), _ = prepared(frame, {"c": {"asked_if": "a = 1 AND b = 1"}}, skipped=(-8,), **KEYS)
    gates = model.plan.indices["a"] + model.plan.indices["b"]
    for sweep, expected in ((0, [2, 2, 1, 1]), (1, [1, 1, 2, 2])):
        now = scan_joint_gates(model.plan, cells, sweep, lambda who: np.zeros((6, len(who)), np.int16))
        assert now.admissible[RESTRICTED - now.codes[gates, 3]].sum(1).tolist() == expected


def test_who_may_predict_whom(prepared):
    rng = np.random.default_rng(5)
    frame = panel(**{name: rng.normal(size=(9, 4)).tolist() for name in "abcd"})
    variables = {
        "a": {"predictors": ["b"]},
        "b": {"exclude": ["b", "twice"]},
        "d": {"constant": True},
        "twice": {"derived": "2 * c"},
    }
    plan = prepared(frame, variables, Settings(max_lag=1, max_series_lag=2), **KEYS).model.plan
    names = np.array([f"{column.item.name}{'' if column.wave is None else column.wave}" for column in plan.columns])
    predictors = {name: sorted(names[row]) for name, row in zip(names, plan.may_predict, strict=True)}
    assert predictors["a0"] == ["a1", "a2", "b0", "b1"]
    assert predictors["b3"] == ["a2", "a3", "d"]
    assert predictors["c0"] == ["a0", "a1", "b0", "b1", "c1", "c2", "d"]
    assert len(predictors["d"]) == 12


@pytest.mark.parametrize(
    ("ids", "waves", "message"),
    [
        ([1, 2, 2], [1, 1, 1], "'id' 2 appears more than once at 'wave' 1"),
        ([1, None, 2], [1, 1, 1], "id column 'id' has blank"),
        (["a", " ", "b"], [1, 1, 1], "id column 'id' has blank"),
        ([1, 2, 3], [1.0, np.nan, 1.0], "wave column 'wave' has blank"),
        (range(501), range(501), "limit is 500 waves"),
        ([1, 1], None, "If this is a panel, name its `wave`"),
    ],
)
def test_faulty_keys_are_refused(prepared, ids, waves, message):
    with pytest.raises(InputError, match=message):
        prepared(pl.DataFrame({"id": ids, "wave": waves}).with_columns(x=1), id="id", wave=waves and "wave")
