import datetime as dt

import numpy as np
import polars as pl
import pytest

from gerbil import InputError
from gerbil.constraints.joint_gates import first_admissible
from gerbil.constraints.restricting import closed, scan_joint_gates
from gerbil.data.cells import MISSING, RESTRICTED, SKIPPED
from gerbil.table.decoding import decode, settle

SMOKING = {"cigarettes": {"type": "continuous", "asked_if": "smoker = 'yes' AND age >= 16"}}


def table(columns, *rows):
    return pl.DataFrame(rows, schema=columns.split(), orient="row", infer_schema_length=None)


def allowed_values(ready, name, respondent):
    plan, cells = ready.model.plan, ready.chunks[0]
    (index,) = plan.indices[name]
    column, code = plan.columns[index], cells.codes[index, respondent]
    assert code <= RESTRICTED
    values = column.item.levels or column.support.tolist()
    return [value for value, allowed in zip(values, cells.admissible[RESTRICTED - code], strict=False) if allowed]


@pytest.fixture
def smokers():
    return table(
        "smoker age cigarettes",
        *[("yes", 30, 5), ("yes", 50, 20), ("no", 12, None), (None, None, 10), (None, 40, -8), (None, 12, None)],
        (None, 40, None),
    )


def test_answers_and_skip_codes_restrict_missing_gates_once_and_for_all(prepared, smokers):
    ready = prepared(smokers, SMOKING, skipped=(-8,))
    assert allowed_values(ready, "smoker", 3) == ["yes"]
    assert allowed_values(ready, "age", 3) == [30, 40, 50]
    assert allowed_values(ready, "smoker", 4) == ["no"]
    cells = ready.chunks[0]
    assert cells.codes[2, [2, 4, 5, 6]].tolist() == [SKIPPED, SKIPPED, SKIPPED, MISSING]
    assert scan_joint_gates(ready.model.plan, cells, 1, current=None) is cells


def test_settled_codes_and_closed_cells_follow_the_imputed_gate(prepared, smokers):
    model, _, (cells,), _ = prepared(smokers, SMOKING, skipped=(-8,))
    codes = first_admissible(cells, np.arange(7))
    for smoker, asked in ((0, False), (1, True)):
        codes[0, 6] = smoker
        assert (settle(model, cells, codes)[2, 6] == SKIPPED) != asked
        assert np.argwhere(closed(model.plan, cells, lambda who: codes[:, who])).tolist() == ([] if asked else [[2, 6]])


def test_a_deep_answer_opens_the_whole_chain_without_tangling(prepared):
    frame = table(
        "a b c d", (0, None, None, None), (1, 0, None, None), (1, 1, 0, None), (1, 1, 1, 3.5), (None, None, None, 1.5)
    )
    ready = prepared(frame, {"b": {"asked_if": "a = 1"}, "c": {"asked_if": "b = 1"}, "d": {"asked_if": "c = 1"}})
    assert [allowed_values(ready, name, 4) for name in "abc"] == [[1], [1], [1]]
    assert not len(ready.chunks[0].joint)
    assert set(ready.model.plan.items[3].gates) == {"a", "b", "c"}


@pytest.mark.parametrize(
    ("keys", "codes", "expected"),
    [({}, [], None), ({}, [-7, -8], -8), ({"otherwise": 0}, [-8], 0)],
    ids=["null", "the skip code in use", "otherwise"],
)
def test_what_an_unasked_question_holds(impute, keys, codes, expected):
    frame = table(
        "job hours", ("none", None), ("none", -8 if codes else None), ("paid", 40), ("paid", 20), ("paid", None)
    )
    result = impute(frame, {"hours": {"asked_if": "job <> 'none'"} | keys}, skipped=codes)
    assert result.completed(1)["hours"].to_list()[:4] == [expected, expected, 40, 20]
    assert result.flags(1)["hours"].to_list() == ["skipped", "skipped", "observed", "observed", "imputed"]


