import functools
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler

import fsspec
import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from polars.testing import assert_frame_equal

from gerbil import InputError

ROWS = 60
PLAIN = pl.DataFrame({"id": range(ROWS), "*": np.arange(ROWS) * 0.5, "^a.*$": ["a", "b", None] * 20})


def wide(pattern):
    columns = {
        ("pay", 10): pl.Series(np.arange(ROWS) + 0.5),
        ("pay", 2): pl.Series(range(ROWS), dtype=pl.Int16),
        ("job", 2): pl.Series(["1", "2", None] * 20),
        ("job", 10): pl.Series([2, None, 1] * 20),
        ("^a.*$", 10): pl.Series([True, False, None] * 20),
    }
    named = {pattern.format(name=name, wave=wave): values for (name, wave), values in columns.items()}
    return pl.DataFrame({**named, "hours_worked": range(ROWS), "covid_w19": range(ROWS)})


def test_long_parquet_is_used_where_it_lies_in_natural_order(read, tmp_path):
    PLAIN[:30].write_parquet(tmp_path / "p-2.parquet")
    PLAIN[30:].write_parquet(tmp_path / "p-10.parquet")
    table = read("p-*.parquet")
    assert [part.url for part in table.parts] == [str(tmp_path / "p-2.parquet"), str(tmp_path / "p-10.parquet")]
    assert_frame_equal(table.scan().collect(), PLAIN)


def test_a_glob_at_a_url_is_copied(read, tmp_path):
    for number, part in enumerate(PLAIN.iter_slices(30)):
        with fsspec.open(f"memory://{tmp_path.name}/{number}.parquet", "wb") as file:
            part.write_parquet(file)
    assert_frame_equal(read(f"memory://{tmp_path.name}/*.parquet").scan().collect(), PLAIN)


def test_a_file_is_fetched_from_a_web_server(read, tmp_path):
    PLAIN.write_csv(tmp_path / "a.csv")
    with HTTPServer(("127.0.0.1", 0), functools.partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            assert_frame_equal(read(f"http://127.0.0.1:{server.server_port}/a.csv?v=1").scan().collect(), PLAIN)
        finally:
            server.shutdown()


def test_partition_folders_become_columns(read, tmp_path):
    for year in (2020, 2021):
        (tmp_path / f"set/year={year}").mkdir(parents=True)
        PLAIN.write_parquet(tmp_path / f"set/year={year}/0.parquet")
    (tmp_path / "set/_SUCCESS").touch()
    assert read("set").scan().collect()["year"].to_list() == [2020] * ROWS + [2021] * ROWS


def test_a_mistyped_path_gets_the_nearest_name(read, tmp_path):
    (tmp_path / "panel.csv").touch()
    with pytest.raises(InputError, match=r"Did you mean 'panel\.csv'"):
        read("pannel.csv")


@pytest.mark.parametrize("pattern", ["{name}_w{wave}", "{wave}_{name}", "R{wave}{name}"])
def test_a_wide_table_goes_long_and_comes_back_as_it_was(read, tmp_path, small_batches, pattern):
    wide(pattern).write_parquet(tmp_path / "wide.parquet")
    table = read("wide.parquet", wave_pattern=pattern)
    long = table.scan().collect()
    assert long.columns == ["respondent", "wave", "pay", "job", "^a.*$", "hours_worked", "covid_w19"]
    assert long.rows()[2:4] == [(2, 2, 1, 2, None, 1, 1), (2, 10, 1.5, None, False, 1, 1)]
    assert table.survey.variables["hours_worked"].constant
    batches = long.iter_slices(7 * table.codebook.rows_per_record)
    assert_frame_equal(pl.concat(map(table.codebook.restore, batches)), wide(pattern))


def test_named_waves_keep_their_order(read):
    table = read(b"id,pain_pre,pain_post,first_name\n1,5,3,Al\n", id="id", wave_pattern="{name}_{wave}")
    assert table.scan().collect().sort("wave").rows() == [(1, "pre", 5, "Al"), (1, "post", 3, "Al")]


def test_a_pattern_that_fits_nothing_is_refused(read):
    with pytest.raises(InputError, match="finds no item"):
        read(b"id,pay1,pay2\n1,5,3\n", wave_pattern="{name}_w{wave}")


def test_a_column_is_widened_if_it_could_not_hold_another_waves_level(read, tmp_path):
    pl.DataFrame({"x1": pl.Series([1, None], dtype=pl.Int8), "x2": [1, 300]}).write_parquet(tmp_path / "a.parquet")
    table = read("a.parquet", wave_pattern="{name}{wave}")
    assert table.codebook.restore(table.scan().collect().fill_null(300))["x1"].to_list() == [1, 300]


def test_files_per_wave_link_although_items_names_and_types_drift(read, tmp_path):
    first = pl.DataFrame({"old": [1.5, 2.5], "id": [123456789012345678, 2], "pay": pl.Series([1, 2], dtype=pl.Int8)})
    first.write_parquet(tmp_path / "a.parquet")
    pyreadstat.write_sav(pd.DataFrame({"ID": [2.0], "PAY": ["2"], "new": ["x"]}), tmp_path / "b.sav")
    table = read({2020: "a.parquet", 2022: "b.sav"}, id="id", wave="year")
    long = table.scan().collect()
    assert long.rows() == [(123456789012345678, 2020, 1.5, 1, None), (2, 2020, 2.5, 2, None), (2, 2022, None, 2, "x")]
    files = table.codebook.split(long)
    assert_frame_equal(files[2020], first)
    assert_frame_equal(files[2022], pl.DataFrame({"ID": [2.0], "PAY": ["2"], "new": ["x"]}))


def test_files_per_wave_may_carry_their_wave_in_their_names(read, tmp_path):
    for wave in "ab":
        (tmp_path / f"{wave}.csv").write_text(f"id,{wave}_pay\n1,{ord(wave)}\n")
    table = read({"a": "a.csv", "b": "b.csv"}, id="id", wave_pattern="{wave}_{name}")
    assert table.scan().collect().rows() == [(1, "a", 97), (1, "b", 98)]
    assert table.codebook.split(table.scan().collect())["b"].columns == ["id", "b_pay"]


@pytest.mark.parametrize(
    ("second", "message"), [("id,x\n7,1\n", "leading zeros"), ("id,year\n007,3\n", "says otherwise")]
)
def test_files_that_would_link_wrongly_are_refused(read, tmp_path, second, message):
    (tmp_path / "a.csv").write_text("id,x\n007,1\n")
    (tmp_path / "b.csv").write_text(second)
    with pytest.raises(InputError, match=message):
        read({1: "a.csv", 2: "b.csv"}, id="id", wave="year")


def test_one_waves_missing_code_is_not_applied_to_another_waves_answers(read, tmp_path):
    frame = pd.DataFrame({"x_1": [1.0, 2, 9], "x_2": [8.0, 9, 10]})
    pyreadstat.write_sav(frame, tmp_path / "a.sav", missing_ranges={"x_1": [9]})
    table = read("a.sav", wave_pattern="{name}_{wave}")
    (code,) = table.survey.variables["x"].missing
    assert table.scan().collect()["x"].to_list() == [1, 8, 2, 9, code, 10]
    assert table.codebook.items["x_1"].special == {code: "9"}
