"""The mover-stayer step: its kernel against an enumeration, and whole runs against the complete panel."""

from itertools import product

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, ndtr, ndtri

import gerbil
from benchmarks.changes import CASES, FIGURES, WAVES, design, figures
from gerbil.data.series import repeated_waves, smoothed_counts
from gerbil.methods.latent.transitions.law import Law, Scale
from gerbil.methods.latent.transitions.redrawing import Equations, Gaps, Likelihood, redraw_gaps
from gerbil.table.profiling import tally

LEVELS = 3
EDGES = np.array([-1e15, -0.5, 0.4, 1e15])
CENTRES = ndtri((ndtr(EDGES[1:]) + ndtr(EDGES[:-1])) / 2)


@pytest.mark.parametrize(("answers", "direction"), [((0, -1, -1, 2), 0), ((1, 1, -1, -1), 0), ((0, -1, -1, 2), 1)])
def test_repeated_redraws_give_each_series_its_share_of_the_target(answers, direction):
    rng, n, free = np.random.default_rng(1), 20_000, np.array(answers) < 0
    logits, moves = 0.4 * rng.standard_normal((2, 4, 7)), 0.3 * rng.standard_normal((2, 4, 4))
    spreads, lags, from_others = np.array([[0.6] * 4, [1.4] * 4]), np.triu(rng.random((4, 4)), 1) / 2, rng.random(4)
    heaps, loadings, slopes = np.sqrt(np.diff(ndtr(EDGES))), rng.standard_normal((2, 4)) / 2, rng.random((4, 1)) / 2
    values = np.array([[0.5, -0.5, 0.2]])

    def target(codes):
        z = CENTRES[codes]
        density = np.exp(
            -((0.3 - loadings @ z) ** 2).sum() / 2 - (0.4 - z @ slopes[:, 0] - values[0, codes[2]]) ** 2 / 2
        )
        for t in range(1, 4):
            a, m, h = z[t - 1], z @ lags[:, t], from_others[t]
            x = [1, t > 1 and codes[t - 1] == codes[t - 2], t == 1, a, a * a / 2, 2 * heaps[codes[t - 1]]]
            stay, jump = expit(logits[:, t] @ [*x, 2 * np.sqrt(abs(m + h - a))])
            means = a + moves[:, t] @ [1, h, m - a, a]
            moved = [1 - jump, jump] @ np.diff(ndtr((EDGES - means[:, None]) / spreads[:, t, None]))
            landed = np.maximum(np.arange(LEVELS), codes[t - 1] * direction) == codes[t]
            density *= (1 - stay) * moved[landed].sum() + stay * (codes[t] == codes[t - 1])
        return density

    series = np.array(list(product(*(range(LEVELS) if code < 0 else [code] for code in answers))))
    expected = np.array([target(each) for each in series])
    codes = np.tile(np.where(free, 1, answers).astype(np.int16), (n, 1))
    z = CENTRES[codes]
    scale = Scale(*(np.tile(each, (4, 1)) for each in (EDGES, CENTRES, heaps)), np.arange(4) - 1, True, direction)
    gaps = Gaps(codes, np.tile(free, (n, 1)), 0 * codes, 0 * codes + 2, np.zeros((n, 4, 0), np.float32))
    own = Equations(z, z @ lags + from_others, np.tile(from_others, (n, 1)), lags, np.array([0.0, 1, 1, 1]))
    gradient, residuals = (0.3 - z @ loadings.T) @ loadings, 0.4 - z @ slopes - values[0, codes[:, [2]]]
    terms = np.array([0, 0, 0, 1, 1]), np.array([0]), values, np.ones((n, 1))
    others = Likelihood(gradient, loadings.T @ loadings, residuals, slopes, *terms)
    for _ in range(4):
        redraw_gaps(scale, Law(logits, moves, spreads), gaps, own, others, rng)

    found, expected = (codes[:, None] == series).all(2).mean(0), expected / expected.sum()
    np.testing.assert_array_less(np.abs(found - expected), 4 * np.sqrt(expected * (1 - expected) / n) + 1e-9)


def imputed(sample, **options):
    result = gerbil.impute(sample.holed, **sample.arguments, **{"imputations": 3, "iterations": 20} | options)
    return result, [result.completed(k + 1) for k in range(3)]


def told(result):
    return {change.change: change.reason for change in result.changes if "between waves" in change.change}


