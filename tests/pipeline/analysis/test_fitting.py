"""`gerbil pool` on a real run, against R as a black box."""

import copy
import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import gerbil_pipeline
from gerbil import InputError
from gerbil_pipeline.commands.analysis import pool_formula

PEOPLE, M = 150, 4
# Ours, then R's formula and family.
MODELS = [
    (("pay", "linear"), "pay ~ 1", "gaussian"),
    (("pay ~ age * C(job)", "linear"), "pay ~ age * factor(job)", "gaussian"),
    (("smoker ~ pay + C(job, ref=2)", "logistic"), "smoker == 'yes' ~ pay + relevel(factor(job), '2')", "binomial"),
    (("packs ~ pay + offset(log(age))", "poisson"), "packs ~ pay + offset(log(age))", "poisson"),
]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, rng, n = tmp_path_factory.mktemp("panel"), np.random.default_rng(1), 2 * PEOPLE
    person = np.arange(n) // 2
    smoker = rng.random(n) < 0.5
    data = pl.DataFrame(
        {
            "person": person,
            "year": 2020 + np.arange(n) % 2,
            "town": person % 30,
            "wt": np.where(person < 3, 0, rng.uniform(0.5, 3, PEOPLE)[person]),
            "age": rng.integers(20, 60, PEOPLE)[person],
            "job": np.where(rng.random(n) < 0.15, -1, rng.integers(1, 4, n)),
            "pay": np.where(rng.random(n) < 0.2, -1, 10 + rng.normal(size=PEOPLE)[person] + rng.normal(size=n)),
            "smoker": np.where(smoker, "yes", "no"),
            "packs": np.where(smoker, rng.poisson(4, n), -8),
            "pipes": np.where(smoker, 1 + rng.poisson(2, n), 0),
            "note": np.where(person < 5, -1, np.where(person < 15, -8, person)),
        }
    )
    hidden = pl.Series(rng.random(n) < 0.15)
    data = data.with_columns(pl.when(~hidden).then(pl.col("smoker", "packs", "pipes")))
    data.sample(fraction=1, shuffle=True, seed=1).write_parquet(folder / "panel.parquet")
    follow_up = {"type": "continuous", "asked_if": "smoker = 'yes'"}
    config = {
        "input": {"path": "panel.parquet", "id": "person", "wave": "year", "weight": "wt"}
        | {"missing": [-1], "skipped": [-8]},
        "variables": {"job": "categorical", "town": "ignore", "note": "ignore"}
        | {"packs": follow_up, "pipes": follow_up | {"otherwise": 0}, "daily": {"derived": "packs / 7"}},
        "model": {"method": "hotdeck", "imputations": M, "iterations": 2},
        "output": {"path": "out"},
    }
    (folder / "panel.yaml").write_text(json.dumps(config))
    return gerbil_pipeline.run(folder / "panel.yaml", workers=1)


@pytest.fixture(scope="module")
def copies(run):
    return [pl.concat(run.batches(k)) for k in range(1, M + 1)]


@pytest.fixture(scope="module")
def in_r(r, copies, tmp_path_factory):
    folder = tmp_path_factory.mktemp("copies")
    for k, frame in enumerate(copies):
        frame.with_columns(pl.col("packs").replace(-8, None)).write_csv(folder / f"{k}.csv")
    models = ", ".join(f"list({formula}, {family})" for _, formula, family in MODELS)
    return r(f"""
        copies <- lapply(list.files('{folder}', full.names = TRUE), read.csv)
        exact <- glm.control(epsilon = 1e-15, maxit = 30)
        by_mice <- function(fits, ...) with(mice::pool(fits, ...)$pooled, rbind(estimate, sqrt(t), df))
        lapply(list({models}), function(model) {{
          by_survey <- function(ids, weights) {{
            fits <- lapply(copies, function(d) do.call(survey::svyglm, list(
              model[[1]], survey::svydesign(ids, weights = weights, data = d), family = model[[2]](), control = exact)))
            combined <- mitools::MIcombine(fits)
            rbind(coef(combined), sqrt(diag(vcov(combined))), combined$df, by_mice(fits, df.residual(fits[[1]]))[3, ])
          }}
          plain <- lapply(copies, function(d) glm(model[[1]], model[[2]], d, control = exact))
          list(mice = by_mice(plain), person = by_survey(~person, ~I(age * 0 + 1)), town = by_survey(~town, ~wt),
               none = by_survey(~1, ~wt))
        }})""")


def table(analysis, *keys):
    return np.array([[row[key] for row in json.loads(analysis.to_json())["coefficients"]] for key in keys])


