import numpy as np
import polars as pl
import pytest


@pytest.mark.parametrize("skip_code", [None, -8])
@pytest.mark.parametrize("surviving", [0, 0.5, 1])
def test_a_missing_gate_keeps_its_rate_however_often_its_follow_up_survives(impute, surviving, skip_code):
    rng, rows = np.random.default_rng(1), 8000
    x = rng.standard_normal(rows)
    gate, gone = x + 2 * rng.standard_normal(rows) > 1.8, rng.random(rows) < np.where(x > 0, 0.45, 0.15)
    blank = (gone & (rng.random(rows) >= surviving)) | (gate & (rng.random(rows) < 0.05))
    frame = pl.DataFrame(
        {"x": x, "gate": gate * 1, "y": rng.integers(1, 4, rows), "gone": gone, "blank": blank}
    ).select(
        "x",
        gate=pl.when(~pl.col("gone")).then("gate"),
        y=pl.when(~pl.col("blank")).then(pl.when(pl.col("gate") == 1).then("y").otherwise(skip_code)),
    )
    result = impute(
        frame, {"y": {"type": "ordinal", "asked_if": "gate = 1", "skipped": [-8]}}, imputations=3, iterations=20
    )
    found = np.mean([result.completed(k)["gate"].to_numpy()[gone].mean() for k in (1, 2, 3)])
    truth = gate[gone].mean()
    # The deleted cells' own noise, as much again from the fit, and a third of both from the imputations.
    assert found == pytest.approx(truth, abs=3.5 * np.sqrt(truth * (1 - truth) * (8 / 3) / gone.sum()))
