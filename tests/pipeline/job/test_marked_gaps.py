import numpy as np
import polars as pl

from gerbil_pipeline.commands.apply import apply


def test_both_runners_find_the_same_markers_and_the_saved_model_keeps_them(small, assert_same, operator):
    gaps = small.frame["score"].is_null()
    small.frame = small.frame.with_columns(outcome=np.where(gaps, "no contact", "interviewed"))
    small.frame.write_parquet(small.data)
    run, expected = small.run(model={"method": "chained"}), small.in_memory(method="chained")
    assert_same(run, expected)
    assert run.model.plan.markers
    applied = apply(small.out, small.data, small.folder / "new", scheduler=operator.address)
    again = expected.apply(small.frame)
    assert_same(applied, again)
    flags = pl.concat([again.flags(k) for k in (1, 2, 3)])
    assert applied.record["imputed"] == round((flags.to_numpy() == "imputed").sum() / 3)
