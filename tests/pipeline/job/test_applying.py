import polars as pl
import pytest

from gerbil import InputError
from gerbil_pipeline.commands.apply import apply


@pytest.fixture
def applied(small):
    small.run()

    def to(frame):
        frame.write_parquet(small.folder / "new.parquet")
        return apply(small.out, small.folder / "new.parquet", small.folder / "new", scheduler=small.scheduler)

    return to


def test_the_saved_model_gives_what_the_one_in_memory_gives(small, applied, assert_same):
    new = small.frame.head(200).with_columns(pl.col("person") + 1000)
    run = applied(new)
    assert_same(run, small.in_memory().apply(new))
    gaps = {item["name"]: item["missing"] for item in run.record["items"]}
    assert gaps["score"] == new["score"].null_count()
    assert run.report is None


def test_so_it_does_with_gaps_in_a_column_that_was_complete(small, assert_same):
    small.frame = small.frame.with_columns(age=20 + pl.col("person") % 50)
    small.frame.write_parquet(small.data)
    small.run()
    new = small.frame.head(200).with_columns(pl.when(pl.col("person") % 4 > 0).then("age"))
    new.write_parquet(small.folder / "new.parquet")
    run = apply(small.out, small.folder / "new.parquet", small.folder / "new", scheduler=small.scheduler)
    assert_same(run, small.in_memory().apply(new))
    assert run.scan(1).select("age").null_count().collect().item() == 0
    assert [change["item"] for change in run.record["changes"] if "second model" in change["change"]] == ["age"]


def test_an_unseen_level_or_a_missing_column_is_named(small, applied):
    with pytest.raises(InputError, match=r"'smoker'.*'sometimes'"):
        applied(small.frame.with_columns(pl.col("smoker").replace("no", "sometimes")))
    with pytest.raises(InputError, match="'score'"):
        applied(small.frame.drop("score"))


def test_the_fitted_run_is_not_replaced(small):
    with pytest.raises(InputError, match="output of their own"):
        apply(small.out, small.data, small.out)
