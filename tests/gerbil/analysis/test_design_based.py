"""Design-based estimates against R's survey and mitools, as black boxes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gerbil
from gerbil.analysis.descriptive import find_quantiles
from gerbil.analysis.rows import Sample
from gerbil.analysis.source import keep_in_memory
from gerbil.api import source

pytestmark = pytest.mark.filterwarnings("ignore:The (chains|imputations)")
M = 3
# Our arguments, and the same in R for a design `d`. There, `y` and `x` are numbers, `b` is 0 or 1, and `kind` is text.
ANALYSES = {
    "mean": (("y", {}), "svymean(~y, d)"),
    "total": (("y", {"total": True}), "svytotal(~y, d)"),
    "shares": (("kind", {}), "svymean(~kind, d)"),
    "counts": (("kind", {"total": True}), "svytotal(~kind, d)"),
    "quantiles": (("y", {"quantile": [0.4, 0.5]}), "svyquantile(~y, d, c(0.4, 0.5))"),
    "means by": (("y", {"by": "kind"}), "each(d, function(s) svymean(~y, s))"),
    "totals by": (("y", {"by": "kind", "total": True}), "each(d, function(s) svytotal(~y, s))"),
    "medians by": (("y", {"by": "kind", "quantile": 0.5}), "each(d, function(s) svyquantile(~y, s, 0.5))"),
    "linear": (("y ~ x + kind", {}), "svyglm(y ~ x + kind, d)"),
    "linear by": (("y ~ x", {"by": "kind"}), "each(d, function(s) svyglm(y ~ x, s))"),
    "logistic": (("b ~ y", {"family": "logistic"}), "svyglm(b ~ y, d, family = quasibinomial, control = exact)"),
}
PRELUDE = """
suppressMessages(library(survey))
exact <- glm.control(epsilon = 1e-14, maxit = 50)
one <- function(fit, d) list(q = coef(fit), u = c(SE(fit))^2,
    df = rep(if (inherits(fit, 'svyglm')) df.residual(fit) else degf(d), length(coef(fit))))
each <- function(d, f) do.call(Map, c(c, lapply(sort(unique(d$variables$kind)), function(level) {
    s <- d[d$variables$kind == level, ]; one(f(s), s) })))
