import numpy as np
import polars as pl
import pytest

import gerbil


def table(rows):
    x, noise, other = np.random.default_rng(0).normal(size=(3, rows))
    frame = pl.DataFrame({"x": x, "y": x * np.sqrt(3) + noise, "coin": np.where(other > 0.5, "heads", "tails")})
    return gerbil.ampute(frame, share=0.3, patterns=["y", "coin"], weights=[{"x": 1}] * 2)


@pytest.mark.parametrize(("rows", "refitted"), [(4000, True), (40_000, False)])
def test_a_right_model_is_calibrated(rows, refitted):
    found = gerbil.impute(table(rows), holdout=0.25, iterations=20, imputations=2).diagnostics.holdout
    y, coin = found.rows(named=True)
    for item in (y, coin):
        assert item["coverage"] == pytest.approx(0.8, abs=4 * np.sqrt(0.16 / item["hidden"]))
        assert abs(item["bias"]) < 4 * item["bias_se"]
        assert (item["refitted"], item["flagged"]) == (refitted, False)
    # The predictor halves the spread of y, and says nothing of the coin.
    assert [y["skill"], coin["skill"]] == pytest.approx([0.5, 0], abs=4 / np.sqrt(y["hidden"]))


def test_draws_that_are_too_narrow_or_too_wide_are_flagged():
    random = np.random.default_rng(1)
    x = random.normal(size=4000)
    frame = pl.DataFrame({"x": x, "y": np.where(random.random(4000) < 0.9, x + random.normal(size=4000) / 100, -x)})
    found = gerbil.impute(gerbil.ampute(frame, share=0.1, patterns=["y"]), holdout=0.3, iterations=20).diagnostics
    assert found.holdout["coverage"][0] > 0.9
    assert "hold-out" in found.findings["check"]


def test_the_check_changes_no_imputation():
    plain, checked = (gerbil.impute(table(500), holdout=share, iterations=8, imputations=2) for share in (0, 0.2))
    assert plain.diagnostics.holdout.is_empty()
    assert checked.diagnostics.holdout.height == 2
    assert all(plain.completed(k).equals(checked.completed(k)) for k in (1, 2))
