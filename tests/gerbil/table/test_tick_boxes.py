import numpy as np
import polars as pl
import pytest

import gerbil
from gerbil.discovery.reviewing import review_table
from gerbil.spec.parsing import parse_survey

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

ROWS = 2000


def ticks(where, tick=1):
    return pl.Series([tick if each else None for each in where])


def impute(frame, variables=None, **options):
    result = gerbil.impute(frame, variables, imputations=1, iterations=15, **options)
    return result, result.completed(1), result.flags(1)


def questions(columns, variables=None):
    survey, _ = review_table(pl.DataFrame(columns), parse_survey({}, variables))
    return {name: each.question for name, each in survey.variables.items() if each.type == "checkbox"}


@pytest.fixture
def share():
    random = np.random.default_rng(1)
    return lambda part, tick=1: ticks(random.random(200) < part, tick)


def test_boxes_are_told_from_constants_with_gaps(share):
    age = pl.Series(range(200)) % 50
    assert questions({"car": share(0.3), "age": age}) == {"car": "car"}
    assert questions({"country": share(0.97, "UK"), "age": age, "year": share(0.95, 2020)}) == {}
    assert questions({"car": share(0.6), "age": age, "tv": share(0.6)}) == {"car": "car", "tv": "tv"}
    assert questions({"q1_a": share(0.97), "q1_b": share(0.2)}) == {"q1_a": "q1", "q1_b": "q1"}


def test_a_declaration_says_whether_blanks_are_gaps(share):
    columns = {"car": share(0.3)}
    assert questions(columns, {"car": "binary"})
    assert not questions(columns, {"car": {"levels": [1]}})
    gate = pl.Series(range(200)) % 4
    assert not questions({"gate": gate, "then": ticks(gate == 0)}, {"then": {"asked_if": "gate = 0"}})


def test_boxes_are_grouped_by_their_names_or_else_their_positions(share):
    names = ["DIQ175A", "DIQ175B", "DIQ180A", "DIQ180B", "pet_dog", "pet_guinea_pig", "bus", "train"]
    found = questions({name: share(0.2) for name in names})
    assert list(found.values()) == ["DIQ175"] * 2 + ["DIQ180"] * 2 + ["pet"] * 2 + ["bus"] * 2
    declared = {name: {"type": "checkbox", "question": name} for name in ("bus", "train")}
    assert questions({"bus": share(0.2), "train": share(0.2)}, declared) == {"bus": "bus", "train": "train"}


def test_a_declared_box_with_two_answers_is_refused():
    with pytest.raises(gerbil.InputError, match="'car' is declared a checkbox, but holds both 1 and 2"):
        questions({"car": [1, 2, None, 1]}, {"car": "checkbox"})


@pytest.mark.parametrize("tick", [1, 10.0, True, "x"])
def test_blanks_are_kept_and_the_box_predicts(tick):
    random = np.random.default_rng(2)
    owns = random.random(400) < 0.3
    spend = pl.Series(5 * owns + random.normal(size=400)).scatter(range(100), None)
    frame = pl.DataFrame({"owns": ticks(owns, tick), "spend": spend, "zeros": ticks(owns, 0)})
    result, completed, flags = impute(frame)
    assert completed.drop("spend").equals(frame.drop("spend"))
    assert (result.types["owns"], set(flags["owns"])) == ("checkbox", {"observed"})
    assert np.corrcoef(completed["spend"][:100], owns[:100])[0, 1] > 0.7


def test_a_refused_question_has_its_boxes_imputed_together_and_an_unasked_one_none():
    random = np.random.default_rng(3)
    at_risk, trait = random.random(ROWS) < 0.6, random.normal(size=ROWS)
    first, second = (at_risk & (trait + 0.4 * random.normal(size=ROWS) > 0) for _ in range(2))
    refused, gate_blank = at_risk & (random.random(ROWS) < 0.2), random.random(ROWS) < 0.1
    refused &= ~gate_blank
    frame = pl.DataFrame(
        {
            "at_risk": pl.Series(at_risk * 1).scatter(np.flatnonzero(gate_blank), None),
            "why_a": ticks(first & ~gate_blank, 10).scatter(np.flatnonzero(refused), 99),
            "why_b": ticks(second & ~gate_blank & ~refused, 11),
        }
    )
    rule = {"asked_if": "at_risk = 1"}
    _, completed, flags = impute(frame, {"why_a": rule | {"missing": [99]}, "why_b": rule})
    boxes, asked = completed.select("why_a", "why_b"), (completed["at_risk"] == 1).to_numpy()
    assert (set(boxes["why_a"]), set(boxes["why_b"])) == ({10, None}, {11, None})
    assert boxes.filter(~refused & ~gate_blank).equals(frame.drop("at_risk").filter(~refused & ~gate_blank))
    assert boxes.filter(~asked).null_count().row(0) == ((~asked).sum(),) * 2
    expected = np.where(asked, np.where(refused | gate_blank, "imputed", "observed"), "skipped")
    assert flags["why_b"].to_list() == expected.tolist()
    a, b = (box.is_not_null().to_numpy()[refused] for box in boxes)
    error = 0.5 / np.sqrt(refused.sum())
    assert b.mean() == pytest.approx(second[at_risk].mean(), abs=4 * error)
    assert (a == b).mean() == pytest.approx((first == second)[at_risk].mean(), abs=4 * error)


@pytest.mark.parametrize("padded", [False, True])
def test_a_missed_wave_is_imputed_whether_or_not_it_has_a_row(padded):
    random = np.random.default_rng(4)
    person, wave = np.repeat(np.arange(500), 3), np.tile(np.arange(3), 500)
    owns = (random.random(500) < 0.4)[person] ^ (random.random(1500) < 0.05)
    missed = (wave == 2) & (person < 200)
    columns = {"id": person, "wave": wave, "sex": person % 2, "owns": ticks(owns & ~missed)}
    frame = pl.DataFrame(columns | {"pay": np.where(missed, np.nan, random.normal(size=1500))})
    options = {"id": "id", "wave": "wave", "add_absent_waves": True}
    _, completed, flags = impute(frame if padded else frame.filter(~missed), **options)
    completed = completed.with_columns(flag=flags["owns"]).sort("id", "wave")
    assert (completed["flag"] == "imputed").to_list() == missed.tolist()
    assert (completed["owns"].is_not_null().to_numpy() == owns)[missed].mean() > 0.75


def test_rules_see_a_blank_box_as_zero():
    frame = pl.DataFrame({"a": [1, None, None, 1, None], "b": [1, None, 1, None, None]})
    result, completed, _ = impute(frame, {"both": {"derived": "a + b"}, "none": {"derived": "a IS NULL"}})
    assert completed["both"].to_list() == [2, 0, 1, 1, 0]
    assert [change.item for change in result.changes if change.change == "tests a tick box for null"] == ["none"]


def test_a_pooled_share_counts_blanks_as_not_ticked():
    frame = pl.DataFrame({"car": [1, None, None, None] * 25, "pay": [None, *range(99)]})
    assert gerbil.impute(frame, imputations=2, iterations=2).pool("car ~ 1").estimate == pytest.approx([0.25])
