import numpy as np
import polars as pl
import pytest
from scipy.special import expit

import gerbil
from gerbil.discovery import sample, sql
from gerbil.table.model import model_from_json, model_to_json

ROWS = 1500


@pytest.fixture
def random():
    return np.random.default_rng(1)


def item(random, asked, lost=0.1, levels=4):
    return np.where(asked & (random.random(ROWS) >= lost), random.integers(1, levels + 1, ROWS), np.nan)


def rules(model):
    return {rule.item: rule.text for rule in model.discovered if rule.kind != "edit"}


def same_rows(text, frame, truth):
    return (frame.select(pl.sql_expr(text).fill_null(False)).to_series().to_numpy() == truth).all()


@pytest.fixture(scope="module")
def people():
    random = np.random.default_rng(2)
    sex, age = random.choice(["f", "m"], ROWS), random.integers(0, 80, ROWS)
    columns = {"sex": sex, "age": age, "pregnant": item(random, (sex == "f") & (age >= 20) & (age <= 44), levels=2)}
    return pl.DataFrame(columns | {"mood": item(random, True)}, nan_to_null=True)


def test_by_default_the_blanks_are_filled_with_a_warning_and_the_audit_counts_them(people):
    with pytest.warns(RuntimeWarning, match="pregnant: May have been skipped.*asked_if"):
        result = gerbil.impute(people, imputations=2, iterations=3, method="hotdeck")
    unasked = people.filter(~((pl.col("sex") == "f") & pl.col("age").is_between(20, 44))).height
    assert not result.completed(1)["pregnant"].has_nulls()
    assert "warning" in result.diagnostics.findings.filter(item="pregnant")["check"]
    assert result.diagnostics.audit["item", "source", "observed", "completed"].rows() == [
        ("pregnant", "suspected", 0, unasked)
    ]


def test_a_learnt_rule_acts_as_the_same_rule_declared_also_on_new_respondents(people):
    options = {"imputations": 1, "iterations": 3, "method": "hotdeck"}
    learnt = gerbil.impute(people, learn_skips=True, **options)
    [(text, source, broken)] = learnt.diagnostics.audit["rule", "source", "most"].rows()
    declared = gerbil.impute(people, {"pregnant": {"asked_if": text}}, **options)
    assert (source, broken) == ("learnt", 0)
    assert learnt.completed(1).equals(declared.completed(1))
    assert not [change for change in (*learnt.changes, *declared.changes) if change.kind == "warning"]
    assert learnt.apply(people.filter(sex="m")).completed(1)["pregnant"].is_null().all()


def test_rules_are_stored_with_the_model(learn, people):
    model = learn(people, learn_skips=True)
    stored = model_from_json(model_to_json(model))
    assert rules(stored) == {"pregnant": "age >= 20 AND age <= 44 AND sex = 'f'"}
    assert (stored.discovered, stored.survey) == (model.discovered, model.survey)


def test_a_declared_rule_wins(learn, people):
    model = learn(people, {"pregnant": {"asked_if": "age >= 0"}}, learn_skips=True)
    assert not rules(model)
    assert model.survey.variable("pregnant").asked_if == "age >= 0"


@pytest.mark.parametrize("lost", [0, 0.25])
def test_several_routes_are_found(learn, random, lost):
    age, ill, (a, b, c) = random.integers(0, 80, ROWS), random.random(ROWS) < 0.15, random.random((3, ROWS)) < 0.25
    at_risk = np.where(ill, np.nan, random.random(ROWS) < 0.2)
    asked = {
        "pills": ill | (at_risk == 1),
        "any": a | b | c,
        "adult": (age >= 18) & (a | b),
        "ends": abs(age - 40) > 24,
    }
    gates = {"age": age, "ill": ill, "at_risk": at_risk, "a": a, "b": b, "c": c}
    frame = pl.DataFrame(gates | {name: item(random, rows, lost) for name, rows in asked.items()}, nan_to_null=True)
    found = rules(learn(frame))
    assert [name for name, rows in asked.items() if not same_rows(found[name], frame, rows)] == []


def test_a_gate_with_gaps_of_its_own_is_preferred_to_a_complete_proxy(learn, random):
    age = random.integers(18, 90, ROWS)
    retired = (age > 55) & (random.random(ROWS) < 0.6)
    columns = {"age": age, "retired": np.where(random.random(ROWS) < 0.3, np.nan, retired)}
    [rule] = [each for each in learn(columns | {"pension": item(random, retired)}).discovered if each.kind == "skip"]
    assert rule.text.startswith("retired = 1")
    assert rule.broken == 0


def test_a_few_answers_against_a_rule_are_counted(learn, people):
    men = np.flatnonzero(people["sex"] == "m")[:2]
    model = learn(people.with_columns(people["pregnant"].clone().scatter(men, 1)), learn_skips=True)
    assert [(rule.item, rule.broken, rule.applied) for rule in model.discovered] == [("pregnant", 2, True)]


