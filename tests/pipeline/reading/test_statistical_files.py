import datetime
import gzip
import shutil
import subprocess

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

from gerbil import InputError
from gerbil_pipeline.reading import input_files, parse_source
from gerbil_pipeline.reading.codebook import STAND_INS

A, B = STAND_INS[".a"], STAND_INS[".b"]
WRITERS = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport}


def expected_rows(path):
    text = pl.read_csv(path, infer_schema=False, null_values="#NULL!")
    return text.with_columns(
        pl.col("mynum", "mylabl", "myord").cast(pl.Float64),
        pl.col("mydate").str.to_date(),
        pl.col("dtime").str.to_datetime(),
        pl.col("mytime").str.to_time("%H:%M:%S%.f"),
    ).rows()


@pytest.mark.parametrize(
    "name", ["sample.dta", "sample.sav", "sample.zsav", "sample.sas7bdat", "sample.xpt", "sample_missing.sav"]
)
def test_the_reference_samples_read_to_their_expected_values(read, reference_data, name):
    folder = reference_data / "formats"
    expected = expected_rows(folder / ("sample_missing_user.csv" if "missing" in name else "sample.csv"))
    assert read(folder / name).scan().collect().rows() == expected


@pytest.mark.parametrize(("suffix", "program"), [("dta", "dta"), ("sas7bdat", "sas")])
def test_the_reference_special_values_keep_their_letters_and_labels(read, reference_data, suffix, program):
    folder = reference_data / "formats"
    table = read(folder / f"missing_test.{suffix}", catalog=folder / "missing_formats.sas7bcat")
    cells = table.scan().collect().row(0, named=True)
    spelled = [table.codebook.items[name].special.get(value, value) for name, value in cells.items()]
    *letters, one = (folder / f"missing_{program}_formatted.csv").read_text().split()[1].split(",")
    assert spelled == [*(None if each == "NaN" else f".{each.lower()}" for each in letters), float(one)]
    assert table.codebook.items["var1"].value_labels == {A: "missing"}


def test_the_other_reference_files(read, reference_data):
    folder = reference_data / "formats"
    table = read(folder / "missing_test.sav")
    assert (table.scan().collect()["var1"].to_list(), table.survey.variables["var1"].missing) == ([1, 2], (1,))
    assert read(folder / "ordered_category.sav").survey.variables["Col1"].type == "ordinal"
    expected, _ = pyreadstat.read_sav(folder / "hebrews.sav", output_format="dict")
    assert read(folder / "hebrews.sav").scan().collect().to_dict(as_series=False) == expected


def test_a_catalogue_beside_its_file_is_found_and_hashed(read, reference_data, tmp_path):
    shutil.copy(reference_data / "formats/missing_test.sas7bdat", tmp_path / "a.sas7bdat")
    shutil.copy(reference_data / "formats/missing_formats.sas7bcat", tmp_path / "formats.sas7bcat")
    assert read("a.sas7bdat").codebook.items["var1"].value_labels == {A: "missing"}
    assert input_files(parse_source({"path": "a.sas7bdat"}, tmp_path))[1].endswith("formats.sas7bcat")


@pytest.mark.parametrize("suffix", WRITERS)
def test_many_batches_keep_their_order_and_a_cut_file_is_refused(read, tmp_path, small_batches, suffix):
    rows = np.arange(300)
    days = [datetime.date(2020, 1, 1) + datetime.timedelta(int(row)) for row in rows]
    frame = pd.DataFrame({"x": rows * 0.1 - 7, "word": [f"é{row}" for row in rows], "day": days})
    path = tmp_path / f"data.{suffix}"
    WRITERS[suffix](frame, path)
    content = path.read_bytes()
    table = read(gzip.compress(content), name="data.gz")
    assert len(table.parts) > 3
    assert table.scan().collect().rows() == list(frame.itertuples(index=False))
    with pytest.raises(InputError, match="cut short"):
        read(content[:-1001], name=path.name)