pooled <- function(designs, f) {
    fits <- lapply(designs, function(d) { fit <- f(d); if (identical(class(fit), 'list')) fit else one(fit, d) })
    both <- mitools::MIcombine(lapply(fits, `[[`, 'q'), lapply(fits, function(fit) diag(fit$u, length(fit$u))))
    unname(rbind(coef(both), sqrt(diag(vcov(both))), pmin(both$df, 1e12), fits[[1]]$df))
}
"""
SINGLE_UNIT_RULES = ["adjust", "certainty", "average"]
# What we declare; how R makes the weights, and how it reads them; and the analyses.
REPLICATIONS = {
    "fay": ({"rho": 0.3}, "pairs, 'Fay', fay.rho = 0.3", "'Fay', rho = 0.3", list(ANALYSES)),
    "brr": ({"mse": True}, "pairs, 'BRR'", "'BRR', mse = TRUE", ["mean", "linear"]),
    "jackknife": ({}, "clusters, 'JK1'", "'JK1', scale = 14 / 15", ["total", "logistic", "means by"]),
    "bootstrap": ({}, "clusters, 'bootstrap', replicates = 30", "'bootstrap'", ["mean", "linear"]),
    "jackknife in strata": (
        {"scale": [0.4, 0.6] * 14},
        "pairs, 'JKn'",
        "'JKn', scale = 1, rscales = rep(c(0.4, 0.6), 14)",
        ["mean"],
    ),
}


class Case(NamedTuple):
    result: gerbil.Result
    in_r: str  # makes the design of a table `t`
    analyses: list[str]
    single_unit: str | None = None


def imputed(frame, **design):
    """With a fifth of y deleted."""
    hidden = pl.Series(np.random.default_rng(1).random(len(frame)) < 0.2)
    frame = frame.with_columns(pl.when(~hidden).then("y"))
    return gerbil.impute(frame, {"y": "continuous"}, imputations=M, iterations=3, **design)


def ask_r(r, folder, cases):
    """R is slow to start, so it answers for all the cases at once."""
    answers = []
    for at, (name, case) in enumerate(cases.items()):
        for k in range(1, M + 1):
            case.result.completed(k).write_csv(folder / f"{at}-{k}.csv")
        calls = ", ".join(f"pooled(designs, function(d) {ANALYSES[each][1]})" for each in case.analyses)
        answers.append(f"""'{name}' = {{
            options(survey.lonely.psu = '{case.single_unit or "fail"}')
            designs <- lapply(Sys.glob('{folder}/{at}-*.csv'), function(file) {{ t <- read.csv(file); {case.in_r} }})
            list({calls}) }}""")
    return r(f"{PRELUDE}list({', '.join(answers)})")


def compare(case, expected):
    for name, theirs in zip(case.analyses, expected, strict=True):
        formula, options = ANALYSES[name][0]
        ours = case.result.pool(formula, design=True, single_unit=case.single_unit, **options)
        design_df = np.broadcast_to(ours.df_complete, len(ours.names))
        found = [ours.estimate, ours.std_error, replace(ours, df_complete=np.inf).df, design_df]
        assert np.array(found) == pytest.approx(np.array(theirs, float), rel=1e-6), name


@pytest.fixture(scope="module")
def cases(r):
    """The samples of California's schools that come with survey."""
    made = ", ".join(f"as.svrepdesign({made})" for _, made, _, _ in REPLICATIONS.values())
    stratified, clustered, weights = r(f"""suppressMessages(library(survey)); data(api); set.seed(1)
        cut <- function(t) with(t, list(y = api00, x = meals, pw = pw, b = as.integer(awards == 'Yes'),
            kind = c('few', 'many', 'some')[1 + snum %% 3], h = stype, unit = dnum))
        t <- transform(apiclus1, pair = seq_along(pw) %% 14, half = seq_along(pw) %/% 14 %% 2)
        pairs <- svydesign(~half, strata = ~pair, weights = ~pw, data = t, nest = TRUE)
        clusters <- svydesign(~dnum, weights = ~pw, data = t)
        list(cut(apistrat), cut(apiclus1), lapply(list({made}), function(d) unclass(weights(d, 'analysis'))))""")
    frame, row = pl.DataFrame(stratified), pl.int_range(pl.len())
    design = "svydesign(~1, strata = ~h, weights = ~pw, data = t)"
    cases = {"strata": Case(imputed(frame, weight="pw", strata="h"), design, list(ANALYSES))}
    frame = frame.with_columns(h=row % 11, unit=pl.when(row % 11 > 1).then(row // 11 % 3).otherwise(0))
    result = imputed(frame, weight="pw", strata="h", cluster="unit")
    design = "svydesign(~unit, strata = ~h, weights = ~pw, data = t, nest = TRUE)"
    cases |= {rule: Case(result, design, ["mean", "total", "linear", "means by"], rule) for rule in SINGLE_UNIT_RULES}
    for (name, (declared, _, read, analyses)), own in zip(REPLICATIONS.items(), weights, strict=True):
        frame = pl.DataFrame(clustered).hstack(pl.DataFrame(np.array(own), orient="row"))
        declared = {"columns": "column_*", "method": name.split()[0]} | declared
        design = f"svrepdesign(data = t, repweights = 'column_', weights = ~pw, type = {read})"
        cases[name] = Case(imputed(frame, weight="pw", replicate_weights=declared), design, analyses)
    return cases


@pytest.fixture(scope="module")
def in_r(r, cases, tmp_path_factory):
    return ask_r(r, tmp_path_factory.mktemp("copies"), cases)


@pytest.mark.parametrize("name", ["strata", *SINGLE_UNIT_RULES, *REPLICATIONS])
def test_estimates_errors_and_degrees_of_freedom_agree_with_r(cases, in_r, name, monkeypatch):
    if name in ("adjust", "jackknife"):  # clusters and groups then span batches
        monkeypatch.setattr(source, "BATCH", 100)
        monkeypatch.setattr(source.InMemory, "memory", 1)
    compare(cases[name], in_r[name])


def test_nhanes(r, reference_data, tmp_path):
    people = pl.from_pandas(pyreadstat.read_xport(reference_data / "nhanes" / "DEMO_J.XPT")[0])
    columns = {"y": "INDFMPIR", "x": "RIDAGEYR", "b": pl.col("RIAGENDR") - 1, "kind": pl.format("race {}", "RIDRETH1")}
    frame = people.filter(pl.col("WTMEC2YR") > 0).select("SDMVSTRA", "SDMVPSU", "WTMEC2YR", **columns)
    case = Case(
        imputed(frame, weight="WTMEC2YR", strata="SDMVSTRA", cluster="SDMVPSU"),
        "svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, data = t, nest = TRUE)",
        ["mean", "total", "quantiles", "means by", "linear", "logistic"],
    )
    compare(case, ask_r(r, tmp_path, {"nhanes": case})["nhanes"])


@pytest.mark.parametrize(
    ("name", "options", "note"),
    [
        ("adjust", {"design": True}, "2 strata have a single unit"),
        ("adjust", {"weight": "pw"}, "ignore the survey's clusters and strata"),
        ("jackknife", {"design": True, "by": "unit"}, "Some replicates give no estimate"),
        ("jackknife", {"cluster": "unit", "by": "unit"}, "not to be trusted"),
        ("strata", {"design": True, "quantile": 0.004}, "runs past the least or greatest"),
    ],
)
def test_doubtful_errors_get_a_note(cases, name, options, note):
    assert note in repr(cases[name].result.pool("y", **options))


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y ~ x", {"total": True}, "takes one item"),
        ("y", {"total": True, "quantile": 0.5}, "not both"),
        ("y", {"quantile": 50}, "give 0.5"),
        ("kind", {"quantile": 0.5}, "no quantiles"),
        ("y", {"by": "knid"}, "Did you mean 'kind'"),
        ("y", {"by": "I(y + x / 1000)"}, "in some imputations only"),
        ("y ~ b", {"by": "b"}, "Where b=.: b cannot be estimated"),
        ("y", {"design": True, "strata": "h"}, "has replicate weights"),
        ("y", {"single_unit": "average"}, "about strata"),
    ],
)
def test_what_cannot_be_estimated_is_explained(cases, formula, options, cause):
    with pytest.raises(gerbil.InputError, match=cause):
        cases["fay"].result.pool(formula, **options)