def test_blanks_among_skip_codes_are_found(learn, random):
    sex = random.integers(1, 3, ROWS)
    pregnant = np.where(random.random(ROWS) < 0.1, np.nan, np.where(sex == 1, -8, random.integers(0, 2, ROWS)))
    [rule] = learn({"sex": sex, "pregnant": pregnant}, skipped=[-8]).discovered
    assert (rule.text, rule.support) == ("sex = 2", np.isnan(pregnant[sex == 1]).sum())


def test_a_range_asked_after_dont_know_is_not_imputed_for_everybody(learn, random):
    age = np.where(random.random(ROWS) < 0.04, 999, random.integers(9, 18, ROWS))
    columns = {"age": age, "range": item(random, age == 999)}
    assert [each.item for each in learn(columns, missing=[999]).changes if each.kind == "warning"] == ["range"]
    assert learn(columns, missing=[999], learn_skips=True).types["range"] == "ignore"


@pytest.mark.parametrize(("gate", "items"), [("outcome", 1), ("v1", 8)])
def test_a_missed_interview_is_no_skip_but_the_skips_within_interviews_are(learn, random, gate, items):
    held, sex = random.random(ROWS) < 0.75, random.integers(1, 3, ROWS)
    columns = {gate: held, "sex": sex, "births": item(random, held & (sex == 2))}
    model = learn(columns | {f"q{k}": item(random, held) for k in range(items)})
    assert rules(model) == {"births": "sex = 2"}
    assert gate in [change.item for change in model.changes if "missed interviews" in change.change]


def test_a_first_question_that_routes_past_all_others_is_a_gate(learn, random):
    drinks = item(random, True, levels=5)
    model = learn({"drinks": drinks} | {f"q{k}": item(random, drinks > 1) for k in range(8)})
    assert set(rules(model).values()) == {"drinks <> 1"}


def test_steep_nonresponse_is_no_skip(learn, random):
    x, z = random.standard_normal((2, ROWS))
    columns = {f"q{slope}": item(random, random.random(ROWS) < expit(slope * x + z), 0) for slope in range(1, 7)}
    assert not rules(learn({"x": x, "z": z} | columns))


def test_a_respondents_repeated_rows_are_not_evidence(learn, random):
    """The three people of one group never answer. Over 30 waves, that would seem beyond chance."""
    person, wave = np.divmod(np.arange(ROWS), 30)
    columns = {"person": person, "group": person < 3, "q": item(random, person >= 3, 0.3)}
    assert rules(learn(columns, {"person": "ignore"}))
    assert not rules(learn(columns | {"wave": wave}, id="person", wave="wave"))


def test_rules_from_a_sample_are_counted_on_all_rows(learn, people, monkeypatch):
    whole = learn(people).discovered
    monkeypatch.setattr(sample, "FEWEST", 900)
    monkeypatch.setattr(sample, "MOST", 900)
    assert learn(people).discovered == whole


@pytest.mark.parametrize(
    ("inside", "outside", "text"),
    [
        (20, 19, "x >= 20"),
        (1, 0, "x > 0"),
        (1012.5, 987, "x >= 1000"),
        (1003, 1000, "x > 1000"),
        (0.48, 0.53, "x <= 0.5"),
    ],
)
def test_a_threshold_is_the_roundest_number_between_two_answers(inside, outside, text):
    assert sql.beyond("x", inside, outside) == text


def test_tick_boxes_share_one_rule_and_are_gates_themselves(learn, random):
    at_risk = random.integers(1, 3, ROWS)
    ticks = (random.random((3, ROWS)) < [[0.7], [0.4], [0.02]]) & (at_risk == 1)
    boxes = {f"why{letter}": np.where(ticked, 10, np.nan) for letter, ticked in zip("ABC", ticks, strict=True)}
    variables = {name: {"type": "checkbox", "question": "why"} for name in boxes}
    columns = {"at_risk": at_risk, **boxes, "how_long": item(random, ticks[1])}
    model = learn(columns, variables, learn_skips=True)
    assert rules(model) == dict.fromkeys(boxes, "at_risk = 1") | {"how_long": "whyB = 10"}
    assert not any(rule.broken for rule in model.discovered)
    assert [change.item for change in learn(columns, variables).changes if change.kind == "warning"] == ["how_long"]


@pytest.mark.parametrize(
    ("blank", "found"), [([3, 17, 30, 41, 58, 59], {}), ([58, 59], {"y"}), ([3, *range(30, 60)], {"y"})]
)
def test_a_few_schools_that_did_not_respond_are_no_skip(learn, random, blank, found):
    school = np.arange(ROWS) // 25
    columns = {"school": school, "size": 100 + 7 * school, "y": item(random, ~np.isin(school, blank))}
    assert set(rules(learn(pl.DataFrame(columns, nan_to_null=True), cluster=("school",)))) == set(found)
