"""Random questionnaires, judged by a plain Python reading of their rules."""

import itertools
import random

import numpy as np
import polars as pl
import pytest

SKIP = -8
LEVELS = (0, 1, 2)


def random_rule(rng, names, depth=2):
    """SQL, and the same as a function of a row."""
    if depth and rng.random() < 0.5:
        (left, first), (right, second) = random_rule(rng, names, depth - 1), random_rule(rng, names, depth - 1)
        word, join = rng.choice([("AND", all), ("OR", any)])
        return f"({left} {word} {right})", lambda row: join([first(row), second(row)])
    a, b, k = rng.choice(names), rng.choice(names), rng.choice(LEVELS)
    return rng.choice(
        [
            (f"{a} = {k}", lambda row: row[a] == k),
            (f"{a} <> {k}", lambda row: row[a] not in (k, None)),
            (f"{a} IN (0, 2)", lambda row: row[a] in (0, 2)),
            (f"{a} + {b} >= 2", lambda row: None not in (row[a], row[b]) and row[a] + row[b] >= 2),
            (f"COALESCE({a}, 0) < 2", lambda row: (row[a] or 0) < 2),
        ]
    )


class Questionnaire:
    def __init__(self, rng, items, panel=False):
        self.rng, self.names = rng, [f"q{k}" for k in range(items)]
        self.variables = {name: {"type": "ordinal", "levels": LEVELS} for name in self.names}
        self.rules, readable = {}, self.names[:2]
        if rng.random() < 0.5:
            self.variables["total"] = {"derived": "q0 + q1"}
            readable = [*readable, "total"]
        for name in self.names[2:]:
            self.variables[name]["asked_if"], self.rules[name] = random_rule(rng, readable)
            if rng.random() < 0.3:
                self.variables[name]["otherwise"] = rng.choice([0, 7])
            readable = [*readable, name]
        if panel:
            self.variables["q0"]["constant"], self.variables["q1"]["absorbing"] = True, 1

    def route(self, answers):
        """What the rules see of a full set of answers, and which questions were asked."""
        row, asked = {"total": answers["q0"] + answers["q1"]}, {}
        for name in self.names:
            asked[name] = name not in self.rules or self.rules[name](row)
            row[name] = answers[name] if asked[name] else self.variables[name].get("otherwise")
        return row, asked

    def is_lively(self):
        """Whether every question is put to some and spared others, so that all its answers can be learnt."""
        routes = [
            self.route(dict(zip(self.names, values, strict=True)))[1]
            for values in itertools.product(LEVELS, repeat=len(self.names))
        ]
        return all(0.3 < np.mean([asked[name] for asked in routes]) < 0.9 for name in self.rules)

    def interview(self, **fixed):
        row, asked = self.route({name: self.rng.choice(LEVELS) for name in self.names} | fixed)
        return {name: None if self.rng.random() < 0.4 else row[name] if asked[name] else SKIP for name in self.names}

    def frame(self, rows):
        return pl.DataFrame(rows, schema=dict.fromkeys(rows[0], pl.Int64))

    def check(self, given, completed, flags):
        for before, after, flagged in zip(*(each.to_dicts() for each in (given, completed, flags)), strict=True):
            asked = self.route(after)[1]
            for name in self.names:
                if asked[name]:
                    assert after[name] in LEVELS
                    assert before[name] in (None, after[name])
                    assert flagged[name] == ("imputed" if before[name] is None else "observed")
                else:
                    assert before[name] in (None, SKIP, self.variables[name].get("otherwise"))
                    assert (after[name], flagged[name]) == (self.variables[name].get("otherwise", SKIP), "skipped")


def questionnaire(seed, items, panel=False):
    rng = random.Random(seed)
    return next(filter(Questionnaire.is_lively, (Questionnaire(rng, items, panel) for _ in itertools.count())))


@pytest.mark.parametrize("seed", range(12, 22))  # with 20, a plain descent stops short of a valid start
def test_no_cell_breaks_a_rule(impute, seed):
    survey = questionnaire(seed, items=5)
    frame = survey.frame([survey.interview() for _ in range(400)])
    result = impute(frame, survey.variables, skipped=[SKIP], imputations=1)
    assert not [change for change in result.changes if "contradict" in change.change]
    survey.check(frame, result.completed(1), result.flags(1))


@pytest.mark.parametrize("seed", range(8))
def test_no_cell_of_a_panel_breaks_a_rule_or_reverts(impute, seed):
    rng = random.Random(seed)
    survey, rows = questionnaire(seed, items=4, panel=True), []
    for person in range(150):
        trait, state = rng.choice(LEVELS), 0
        for wave in range(3):
            state = 1 if state == 1 else rng.choice(LEVELS)
            if rng.random() < 0.85:
                rows.append({"id": person, "wave": wave} | survey.interview(q0=trait, q1=state))
    rng.shuffle(rows)
    frame = survey.frame(rows)
    result = impute(frame, survey.variables, id="id", wave="wave", skipped=[SKIP], imputations=1)
    completed = result.completed(1)
    survey.check(frame, completed, result.flags(1))
    people = (
        completed.sort("wave").group_by("id").agg(pl.col("q0").n_unique(), (pl.col("q1") == 1).cast(int).diff().min())
    )
    assert people["q0"].max() == 1
    assert people["q1"].min() == 0


@pytest.mark.parametrize("seed", range(6))
def test_admissible_codes_leave_open_every_completion_that_the_rules_allow(impute, seed):
    survey = questionnaire(seed, items=4)
    patterns = [survey.interview() | {"q1": survey.rng.choice([None, None, 1])} for _ in range(6)]
    patterns = [pattern | {"q0": 1} if survey.rng.random() < 0.3 else pattern for pattern in patterns]
    copies, background = 400, [survey.interview() for _ in range(600)]
    frame = survey.frame([pattern for pattern in patterns for _ in range(copies)] + background)
    result = impute(frame, survey.variables, skipped=[SKIP], imputations=1, iterations=8)
    for k, pattern in enumerate(patterns):
        possible = set()
        for values in itertools.product(LEVELS, repeat=4):
            row, asked = survey.route(dict(zip(survey.names, values, strict=True)))
            if all(pattern[name] in (None, row[name], None if asked[name] else SKIP) for name in survey.names):
                possible.add(values[:2])
        if possible:
            assert set(result.completed(1).slice(k * copies, copies).select("q0", "q1").rows()) == possible


def test_jointly_constrained_gates_are_sampled_without_bias(impute):
    """Uniform draws, given that `a = 1 AND b = 1` is false, make each of the other three pairs equally likely."""
    size = 6000
    frame = pl.DataFrame(
        {"a": [0, 1, 1] + [None] * size, "b": [0, 1, 1] + [None] * size, "c": [SKIP, 1, 2] + [SKIP] * size}
    )
    result = impute(frame, {"c": {"asked_if": "a = 1 AND b = 1"}}, skipped=[SKIP], imputations=1, iterations=12)
    drawn = result.completed(1).tail(size)
    shares = np.bincount(2 * drawn["a"] + drawn["b"], minlength=4) / size
    assert shares[3] == 0
    assert np.abs(shares[:3] - 1 / 3).max() < 4 * np.sqrt(2 / 9 / size)