def test_an_otherwise_value_that_nobody_asked_gives_is_like_a_skip_code(prepared):
    rows = [("none", 0), ("paid", 40), ("paid", 20), (None, 0)]
    variables = {"hours": {"type": "continuous", "asked_if": "job = 'paid'", "otherwise": 0}}
    ready = prepared(table("job hours", *rows), variables)
    assert ready.model.plan.columns[1].support.tolist() == [20, 40]
    assert allowed_values(ready, "job", 3) == ["none"]
    assert prepared(table("job hours", *rows, ("paid", 0)), variables).chunks[0].joint.tolist() == [3]


def test_an_otherwise_value_that_is_also_an_answer_weighs_on_its_gate_by_bayes_rule(impute):
    """With uniform draws, a 0 comes from all who were not asked and a third of those who were."""
    size = 4000
    frame = table("gate item", (0, 0), (1, 0), (1, 1), (1, 2), *[(None, 0)] * size)
    variables = {"item": {"type": "ordinal", "asked_if": "gate = 1", "otherwise": 0}}
    done = impute(frame, variables, imputations=1, iterations=16).completed(1)
    assert done["item"].equals(frame["item"])
    assert done["gate"].mean() == pytest.approx(1 / 4, abs=4 * np.sqrt(3 / 16 / size))


def test_contradictions_are_kept_and_counted(impute, changes):
    frame = table("smoker age cigarettes", ("no", 30, 5), (None, 10, 6), ("yes", 30, -8), ("yes", 40, 7), ("no", 9, -8))
    result = impute(frame, SMOKING, skipped=[-8])
    assert result.completed(1)["cigarettes"].equals(frame["cigarettes"])
    assert changes(result, "cigarettes")["answers contradict the rule"].startswith("2 cells")
    assert changes(result, "cigarettes")["skips contradict the rule"].startswith("1 cell")


def test_a_gate_is_judged_on_its_real_value_not_on_its_bin(prepared):
    income = np.random.default_rng(1).uniform(999, 1001, 20_000)
    frame = pl.DataFrame({"income": income, "owner": [0, 1] + [None] * 19_998, "tax": [1.0, 2.0] + [None] * 19_998})
    variables = {"tax": {"type": "continuous", "asked_if": "income > 1000 AND owner = 1"}}
    model, (chunk,), (cells,), _ = prepared(frame, variables)
    codes = np.where(cells.codes < 0, np.int16(1), cells.codes)
    assert (decode(chunk, model, cells, codes, 1)[0]["tax"].is_not_null().to_numpy() == (income > 1000))[2:].all()
    assert ((settle(model, cells, codes)[2] >= 0) == (income > 1000))[2:].all()


def test_evidence_passes_through_a_derived_item(impute):
    rng = np.random.default_rng(2)
    kg, metres = rng.normal(80, 15, 300).round(), rng.normal(1.7, 0.1, 300).round(2)
    diet = np.where(kg / metres**2 > 33, rng.integers(0, 2, 300), -8)
    kg[:150], metres[100:200] = np.nan, np.nan
    variables = {"bmi": {"derived": "kg / (metres * metres)"}, "diet": {"asked_if": "bmi > 33"}}
    done = impute(pl.DataFrame({"kg": kg, "metres": metres, "diet": diet}), variables, skipped=[-8]).completed(2)
    assert np.allclose(done["bmi"], done["kg"] / done["metres"] ** 2)
    assert ((done["bmi"] > 33).to_numpy() == (diet >= 0)).all()


def test_a_derived_column_in_the_data_keeps_its_values_and_the_differences_are_counted(impute, changes):
    frame = table("a total b", (1, 3, 2), (2, 99, 2), (None, None, 5), (4, 9, 5))
    result = impute(frame, {"total": {"derived": "a + b"}, "ratio": {"derived": "a / (b - 2)"}})
    done = result.completed(1)
    assert done.columns == ["a", "total", "b", "ratio"]
    assert done["total"].to_list() == [3, 99, done["a"][2] + 5, 9]
    assert done["ratio"].is_null().to_list() == [True, True, False, False]
    assert result.flags(1)["total"].to_list() == ["observed", "observed", "derived", "observed"]
    assert changes(result, "total")["values may contradict the formula"].startswith("1 value")
    with pytest.raises(InputError, match="rules that read it"):
        impute(frame, {"total": {"derived": "a + b"}, "half": {"derived": "total / 2"}})
    with pytest.raises(InputError, match="holds String, but `derived` gives Int64"):
        impute(frame.with_columns(total=pl.lit("many")), {"total": {"derived": "a + b"}})


