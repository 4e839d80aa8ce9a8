import polars as pl

import gerbil
from benchmarks.changes import CASES, design, figures


def test_stayers_in_households_keep_their_values_and_the_bits_of_a_run_in_memory(small, assert_same, monkeypatch):
    sample = design(CASES["stayers by group"], 1200, 1)
    frame = sample.holed.with_columns(home=pl.col("person") // 2)
    monkeypatch.setattr(
        small, "mapping", lambda base=small.mapping, **blocks: base(**blocks) | {"variables": sample.variables}
    )
    frame.write_parquet(small.data)
    keys, model = {"id": "person", "wave": "wave", "cluster": "home"}, {"imputations": 1, "iterations": 12, "seed": 2}
    run = small.run(input=keys, model=model)
    result = gerbil.impute(frame, sample.variables, **keys, **model)
    assert_same(run, result)
    assert abs(figures(result.completed(1))[0, 0] - figures(sample.full)[0, 0]) < 0.04