@pytest.mark.parametrize("name", CASES)
def test_imputed_series_change_as_the_complete_ones_do(name):
    sample = design(CASES[name], 1500, 3)
    result, tables = imputed(sample)
    (truth, variances), found = figures(sample.full).T, np.mean([figures(table)[:, 0] for table in tables], axis=0)
    # Half of the pairs are imputed, so the error against the complete panel is about as large as that panel's own.
    assert dict(zip(FIGURES, np.abs(found - truth) <= 4 * np.sqrt(variances), strict=True)) == dict.fromkeys(
        FIGURES, True
    )
    expected = {"neither": [], "jumps": ["may jump between waves"]}.get(name, ["may stay the same between waves"])
    assert list(told(result)) == expected
    assert any("depends on group" in reason for reason in told(result).values()) == (name == "stayers by group")


@pytest.mark.parametrize("variable", [{}, {"values": "any"}, {"max": "1e6 + x"}])
def test_a_stayer_keeps_the_very_value_where_codes_stand_for_many(monkeypatch, variable):
    monkeypatch.setattr(tally, "EXACT", 300)
    monkeypatch.setattr(tally, "BINS", 300)
    sample = design(CASES["stayers"], 1500, 4)
    sample.variables["wage"] |= variable
    assert figures(imputed(sample)[1][0])[0, 0] == pytest.approx(figures(sample.full)[0, 0], abs=0.04)


def test_stayers_keep_edits_with_other_items_and_with_their_own_past():
    sample = design(CASES["stayers"], 800, 5)
    full = sample.full.with_columns(income=pl.col("wage") + 400 * pl.col("x").exp())
    full = full.filter((pl.col("wage") - pl.col("wage").shift()).fill_null(0).le(900).all().over("person"))
    holed = sample.holed.join(full.select("person", "wave", "income"), on=["person", "wave"], maintain_order="left")
    holed = holed.with_columns(pl.when(pl.col("x") < 0.5).then("income"))
    edits = ["wage <= income", "wage <= previous(wage) + 900"]
    result = gerbil.impute(holed, **sample.arguments, edits=edits, imputations=1, iterations=20)
    wage, income = (result.completed(1)[name].to_numpy().reshape(-1, WAVES) for name in ("wage", "income"))
    assert (wage <= income).all()
    assert np.diff(wage).max() <= 900 + 1e-6
    assert (np.diff(wage) == 0).mean() > 0.7


def test_new_respondents_stay_too():
    result, new = imputed(design(CASES["stayers"], 1500, 6))[0], design(CASES["stayers"], 1000, 7)
    assert figures(result.apply(new.holed).completed(1))[0, 0] == pytest.approx(figures(new.full)[0, 0], abs=0.04)


@pytest.mark.parametrize(("method", "flagged"), [("gerbil", set()), ("chained", {"unchanged"})])
def test_the_predictive_checks_flag_a_method_that_loses_the_stayers(method, flagged):
    result = imputed(design(CASES["stayers and jumps"], 1500, 8), method=method, iterations=10)[0]
    checks = result.diagnostics.predictive.filter(pl.col("statistic").is_in(["unchanged", "jumps"]), item="wage")
    assert len(checks) == 2
    assert set(checks.filter("flagged")["statistic"]) - {"jumps"} == flagged


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 2), st.booleans()), min_size=1, max_size=7))
def test_a_cell_repeats_an_answer_of_its_own_run_if_there_is_one(cells):
    codes, answered = np.array(cells, np.int16).T[:, :, None]
    source = repeated_waves(codes, answered > 0)[:, 0]
    run = np.r_[0, np.cumsum(np.diff(codes[:, 0]) != 0)]
    assert (run[source] == run).all()
    assert (source[source] == source).all()
    for wave, (_, is_answer) in enumerate(cells):
        assert source[wave] == wave or not is_answer
        assert answered[source[wave], 0] == answered[run == run[wave]].any()


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([0, 0, 1, 1, 3, 40]), min_size=3, max_size=200).filter(any))
def test_smoothing_gives_every_value_a_width_and_keeps_heaps_and_the_total(counts):
    counts = np.array(counts, float)
    smoothed = smoothed_counts(counts, counts.clip(1))
    assert (smoothed > 0).all()
    assert (smoothed[counts == 40] == 40).all()
    assert smoothed.sum() == pytest.approx(counts.sum(), rel=0.01, abs=1)
