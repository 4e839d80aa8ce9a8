from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from gerbil.data.markers import estimable_terms
from gerbil.discovery.markers import finding, with_markers
from gerbil.simulation.designs import panel, six_variables, wide_survey
from gerbil.spec.parsing import parse_survey
from gerbil.spec.survey import Settings
from gerbil.table.chunking import split
from gerbil.table.model import model_from_json, model_to_json
from gerbil.table.preparing import InMemory, plan_model

N = 4000


def planned(frame, variables=None, parts=1, **keys):
    survey = parse_survey(keys, variables)
    frames = split(frame, survey)
    chunks = InMemory(frames if parts == 1 else list(frames[0].iter_slices(len(frame) // parts)))
    return with_markers(chunks, plan_model(chunks, survey, Settings()))


def marked(model):
    names = [column.item.name for column in model.plan.columns]
    return {(names[marker.target], names[marker.column]) for marker in model.plan.markers}


def table(gaps, y=None, **columns):
    rng = np.random.default_rng(1)
    y = rng.normal(size=len(gaps)) if y is None else y
    return pl.DataFrame({"x": rng.normal(size=len(gaps)), "y": pl.Series(y).set(pl.Series(gaps), None), **columns})


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("sample", [six_variables(2000, 1), panel(600, 2, waves=4), wide_survey(1500, 3, items=60)])
def test_ordinary_tables_with_gates_and_drop_out_have_none(sample):
    assert marked(planned(sample.holed, sample.variables, id=sample.id, wave=sample.wave)) == set()


@pytest.mark.parametrize(
    ("exceptions", "effect", "found"), [(0, 0, True), (6, 0, True), (15, 0, True), (40, 0, False), (6, 3, False)]
)
def test_exceptions_count_as_evidence_if_they_are_many_or_clearly_differ(rng, exceptions, effect, found):
    group = np.arange(N) < 1000
    frame = table(group & (np.arange(N) >= exceptions), rng.normal(size=N) + effect * group, group=group)
    assert marked(planned(frame)) == ({("y", "group")} if found else set())


def test_a_module_for_a_small_random_subsample_is_not_marked_by_chance(rng):
    columns = {f"q{k}": rng.choice(list("abcdefgh"), N, p=[0.65] + [0.05] * 7) for k in range(20)}
    assert marked(planned(table(rng.random(N) > 0.02, **columns))) == set()


def test_a_rare_level_joins_the_commoner_ones_that_mark(rng):
    outcome = np.r_[["dead"] * 2, rng.choice(["web", "phone", "refused"], N - 2)]
    model = planned(table(np.isin(outcome, ["dead", "refused"]), outcome=outcome))
    [marker] = model.plan.markers
    assert [model.plan.columns[marker.column].item.levels[code] for code in marker.codes] == ["dead", "refused"]
    assert "'y' where it is 'refused', 'dead'" in model.changes[-1].reason


def test_many_small_levels_mark_together(rng):
    away = np.arange(N) < 120
    outcome = np.where(away, [f"reason {k % 30}" for k in range(N)], rng.choice(["web", "phone"], N))
    [marker] = planned(table(away | (rng.random(N) < 0.2), outcome=outcome)).plan.markers
    assert (len(marker.codes), marker.respondents) == (30, 120)


def test_a_heap_at_the_end_of_an_unanswered_tail_stays_on_the_scale(rng):
    age = rng.integers(18, 95, N).clip(max=80)
    model = planned(table(age >= 65, age=age))
    [marker] = model.plan.markers
    assert not marker.codes
    assert model.plan.columns[marker.column].support[list(marker.span)].tolist() == [18, 64]


@pytest.mark.parametrize("kind", ["weeks", "weight"])
def test_an_unanswered_heap_has_no_value_only_if_it_lies_apart(rng, kind):
    away = rng.random(N) < 0.2
    heaped = np.where(away, 52, rng.integers(52, size=N)) if kind == "weeks" else np.exp(rng.normal(size=N)) * ~away
    [marker] = planned(table(away, heaped=heaped), {"heaped": "continuous"}).plan.markers
    assert (marker.codes, marker.span) == (((), (0, 51)) if kind == "weeks" else ((0,), None))


@pytest.mark.parametrize("share", [0.02, 0.2])
def test_codes_that_lie_apart_from_the_scale_have_no_value(rng, share):
    away = rng.random(N) < share
    model = planned(table(away, minutes=np.where(away, rng.integers(900, 990, N), rng.integers(20, 90, N))))
    [marker] = model.plan.markers
    assert marker.respondents == away.sum()
    assert model.plan.columns[marker.column].support[list(marker.codes)].min() >= 900


def test_a_relation_is_found_among_many_columns_despite_blanks_and_exceptions(rng):
    away, first, second = rng.random(N) < 0.2, rng.integers(0, 30, N), rng.integers(0, 30, N)
    total = first + second - rng.integers(1, 20, N) * (away | (np.arange(N) < 5))
    others = {f"q{k}": rng.normal(size=N) for k in range(100)}
    first = pl.Series(first).set(pl.Series(rng.random(N) < 0.02), None)
    [marker] = (model := planned(table(away, **others, first=first, second=second, total=total))).plan.markers
    assert marker.whole
    assert marked(model) == {("y", "total")}


def test_a_relation_that_everybody_keeps_marks_nothing(rng):
    first, second = rng.integers(0, 30, (2, N))
    assert marked(planned(table(rng.random(N) < first / 40, first=first, second=second, total=first + second))) == set()


def test_a_sample_only_proposes_and_all_rows_decide(rng, monkeypatch):
    monkeypatch.setattr(finding, "CELLS", 0)
    monkeypatch.setattr(finding, "FEWEST", N // 8)
    position = np.arange(N)  # sorted, so that whole chunks have no answer
    frame = table((position >= 40) & (position < 2000), thin=position < 1000, none=position // 1000 == 1)
    model = planned(frame, parts=4)
    assert marked(model) == {("y", "none")}
    assert model.plan.markers[0].respondents == 1000


def test_markers_are_stored_with_the_model(rng):
    mode, x = rng.integers(3, size=N), rng.normal(size=N)
    model = planned(table((mode == 0) | (x > 1), web=mode == 1, phone=mode == 2, score=x))
    assert marked(model) == {("y", "web"), ("y", "phone"), ("y", "score")}
    assert model_from_json(model_to_json(model)).plan.markers == model.plan.markers
    plain = replace(model, plan=replace(model.plan, markers=()))
    assert model_from_json(model_to_json(plain).replace('"markers": [], ', "")).plan.markers == ()


@pytest.mark.parametrize(("span", "kept"), [((0, 99), [1, 1, 1]), ((0, 60), [1, 1, 0]), ((35, 99), [1, 0, 1])])
def test_a_hinge_is_estimable_only_with_answers_on_both_sides_of_its_knot(span, kept):
    x = np.arange(100.0)
    terms = np.array([x, np.maximum(x - 30, 0), np.maximum(x - 70, 0)])
    assert estimable_terms(terms, np.ones(100, np.int64), span).tolist() == kept
