import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal, norm

import gerbil
from gerbil.discovery import sample
from gerbil.discovery.edits import copula

ROWS = 1500


@pytest.fixture
def random():
    return np.random.default_rng(1)


def holed(random, share=0.15, **columns):
    frame = pl.DataFrame(columns)
    return pl.DataFrame([each.scatter(np.flatnonzero(random.random(len(each)) < share), None) for each in frame])


def edits(model):
    return set(model.survey.edits)


def suspected(model):
    return {rule.text: rule.broken for rule in model.discovered if rule.kind == "edit" and not rule.applied}


def panel(random, waves, **columns):
    people = len(next(iter(columns.values())))
    keys = pl.DataFrame({"id": np.arange(people).repeat(len(waves)), "year": np.tile(waves, people)})
    return keys.hstack(holed(random, **{name: values.ravel() for name, values in columns.items()}))


@pytest.mark.parametrize("correlation", [-0.95, -0.3, 0.6, 0.99])
def test_the_chance_of_two_events_is_the_bivariate_normals(correlation):
    exact = multivariate_normal(cov=[[1, correlation], [correlation, 1]]).cdf(norm.ppf([0.3, 0.8]))
    assert copula.both(0.3, 0.8, correlation) == pytest.approx(exact, abs=1e-5)


def test_the_latent_correlation_is_recovered_from_a_table():
    h, k = np.meshgrid([-8, -1, 0.2, 1.5, 8], [-8, -0.5, 1, 8], indexing="ij")
    below = multivariate_normal(cov=[[1, 0.8], [0.8, 1]]).cdf(np.stack([h, k], -1))
    shares = np.diff(np.diff(below, axis=0), axis=1)
    assert copula.polychoric(shares) == pytest.approx(0.8, abs=0.005)
    hidden = shares == shares.min()
    assert copula.extend_to_empty_cells(1e5 * shares * ~hidden, hidden)[hidden] < 3 * shares.min()


def test_levels_that_never_meet(learn, random):
    sex, job = random.choice(["f", "it's m"], ROWS), random.choice(["clerk", "farmer", "none", "retired"], ROWS)
    hours = np.where(np.isin(job, ["none", "retired"]), 0, random.integers(0, 50, ROWS) * (random.random(ROWS) < 0.8))
    pregnant = (sex == "f") & (random.random(ROWS) < 0.2)
    assert edits(learn(holed(random, sex=sex, pregnant=pregnant, job=job, hours=hours))) == {
        "NOT (sex = 'it''s m' AND pregnant = true)",
        "NOT (job IN ('none', 'retired') AND hours <> 0)",
    }


def test_what_a_skip_rule_implies_is_not_listed_but_its_zeros_count_in_a_sum(learn, random):
    works, (hours, pay, rent) = random.random(ROWS) < 0.6, random.integers(1, [[60], [9000], [900]], (3, ROWS))
    frame = holed(random, works=works, hours=hours * works, pay=pay * works, rent=rent, income=pay * works + rent)
    variables = {name: {"asked_if": "works", "otherwise": 0} for name in ("hours", "pay")}
    assert [text for text in edits(learn(frame, variables)) if "income" not in text or "pay" in text] == [
        "pay + rent = income"
    ]


def test_groups_of_an_amount(learn, random):
    age = random.integers(0, 90, ROWS)
    assert edits(learn(holed(random, age=age, group=np.digitize(age, [18, 65])))) == {
        '"group" <> 0 OR age <= 17',
        '"group" <> 1 OR (age >= 18 AND age <= 64)',
        '"group" <> 2 OR age >= 65',
    }


def test_a_chain_of_amounts_is_listed_without_what_it_implies(learn, random):
    age = random.integers(20, 80, ROWS)
    last = np.floor(15 + (age - 15) * random.beta(3, 1.2, ROWS))
    first = np.floor(15 + (last - 15) * random.beta(2, 1, ROWS))
    frame = holed(random, first_birth=first, last_birth=last, age=age, height=random.normal(170, 9, ROWS))
    assert edits(learn(frame)) == {"first_birth <= last_birth", "last_birth <= age"}
    assert edits(learn(frame, edits=["last_birth >= first_birth"])) == {
        "last_birth >= first_birth",
        "last_birth <= age",
    }
    assert not edits(learn(frame, learn_edits=False))


def test_an_undeclared_code_does_not_hide_an_order(learn, random):
    age = random.integers(20, 80, ROWS)
    onset = np.where(random.random(ROWS) < 0.03, 999, np.floor(age * random.beta(3, 1, ROWS)))
    assert edits(learn(holed(random, age=age, onset=onset))) == {"onset <= age OR onset = 999"}