def test_groups_may_be_crossed_and_computed(cases):
    result = cases["strata"].result
    pooled = result.pool("x", by=["I(x > 50)", "h"], total=True, weight="pw")
    sums = (
        result.completed(1).group_by(pl.col("x") > 50, "h").agg(sum=(pl.col("x") * pl.col("pw")).sum()).sort("x", "h")
    )
    assert pooled.estimate == pytest.approx(sums["sum"].to_list())
    assert pooled.names[1] == "I(x > 50)=False, h=H: total"


@given(st.lists(st.floats(-1e300, 1e300), min_size=1, max_size=30), st.floats(0.01, 0.99), st.sampled_from([1, 9]))
def test_quantiles_invert_the_weighted_distribution_function(values, share, groups):
    rng = np.random.default_rng(len(values))
    y, weight = np.tile(values, groups), rng.uniform(0.1, 3, groups * len(values))
    frame = pl.DataFrame({"y": y, "weight": weight, "group": np.arange(groups).repeat(len(values))})
    sample = Sample(1, keep_in_memory, [keep_in_memory(part) for part in frame.iter_slices(40)])
    expected = [np.quantile(values, share, weights=own, method="inverted_cdf") for own in np.split(weight, groups)]
    assert find_quantiles(sample, np.full((groups, 1), share))[:, 0].tolist() == expected
