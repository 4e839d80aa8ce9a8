import numpy as np
import polars as pl
import pytest

import gerbil
from gerbil_pipeline.budget import Budget


@pytest.mark.filterwarnings("ignore:.*converge")
def test_scattered_households_give_the_same_bits_out_of_core_and_after_a_restart(small, assert_same, monkeypatch):
    rng, rows = np.random.default_rng(0), 66_000
    home = rng.permutation(rows) // 3
    wealth = rng.normal(size=rows)[home]
    frame = pl.DataFrame(
        {
            "town": [f"t{number}" for number in home % 50],
            "home": home,
            "smoker": np.where(wealth + rng.normal(size=rows) > 0, "yes", "no"),
            "daily": np.where(rng.random(rows) < 0.3, np.nan, np.round(wealth + rng.normal(size=rows), 1)),
            "score": np.where(rng.random(rows) < 0.5, np.nan, np.round(wealth, 2)),
        }
    )
    frame.write_parquet(small.data)
    variables, model = {"daily": "continuous", "score": {"per": "home"}}, {"imputations": 1, "iterations": 3, "seed": 5}
    blocks = {
        "input": {"id": None, "wave": None, "cluster": ["town", "home"]},
        "variables": variables,
        "model": model,
        "compute": {"checkpoint_seconds": 0},
    }

    def stop(event):
        if event.step == "sample" and event.done == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Budget, "capacity", lambda *_: 0)
    with pytest.raises(KeyboardInterrupt):
        small.run(stop, **blocks)
    run = small.run(**blocks)
    assert "from its checkpoint" in small.notes
    assert_same(run, gerbil.impute(frame, {"smoker": "binary", **variables}, cluster=["town", "home"], **model))
    batches = list(run.batches(1))
    assert len(batches) == 2
    assert pl.concat(batches).group_by("home").agg(pl.col("score").n_unique())["score"].max() == 1