def test_sums_and_scores(learn, random):
    pay, rent, tips = np.round(np.exp(random.normal([[9], [6], [1]], 1, (3, ROWS))), 2)
    tax = np.round(0.2 * pay + random.uniform(0, 50, ROWS), 2)
    answers = np.clip(np.round(random.normal(3, 0.8, ROWS) + random.normal(0, 0.8, (6, ROWS))), 1, 5)
    score = answers[:5].sum(0) + 6 - answers[5]
    amounts = {"pay": pay, "rent": rent, "tips": tips, "tax": tax, "net": pay + rent + tips - tax}
    frame = holed(random, 0.1, **amounts, **{f"q{k}": each for k, each in enumerate(answers)}, score=score)
    assert {text for text in edits(learn(frame)) if " = " in text} == {
        "tax + net = pay + rent + tips",
        "q0 + q1 + q2 + q3 + q4 = q5 + score - 6",
    }


@pytest.mark.parametrize(("kept", "relation"), [(7, "= 1"), (4, "<= 1")])
def test_a_set_of_dummies_is_one_edit(learn, random, kept, relation):
    level = random.integers(0, 7, ROWS)
    columns = {f"is_{k}": (level == k) * 1 for k in range(kept)}
    frame = holed(random, 0.05, **columns, rare=(random.random(ROWS) < 0.002) * 1, other=random.integers(0, 2, ROWS))
    assert edits(learn(frame)) == {f"{' + '.join(columns)} {relation}"}


def test_courses_over_the_waves(learn, random):
    shape, years = (400, 5), np.array([2000, 2001, 2003, 2004, 2008])
    frame = panel(
        random,
        years,
        age=random.integers(18, 70, (400, 1)) + years - 2000,
        visit=random.integers(0, 30, (400, 1)) + 2 * np.arange(5),
        births=random.poisson(0.7, (400, 1)) + (random.random(shape) < 0.15).cumsum(1),
        debt=np.round(random.normal(900, 99, (400, 1)) - random.exponential(40, shape).cumsum(1)),
        status=np.where((random.random(shape) < 0.12).cumsum(1) > 0, "retired", "working"),
        rising=np.round(random.normal(0, 9, (400, 1)) + 30 * np.arange(5) + random.normal(0, 2, shape), 1),
        wandering=random.normal(0, 1, shape).cumsum(1),
    )
    assert edits(learn(frame, id="id", wave="year")) == {
        "age = previous(age) + (year - previous(year))",
        "visit = previous(visit) + 2",
        "births >= previous(births)",
        "debt <= previous(debt)",
        "NOT (previous(status) = 'retired' AND status = 'working')",
    }


def test_a_count_of_interviews_does_not_step_across_missed_waves(learn, random):
    came = random.random((400, 6)) < 0.75
    frame = panel(random, np.arange(6), interviews=came.cumsum(1)).filter(came.ravel())
    assert not [text for text in edits(learn(frame, id="id", wave="year")) if " = " in text]


def test_a_few_errors_leave_a_relation_suspected(learn, random):
    age, sex, (a, b) = random.integers(20, 80, ROWS), random.integers(0, 2, ROWS), random.integers(0, 900, (2, ROWS))
    columns = {"age": age, "onset": np.floor(age * random.beta(3, 1, ROWS)), "a": a, "b": b, "total": a + b}
    frame = holed(random, **columns, sex=sex, pregnant=sex * (random.random(ROWS) < 0.6))
    wrong = {"age": 30, "onset": 35.0, "a": 5, "b": 7, "total": 120_000, "sex": 0, "pregnant": 1}
    model = learn(pl.concat([frame, pl.DataFrame([wrong, wrong])]))
    assert suspected(model) == {"onset <= age": 2, "a + b = total": 2, "NOT (sex = 0 AND pregnant = 1)": 2}


def test_one_row_outside_the_sample_refutes_a_relation(learn, random, monkeypatch):
    monkeypatch.setattr(sample, "FEWEST", 600)
    monkeypatch.setattr(sample, "MOST", 600)
    age = random.integers(20, 80, ROWS)
    frame = holed(random, age=age, onset=np.floor(age * random.beta(3, 1, ROWS)))
    for row in range(3):
        broken = frame.with_columns(frame["age"].clone().scatter(row, 21), frame["onset"].clone().scatter(row, 22))
        assert suspected(learn(broken)) == {"onset <= age": 1}


