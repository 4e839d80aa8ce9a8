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


def test_an_unseen_level_or_a_missing_column_is_named(small, applied):
    with pytest.raises(InputError, match=r"'smoker'.*'sometimes'"):
        applied(small.frame.with_columns(pl.col("smoker").replace("no", "sometimes")))
    with pytest.raises(InputError, match="'score'"):
        applied(small.frame.drop("score"))


def test_the_fitted_run_is_not_replaced(small):
    with pytest.raises(InputError, match="output of their own"):
        apply(small.out, small.data, small.out)