def test_free_text_that_is_carried_through_still_tells_about_its_gate(impute):
    frame = pl.DataFrame({"job": ["other", "clerk"] + [None] * 30, "which": ["x", None] + [f"t{k}" for k in range(30)]})
    result = impute(frame, {"which": {"asked_if": "job = 'other'", "otherwise": "-"}})
    assert result.types["which"] == "ignore"
    assert result.completed(1)["job"].to_list() == ["other", "clerk"] + ["other"] * 30
    assert result.completed(1)["which"][1] == "-"


def test_ordered_text_is_compared_by_its_levels(impute):
    frame = table("health walks", ("poor", None), ("fair", 1), ("good", 2), ("excellent", None))
    variables = {
        "health": {"type": "ordinal", "levels": ["poor", "fair", "good", "excellent"]},
        "walks": {"asked_if": "health >= 'fair'"},
    }
    assert impute(frame, variables).flags(1)["walks"].to_list() == ["skipped", "observed", "observed", "imputed"]


def test_only_a_column_that_is_compared_by_order_loses_its_text_functions(impute):
    frame = table(
        "job day pay", ("clerk", dt.date(2021, 1, 1), None), ("cook", dt.date(2019, 1, 1), 2), ("miner", None, None)
    )
    variables = {
        "job": {"levels": ["miner", "cook", "clerk"]},
        "pay": {"asked_if": "job LIKE 'c%' AND day > DATE '2018-01-31'"},
    }
    assert impute(frame, variables).completed(1)["pay"].to_list() == [2, 2, None]


def test_rules_read_odd_names_waves_and_carried_columns(impute):
    rows = [(k // 2, k % 2, k % 3 > 0, "a" if k < 6 else "b", k if k == 1 or k == 5 else None) for k in range(12)]
    frame = pl.DataFrame(rows, schema=["*", "the wave", "^a.*$", "site", "x"], orient="row")
    rule = """"the wave" = 1 AND "^a.*$" AND site = 'a' OR "*" = 5"""
    done = impute(frame, {"site": "ignore", "x": {"asked_if": rule}}, id="*", wave="the wave").completed(1)
    assert np.flatnonzero(done["x"].is_not_null()).tolist() == [1, 5, 10, 11]


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("smoker = 'Yes'", "'Yes', which is not one of its levels. Did you mean 'yes'"),
        ("age > 3 AND smoker IN ('yes', 'maybe')", "'maybe', which is not one of its levels"),
        ("smoker = yes", "'yes' in `asked_if`, which is not a column.*single quotes"),
        ("smokr = 'yes'", "Did you mean 'smoker'"),
        ("smoker = 1", "cannot be computed"),
        ("age + 1", "is not true or false"),
        ("age > avg(age)", "looks beyond one row"),
        ("age > lag(age) OVER (ORDER BY age)", "looks beyond one row"),
        ("age >", "is not a SQL expression"),
        ("__import__('os').getcwd()", "is not a SQL expression"),
        ("cigarettes > 0", "cycle: 'cigarettes' -> 'cigarettes'"),
    ],
)
def test_a_faulty_rule_is_refused(prepared, smokers, rule, message):
    with pytest.raises(InputError, match=message):
        prepared(smokers, {"cigarettes": {"asked_if": rule}})


def test_rules_may_nest_to_the_stated_depth_and_no_further(impute):
    frame = pl.DataFrame({f"q{k}": [1, 0, None] if k < 100 else [1, 0, 1] for k in range(102)})
    chain = {f"q{k}": {"asked_if": f"q{k - 1} = 1"} for k in range(1, 102)}
    with pytest.raises(InputError, match="'q101' is nested more than 100 deep"):
        impute(frame, chain)
    del chain["q101"]
    assert set(impute(frame, chain, imputations=1).completed(1).row(2)) == {1}
