import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gerbil
from gerbil.discovery.census import ValueCounts
from gerbil.discovery.reviewing import review_table
from gerbil.discovery.suspects import Evidence, find_suspects
from gerbil.discovery.words import fate_of_words
from gerbil.spec.parsing import parse_survey

SCALE = dict.fromkeys(range(1, 6), 100)
AMOUNTS = dict.fromkeys(range(100, 4000, 13), 2)


def column(counts, labels=None, declared=()):
    return Evidence(ValueCounts(dict(sorted(counts.items())), True, sum(counts.values())), declared, labels or {})


def judged(first, *others):
    """The first column's suspects: their fates, with a ? where there is a doubt."""
    found = find_suspects({str(at): each for at, each in enumerate((first, *others))})["0"]
    return {value: f"{each.fate or 'answer'}{'?' * bool(each.doubt)}" for value, each in found.items()}


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        (SCALE | {7: 3, 9: 5}, {7: "missing", 9: "missing"}),
        ({1: 9, 2: 9, 3: 470, 7: 820, 9: 84, 99: 4}, {99: "missing"}),
        ({1: 300, 2: 300, 7: 9, 9: 9, 99: 4}, {99: "missing"}),
        ({1: 9, 2: 9, 3: 470, 7: 820, 9: 84}, {7: "answer?", 9: "answer?"}),
        (AMOUNTS | {999998: 9, 999999: 250}, {999998: "missing", 999999: "skipped?"}),
        (SCALE | {-8: 400, -9: 10}, {-9: "missing", -8: "skipped?"}),
        (dict.fromkeys(range(1, 81), 9) | {666: 1, 999: 10}, {666: "skipped?", 999: "missing"}),
        ({10: 1100, 99: 2}, {99: "missing"}),
        ({1: 500, 9: 480}, {}),
    ],
)
def test_width_and_share_tell_codes_from_answers(counts, expected):
    assert judged(column(counts)) == expected


def test_a_wide_code_clears_the_narrow_ones_once_it_is_declared_or_labelled():
    counts = {1: 300, 2: 300, 7: 9, 9: 9, 99: 4}
    assert judged(column(counts, declared=[99])) == {}
    assert judged(column(counts, {99: "Refused"})) == {99: "missing"}


def test_the_other_columns_cast_doubt():
    rare = column(SCALE | {9: 5})
    assert judged(rare, *[column(SCALE | {99: 5})] * 3) == {9: "answer?"}
    assert judged(column(SCALE | {88: 5}), *[column(SCALE | {88: 300})] * 2) == {88: "skipped?"}


def test_a_label_of_unknown_wording_is_believed_only_if_it_recurs():
    labelled = column(SCALE | {99: 5}, {99: "odmowa odpowiedzi"})
    assert judged(labelled) == {99: "skipped?"}
    assert judged(labelled, labelled, labelled) == {99: "missing"}


@given(
    st.sets(st.sampled_from([-9, -7, -1, 7, 8, 9, 97, 98, 99, 999]), max_size=3),
    st.integers(1, 400),
    st.sampled_from(["proxy", "jiné", "其他", "Refused", "Not applicable"]),
    st.data(),
)
def test_no_label_hides_a_code_and_no_common_value_is_missing_by_its_place(codes, count, label, data):
    counts = SCALE | dict.fromkeys(codes, count)
    labelled = data.draw(st.sets(st.sampled_from(sorted(codes)))) if codes else ()
    bare = judged(column(counts))
    assert set(bare) <= set(judged(column(counts, dict.fromkeys(labelled, label))))
    assert count < 0.15 * sum(counts.values()) or "missing" not in bare.values()


@pytest.mark.parametrize(
    ("label", "fate"),
    [
        ("Missing by filter", "skipped"),
        ("N.I.U. (Not in Universe)", "skipped"),
        ("Blank; not in universe", "skipped"),
        ("Missing by design", "missing"),
        ("NA; refused", "missing"),
        ("Unknown-don't know", "missing"),
        ("Filter cigarettes", None),
        ("Other, unknown cause", None),
    ],
)
def test_words(label, fate):
    assert fate_of_words(label) == fate


def test_python_warns_of_codes_until_they_are_declared():
    frame = pl.DataFrame({"happy": [1, 2, 3, 4, 5, None] * 20 + [99] * 4})
    with pytest.warns(RuntimeWarning, match=r'happy: 99 looks like a code.*\{"happy": \{"missing": \[99\]\}\}'):
        gerbil.impute(frame, imputations=1, iterations=2)
    for declared in ({"missing": [99]}, {"missing": []}, {"skipped": [99]}, {"levels": [1, 2, 3, 4, 5, 99]}):
        assert not review_table(frame, parse_survey({}, {"happy": declared}))[1]


def test_a_kept_special_answer_is_not_given_to_those_who_were_not_asked():
    frame = pl.DataFrame({"ill": [1] * 30 + [0] * 10, "onset": [*range(28), 666, 666, *[None] * 10]})
    result = gerbil.impute(frame, {"onset": {"asked_if": "ill = 1", "skipped": [666]}}, imputations=1, iterations=2)
    assert result.completed(1).equals(frame)


@pytest.mark.parametrize(
    ("waves", "arrangement", "warned"),
    [
        (["vorher", "danach", "Abschluss"], "by person", True),
        (["vorher", "danach", "Abschluss"], "by wave", True),
        (["baseline", "6 weeks", "3 months", "1 year"], "shuffled", True),
        (["baseline", "3 months", "12 months"], "by name", True),
        (["w1", "w2", "w10"], "shuffled", False),
    ],
)
def test_named_waves_take_their_order_from_the_rows_or_else_the_names(waves, arrangement, warned):
    frame = pl.DataFrame({"id": np.repeat(range(30), len(waves)), "wave": waves * 30, "at": [*range(len(waves))] * 30})
    frame = frame.filter(pl.int_range(pl.len()) % 7 > 0)
    frame = {
        "by person": frame,
        "by wave": frame.sort("at", "id"),
        "by name": frame.sort("id", "wave"),
        "shuffled": frame.sample(fraction=1, shuffle=True, seed=1),
    }[arrangement]
    survey, changes = review_table(frame, parse_survey({"id": "id", "wave": "wave"}, None))
    assert survey.variable("wave").levels == (tuple(waves) if warned else None)
    assert [change.kind for change in changes] == ["warning"] * warned