def test_special_values_can_be_declared_and_otherwise_go_by_their_label(read, tmp_path, small_batches):
    frame = pd.DataFrame({"pay": pd.Series([*range(200), "a", "b", None], dtype=object)})
    labels = {"pay": {"a": "Refused", "b": "Not applicable"}}
    pyreadstat.write_dta(
        frame, tmp_path / "a.dta", missing_user_values={"pay": ["a", "b"]}, variable_value_labels=labels
    )
    table = read("a.dta")
    assert table.scan().collect()["pay"].to_list() == [*range(200), A, B, None]
    assert (table.survey.variables["pay"].missing, table.survey.variables["pay"].skipped) == ((A,), (B,))
    assert table.warnings[0].endswith('pay: {missing: [".a"], skipped: [".b"]}')
    table = read("a.dta", {"pay": {"skipped": [".A"]}}, missing=(".b",))
    assert (table.survey.variables["pay"].missing, table.survey.variables["pay"].skipped) == ((B,), (A,))
    assert not table.warnings


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is absent")
def test_special_values_written_by_r_survive_in_both_sas_formats(read, tmp_path):
    script = """if (!requireNamespace("haven")) quit(status = 3); library(haven)
        d <- data.frame(x = c(0, tagged_na("A"), NA, tagged_na("B"), -1e-5))
        write_xpt(d, "a.xpt", version = 5); write_sas(d, "a.sas7bdat")"""
    if subprocess.run(["Rscript", "-e", script], cwd=tmp_path, capture_output=True).returncode == 3:
        pytest.skip("haven is absent")
    for name in ("a.xpt", "a.sas7bdat"):
        assert read(name).scan().collect()["x"].to_list() == [0, A, None, B, -1e-5]


def test_user_missing_ranges_can_be_declared_as_skips(read, tmp_path):
    frame = pd.DataFrame({"pay": [*np.arange(1000) * 7.0, 2000.5, -1]})
    pyreadstat.write_sav(frame, tmp_path / "a.sav", missing_ranges={"pay": [{"lo": 2000, "hi": 2010}, -1]})
    assert set(read("a.sav").survey.variables["pay"].missing) == {-1, 2000.5, 2002, 2009}
    variable = read("a.sav", {"pay": {"skipped": ["2000 thru 2010"]}}).survey.variables["pay"]
    assert (variable.missing, variable.skipped) == ((-1,), (2000.5, 2002, 2009))


def test_labels_and_measurement_levels_inform_types(read, tmp_path):
    frame = pd.DataFrame({name: [1.0, 2, 3, 9] for name in ("job", "health", "rank", "given")})
    jobs = {1: "1. Farmer", 2: "2. Clerk", 3: "3. Nurse", 9: "Don't know"}
    labels = {"job": jobs, "given": jobs, "health": {1: "Poor", 2: "Fair", 3: "Good", 9: "Refused"}}
    pyreadstat.write_sav(frame, tmp_path / "a.sav", variable_value_labels=labels, variable_measure={"rank": "ordinal"})
    types = {name: each.type for name, each in read("a.sav", {"given": "continuous"}).survey.variables.items()}
    assert types == {"job": "categorical", "health": "ordinal", "rank": "ordinal", "given": "continuous"}


def test_years_months_and_long_times_are_not_taken_for_dates(read, tmp_path):
    frame = pd.DataFrame({"year": [2020.0], "month": [720.0], "day": [366.0], "clock": [86_400_005.0]})
    formats = {"year": "%ty", "month": "%tm", "day": "%td", "clock": "%tcHH:MM"}
    pyreadstat.write_dta(frame, tmp_path / "a.dta", variable_format=formats)
    moment = datetime.datetime(1960, 1, 2, 0, 0, 0, 5000)
    assert read("a.dta").scan().collect().row(0) == (2020, 720, datetime.date(1961, 1, 1), moment)
    for suffix in ("sav", "xpt"):
        WRITERS[suffix](pd.DataFrame({"t": [100_000.0]}), tmp_path / f"a.{suffix}", variable_format={"t": "TIME8"})
        assert read(f"a.{suffix}").scan().collect().item() == 100_000


def test_accents_survive_in_old_stata_files(read, tmp_path):
    frame = pd.DataFrame({"word": ["é", "café"], "n": np.array([1, -127], "int8")})
    frame.to_stata(tmp_path / "a.dta", version=114, write_index=False)
    table = read("a.dta").scan().collect()
    assert (table.rows(), table["n"].dtype) == ([("é", 1), ("café", -127)], pl.Int8)


@pytest.mark.parametrize(("page", "word"), [(1252, "€café"), (1251, "Пермь")])
def test_spss_text_is_read_in_the_code_page_that_the_file_names(read, tmp_path, page, word):
    pyreadstat.write_sav(pd.DataFrame({"word": ["XXXXX"]}), tmp_path / "a.sav")
    content = (tmp_path / "a.sav").read_bytes().replace(b"XXXXX", word.encode(f"cp{page}"))
    with pytest.raises(InputError, match=r"input\.encoding"):  # it still claims to be UTF-8
        read(content, name="b.sav")
    assert read(content, name="b.sav", encoding=f"cp{page}").scan().collect().item() == word
    content = content.replace((65001).to_bytes(4, "little"), page.to_bytes(4, "little"))
    content = content.replace(b"\x05\0\0\0UTF-8", b"\x0c\0\0\0windows-%d" % page)
    assert read(content, name="b.sav").scan().collect().item() == word
