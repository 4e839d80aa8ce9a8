"""What the imputations preserve. Tolerances are four standard errors, plus a stated allowance for the model."""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

from gerbil.simulation.designs.sample import punch

KINDS = {kind: kind for kind in ("continuous", "semicontinuous", "binary", "ordinal", "categorical")}


def five_types(rows, seed):
    """Each item follows `x`, and is missing more often where `x` is high."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(rows)
    latent = 0.7 * x + 0.7 * rng.standard_normal((5, rows))
    full = pl.DataFrame(
        {
            "x": x,
            "continuous": np.round(50 + 10 * latent[0]).astype(np.int32),
            "semicontinuous": np.maximum(latent[1], 0),
            "binary": latent[2] > 0,
            "ordinal": np.digitize(latent[3], [-1, 0, 1]) * 10,
            "categorical": np.where(latent[4] > 0.3, "b", rng.choice(["a", "c"], rows)),
        }
    )
    return full, punch(full, {kind: rng.random(rows) < expit(x - 0.7) for kind in KINDS})


def assert_restored(full, holed, completed):
    assert completed.schema == holed.schema
    for kind in KINDS:
        gone, answers = holed[kind].is_null(), holed[kind].drop_nulls()
        assert completed[kind].filter(~gone).equals(answers)
        assert not completed[kind].has_nulls()
        measure = pl.col(kind) == "b" if kind == "categorical" else pl.col(kind)
        x, true, drawn = (t.filter(gone).select(m).to_numpy()[:, 0].astype(float) for t, m in
                          ((full, "x"), (full, measure), (completed, measure)))  # fmt: skip
        error = np.sqrt(2 / gone.sum() + 2 / len(answers))  # a model is both estimated and drawn
        # Ignoring x would leave these means 0.5 standard deviations too low, and these correlations at 0.
        assert drawn.mean() == pytest.approx(true.mean(), abs=4 * error * true.std()), kind
        assert np.corrcoef(x, drawn)[0, 1] == pytest.approx(np.corrcoef(x, true)[0, 1], abs=4 * error), kind
    for kind in ("ordinal", "categorical"):
        assert set(completed[kind]) == set(full[kind])
    assert (completed["semicontinuous"] == 0).mean() == pytest.approx(0.5, abs=4 / np.sqrt(len(full)))


def test_all_five_types_are_restored_in_the_sample_and_in_new_respondents(impute):
    full, holed = five_types(3000, seed=1)
    result = impute(holed, KINDS)
    assert_restored(full, holed, result.completed(1))
    for kind in ("continuous", "semicontinuous"):
        assert result.completed(1)[kind].is_between(holed[kind].min(), holed[kind].max()).all()
    full, holed = five_types(3000, seed=2)
    assert_restored(full, holed, result.apply(holed).completed(1))


def test_a_chunk_without_answers_learns_from_all_the_others(impute, chunks_of):
    """The first chunk has the answers for low x, the second for high x, and the third none."""
    chunks_of(700)
    full = five_types(2100, seed=1)[0]
    full = pl.concat([full[:1400].sort("x"), full[1400:]])
    holed = punch(full, dict.fromkeys(KINDS, np.arange(2100) >= 1400))
    assert_restored(full, holed, impute(holed, KINDS).completed(1))


def test_items_that_are_missing_together_keep_their_association(impute):
    rng = np.random.default_rng(1)
    a, b, c = 2 * rng.standard_normal(1500) + rng.standard_normal((3, 1500))
    full = pl.DataFrame({"a": a, "b": b, "c": c > 0, "noise": rng.random(1500)})
    completed = impute(punch(full, dict.fromkeys("abc", np.arange(1500) < 500))).completed(1)
    true, drawn = (np.corrcoef(table[:500].cast(float).to_numpy().T)[:3, :3] for table in (full, completed))
    assert drawn == pytest.approx(true, abs=4 * (1 - 0.7**2) * np.sqrt(2 / 500))


@pytest.mark.parametrize("kind", ["continuous", "binary"])
def test_imputations_vary_as_much_as_the_answers_leave_open(impute, form, kind):
    """With r answers and k gaps, the posterior variance of the gaps' mean is s^2 (1 / r + 1 / k)."""
    answers, gaps, imputations = 100, 300, 30
    x, y = np.random.default_rng(1).standard_normal((2, answers + gaps))
    y = y if kind == "continuous" else (y > 0).astype(int)
    holed = punch(pl.DataFrame({"x": x, "y": y}), {"y": np.arange(len(y)) >= answers})
    result = impute(holed, {"y": kind}, imputations=imputations, iterations=6)
    means = [result.completed(k + 1)["y"][answers:].mean() for k in range(imputations)]
    ratio = np.var(means, ddof=1) / (y[:answers].var() * (1 / answers + 1 / gaps))
    # The 0.1% points of chi-square on 29 degrees of freedom. Fixed parameters would give 0.25.
    assert (0.38 < ratio < 2.01) == form["bootstrap"]


@pytest.mark.parametrize("rule", [{"exclude": ["a"]}, {"predictors": ["b"]}], ids=str)
@pytest.mark.parametrize("kind", ["continuous", "binary"])
def test_predictor_rules_are_obeyed(impute, rule, kind):
    a, b, noise = np.random.default_rng(1).standard_normal((3, 2000))
    y = a + b + noise / 2
    full = pl.DataFrame({"a": a > 0, "b": b, "y": y if kind == "continuous" else y > 0})
    holed = punch(full, {"y": np.arange(2000) < 800})
    drawn = impute(holed, {"y": {"type": kind, **rule}}).completed(1)[:800].cast(float)
    assert drawn.select(pl.corr("y", "a")).item() == pytest.approx(0, abs=4 / np.sqrt(800))
    assert drawn.select(pl.corr("y", "b")).item() > 0.3


def test_the_seed_decides_and_more_imputations_leave_the_first_alone(impute):
    holed = five_types(100, seed=1)[1]
    one, two, other = (
        impute(holed, KINDS, iterations=2, **options) for options in ({}, {"imputations": 2}, {"seed": 2})
    )
    assert one.completed(1).equals(two.completed(1))
    assert not one.completed(1).equals(two.completed(2))
    assert not one.completed(1).equals(other.completed(1))