@pytest.mark.parametrize("at", range(len(MODELS)))
def test_model_based_fits_agree_with_mice(run, in_r, at):
    found = table(pool_formula(run, *MODELS[at][0], cluster="none"), "estimate", "std_error", "df")
    assert found == pytest.approx(np.array(in_r[at]["mice"]), rel=1e-6)


@pytest.mark.parametrize("at", range(len(MODELS)))
@pytest.mark.parametrize(("weight", "cluster"), [(None, None), ("wt", "town"), ("wt", "none")])
def test_weighted_and_clustered_fits_agree_with_survey_and_mitools(run, in_r, at, weight, cluster):
    found = table(pool_formula(run, *MODELS[at][0], weight, cluster), "estimate", "std_error", "df_large_sample", "df")
    assert found == pytest.approx(np.array(in_r[at][cluster or "person"]), rel=1e-6)


def test_a_small_budget_gives_the_same_answer(run):
    tight = copy.copy(run)
    tight.memory = 1
    roomy, spilled = (table(pool_formula(each, "pay ~ C(job)"), "estimate", "std_error", "df") for each in (run, tight))
    assert spilled == pytest.approx(roomy, rel=1e-9)


def test_skipped_rows_are_left_out_and_counted(run, copies):
    analysis = pool_formula(run, "packs")
    skips = [(frame["smoker"] == "no").sum() for frame in copies]
    assert analysis.pooled.estimate == pytest.approx(
        [np.mean([c.filter(smoker="yes")["packs"].mean() for c in copies])]
    )
    assert analysis.left_out["skipped"] == analysis.skipped_by_item["packs"] == skips
    assert pool_formula(run, "daily").left_out["skipped"] == skips
    assert f"Left out: {min(skips)} to {max(skips)} rows in which an item was skipped" in analysis.to_text()


def test_codes_in_an_ignored_column_stay_out_too(run):
    analysis = pool_formula(run, "note")
    assert analysis.pooled.estimate == pytest.approx([np.arange(15, PEOPLE).mean()])
    assert (analysis.left_out["missing"], analysis.left_out["skipped"]) == ([10] * M, [20] * M)


def test_otherwise_enters_as_an_answer(run, copies):
    analysis = pool_formula(run, "pipes")
    assert analysis.pooled.estimate == pytest.approx([np.mean([frame["pipes"].mean() for frame in copies])])
    assert "enters as 0" in analysis.to_text()


def test_the_summary_names_terms_tests_and_pitfalls(run):
    assert list(pool_formula(run, "pay ~ C(job) + age").joint_tests) == ["C(job)"]
    text = pool_formula(run, "smoker ~ job", "binomial").to_text()
    for phrase in ("150 clusters of person", "1 where smoker is yes", "job is categorical", "--weight wt"):
        assert phrase in text


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("job ~ age", "logistic"), "needs 0 and 1"),
        (("C(job) ~ age", "logistic"), "3 levels"),
        (("pay ~ log(pipes)",), "infinite or undefined"),
        (("packs ~ smoker",), "one level"),
        (("pay ~ age + I(2 * age)",), r"I\(2 \* age\) cannot be estimated"),
        (("pay ~ C(job, ref=7)",), "no level 7"),
        (("pay ~ C(person):C(age)",), "GB"),
        (("pay", "poison"), "Did you mean 'poisson'"),
        (("pay", None, "smoker"), "not numbers"),
        (("pay", None, None, "twon"), "Did you mean 'town'"),
        (("packs", None, None, "smoker"), "one cluster"),
    ],
)
def test_what_cannot_be_fitted_is_explained(run, arguments, cause):
    small = copy.copy(run)
    small.memory = 10**9
    with pytest.raises(InputError, match=cause):
        pool_formula(small, *arguments)


def test_a_script_gets_lazy_frames_and_the_command_s_estimates(run, copies):
    opened = gerbil_pipeline.open_run(Path(run.path).parents[1])
    query = opened.scan(2).filter(pl.col("year") == 2021).select("pay", "age")
    assert query.collect().equals(copies[1].filter(year=2021).select("pay", "age"))
    assert opened.scan(2).head(7).collect(engine="streaming").equals(copies[1].head(7))
    assert opened.scan(0).select(pl.len()).collect().item() == 2 * PEOPLE
    called = opened.pool("pay", design=True, by="year", quantile=0.5)
    assert repr(called) == pool_formula(run, "pay", design=True, by=["year"], quantile=[0.5]).to_text()
    by_function = opened.pool(lambda table: (table["pay"].mean(), 1))
    assert by_function.estimate == pytest.approx(opened.pool("pay").estimate[0])