def test_rare_corners_and_ranges_that_differ_are_no_rules(learn, random):
    """The items share a trait, which correlates them at 0.8. Many corners of their tables are empty."""
    latents = np.sqrt(0.8) * random.standard_normal(ROWS) + np.sqrt(0.2) * random.standard_normal((12, ROWS))
    columns = {f"yes{k}": (latents[k] > cut) * 1 for k, cut in enumerate([-1, -0.3, 0, 0.5, 1.3, 1.7])}
    columns |= {f"scale{k}": np.digitize(latents[k], [-1.3, -0.5, 0.5, 1.3]) for k in (6, 7, 8)}
    columns |= {"low": 50 + 10 * latents[9], "high": 75 + 10 * latents[10], "far": 500 + latents[11]}
    frame = holed(random, **columns)
    assert frame.filter(yes0=0, yes4=1).is_empty()
    assert frame.filter(pl.col("low") > pl.col("high")).is_empty()
    assert not learn(frame).discovered


def test_repeated_rows_are_not_evidence(learn, random):
    first, second = (np.arange(60)[:, None] // 10 == k for k in (0, 1))
    frame = panel(random, np.arange(25), a=first.repeat(25, 1), b=second.repeat(25, 1))
    assert edits(learn(frame.drop("id", "year")))
    assert not edits(learn(frame, id="id", wave="year"))


@pytest.mark.parametrize("declared", [{}, {"cluster": "class_id"}])
def test_the_pupils_of_one_teacher_are_one_piece_of_evidence(learn, random, declared):
    teacher = np.arange(ROWS) // 25
    frame = holed(random, a=teacher // 10 == 0, b=teacher // 10 == 1)
    assert edits(learn(frame))
    assert not edits(learn(frame.with_columns(class_id=teacher), **declared))


def test_a_learnt_edit_gives_way_to_a_declared_one_and_to_a_row_with_gaps(learn, random):
    age = random.integers(20, 80, ROWS)
    last = np.floor(15 + (age - 15) * random.beta(3, 1.2, ROWS))
    frame = holed(random, age=age, last=last, first=np.floor(15 + (last - 15) * random.beta(2, 1, ROWS)))
    chain = {"first <= last", "last <= age"}
    assert edits(learn(frame)) == chain
    assert "last <= age" in suspected(learn(frame, {"last": {"min": 30}}))
    refuting = pl.DataFrame({"age": [25], "last": [None], "first": [40.0]}, schema=frame.schema)
    assert chain & set(suspected(learn(pl.concat([frame, refuting]))))


def test_imputations_keep_learnt_edits_also_for_new_respondents(random):
    age = random.integers(20, 80, ROWS)
    frame = holed(random, 0.3, age=age, onset=np.floor(age * random.beta(3, 1, ROWS)))
    result = gerbil.impute(frame, imputations=1, iterations=3, method="hotdeck")
    for each in (result, result.apply(frame.reverse())):
        assert each.completed(1).filter(pl.col("onset") > pl.col("age")).is_empty()
    assert result.diagnostics.audit["rule", "source", "most"].rows() == [("onset <= age", "learnt", 0)]
    assert ['`- "onset <= age"`' in change.reason for change in result.changes if change.change == "edit learnt"] == [
        True
    ]


def test_the_audit_counts_what_a_plain_filter_counts(random):
    age = random.integers(20, 80, ROWS)
    frame = holed(random, 0.3, age=age, onset=np.floor(age * random.beta(3, 1, ROWS)))
    frame = pl.concat([frame, pl.DataFrame({"age": [30], "onset": [31.0]})])
    result = gerbil.impute(frame, imputations=2, iterations=3, method="hotdeck")
    counts = [result.completed(k).filter(pl.col("onset") > pl.col("age")).height for k in (1, 2)]
    assert min(counts) > 1
    assert result.diagnostics.audit.rows() == [
        ("onset", "edit", "onset <= age", "suspected", 1, np.mean(counts), max(counts))
    ]


@given(st.integers(0, 2**32), st.sampled_from([3, 40, 400]), st.sampled_from([pl.Int16, pl.Float32, pl.Float64]))
def test_a_learnt_edit_is_sql_that_no_observed_row_makes_false(learn, seed, rows, dtype):
    random = np.random.default_rng(seed)
    a, b = random.integers(-random.integers(2), random.choice([2, 5, 300], (2, 1)), (2, rows))
    related = {"^a.*$": a, 'b "b"': b, "select": a + b, "*": np.maximum(a, b), "1st": (a > b) * 1, "twice": 2 * a}
    chosen = {name: related[name] for name in random.permutation(list(related))[:4].tolist()}
    share = random.uniform(0, 0.4)
    frame = pl.DataFrame(
        {
            name: pl.Series(values).cast(dtype).scatter(np.flatnonzero(random.random(rows) < share), None)
            for name, values in chosen.items()
        }
    )
    for text in edits(learn(frame)):
        assert frame.select(pl.sql_expr(text).all().alias("holds")).item()
