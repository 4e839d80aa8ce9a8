"""Workers that read side by side make the chunks that one process makes of the table in memory."""

import fsspec
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from gerbil import InputError
from gerbil.discovery import census
from gerbil.table import chunking
from gerbil_pipeline.budget import Budget
from gerbil_pipeline.reading import parquet, runner
from gerbil_pipeline.reading.parts import batches, divide
from gerbil_pipeline.steps.read import chunk_frame, table_of


@pytest.fixture(autouse=True)
def short_spans(monkeypatch):
    monkeypatch.setattr(runner, "FEWEST_CELLS", 1)


def read(study, **keys):
    with study.job(input=keys) as job:
        job.run_step("read")
        workspace = job.workspace
        return table_of(workspace), [chunk_frame(workspace.products, chunk) for chunk in workspace.chunks]


@pytest.mark.parametrize(
    "keys", [{}, {"cluster": "home"}, {"id": None, "wave": None}, {"id": None, "wave": None, "cluster": "home"}]
)
def test_the_row_groups_of_one_file(large, keys):
    frame = large.frame.with_columns(home=pl.col("person") % 50_000)
    frame.write_parquet(large.data, row_group_size=30_000)
    table, chunks = read(large, **keys)
    assert len(chunks) > 2
    for found, expected in zip(chunks, chunking.split(frame, table.survey), strict=True):
        assert_frame_equal(found, expected)


def test_files_whose_types_and_spellings_differ(small):
    frame = small.frame.with_columns(pl.col("daily").cast(pl.Int64))
    frame = pl.concat([frame[:200].with_columns(pl.col("score").round()), frame[200:]])
    frame[:200].cast({"score": pl.Int64}).write_csv(small.folder / "part-1.csv")
    frame[200:400].rename({"score": "SCORE"}).write_csv(small.folder / "part-2.csv")
    frame[400:].write_parquet(small.folder / "part-10.parquet", row_group_size=50)
    _, [chunk] = read(small, path="part-*")
    assert_frame_equal(chunk, frame.with_columns(pl.int_range(pl.len()).alias(chunking.ROW)))


def test_a_wide_table_numbers_its_respondents_across_spans(small):
    pl.DataFrame({"x_w1": range(100), "x_w2": range(100, 200)}).write_parquet(small.data, row_group_size=30)
    _, [chunk] = read(small, id=None, wave=None, wave_pattern="{name}_w{wave}")
    assert chunk.select("respondent", "x").rows() == [(k + 1, k + later) for k in range(100) for later in (0, 100)]


def test_named_waves_take_their_order_from_where_one_span_meets_the_next(small):
    waves = ["pilot", "main", "after"]
    frame = pl.DataFrame({"person": [*range(40)] * 3, "year": np.repeat(waves, 40), "score": range(120)})
    frame.write_parquet(small.data, row_group_size=40)
    assert list(read(small)[0].survey.variable("year").levels) == waves


def test_a_file_that_needs_all_the_memory_is_read_alone(small, monkeypatch):
    monkeypatch.setattr(Budget, "room", lambda _, slots, sharing: 10**8 if sharing == 1 else 10**6)
    for k, length in enumerate((1, 2_000_000)):
        (small.folder / f"part-{k}.csv").write_text(f"person,year,text\n{k},1,{'a' * length}\n")
    assert read(small, path="part-*")[1][0]["text"].str.len_bytes().to_list() == [1, 2_000_000]


def test_the_first_faulty_file_is_the_one_that_is_named(small):
    for k, text in enumerate(("person,year\n1,1\n", "", "")):
        (small.folder / f"part-{k}.csv").write_text(text)
    with pytest.raises(InputError, match=r"part-1\.csv is empty"):
        read(small, path="part-*")


@pytest.mark.parametrize("rows", [70, 999])
def test_a_census_is_the_same_however_the_rows_are_cut(rows, monkeypatch):
    rng = np.random.default_rng(0)
    numbers = {"few": rng.integers(0, 200, 3000), "many": rng.integers(0, 2000, 3000), "late": [None] * 2999 + [1.0]}
    frame = pl.DataFrame(numbers).with_columns(word=pl.col("few").cast(pl.String))
    summed = {}
    for part in frame.iter_slices(rows):
        census.add_census(summed, census.take_census([part]))
    assert summed == census.take_census([frame])
    assert list(summed["few"].counts) == sorted(set(numbers["few"]))

    monkeypatch.setattr(census, "FIRST_BYTES", 1000 * (8 + 4))
    texts = pl.DataFrame({"text": numbers["many"] + 1000}).cast(pl.String)
    expected = dict(texts.head(1000)["text"].value_counts().iter_rows())
    assert census.first_texts(part["text"] for part in texts.iter_slices(rows)) == expected


@pytest.mark.parametrize("request_bytes", [100, 10**6])
def test_remote_row_groups_keep_the_types_that_polars_gave_them(tmp_path, monkeypatch, request_bytes):
    monkeypatch.setattr(parquet, "REQUEST", request_bytes)
    words = pl.Series(["b", "a", None] * 100)
    frame = pl.DataFrame({"*": words.cast(pl.Enum(["b", "a"])), "c": words.cast(pl.Categorical), "n": range(300)})
    with fsspec.open(url := f"memory://{tmp_path.name}/a.parquet", "wb") as file:
        frame.write_parquet(file, row_group_size=50)
    spans = list(divide([parquet.Part.whole(url)], cells=300))
    assert [span.start for span in spans] == [0, 100, 200]
    assert_frame_equal(pl.concat(batches(spans[1].parts)), frame[100:200])
    assert pl.concat(batches(spans[2].parts, ["n"]))["n"].to_list() == list(range(200, 300))
