import bz2
import datetime
import gzip
import io
import zipfile

import openpyxl
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from gerbil import InputError
from gerbil_pipeline.reading.formats import delimited

CLEAN = "id,town,income,kids\n007,Köln,1200.5,2\n012,None,,0\n103,São Paulo,-3.25,\n104,,52000.75,1\n"
EXPECTED = pl.DataFrame(
    {
        "id": ["007", "012", "103", "104"],
        "town": ["Köln", "None", "São Paulo", None],
        "income": [1200.5, None, -3.25, 52000.75],
        "kids": [2, 0, None, 1],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
LINES = CLEAN.splitlines()


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, text in members.items():
            archive.writestr(name.replace("_", "."), text)
    return buffer.getvalue()


def blanks_as(word, separator=",", quote=""):
    rows = ([f"{quote}{cell}{quote}" if cell else word for cell in line.split(",")] for line in LINES)
    return "\n".join(map(separator.join, rows))


SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    **{f"separator {sign!r}": CLEAN.replace(",", sign) for sign in ";\t|"},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n")},
    **{f"{word} for missing": blanks_as(word) for word in ("NA", ".", "#N/A", " ")},
    "spaces": blanks_as("NA", " ", '"'),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("52000", "52.000").replace("1200", "1 200"),
    "title": "Household survey, 2024\n\n" + CLEAN,
    "padded title": "Household survey;;;\n;;;\n" + EUROPEAN,
    "separator line": "sep=;\n" + EUROPEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "padded cells": CLEAN.replace(",", " ,\xa0"),
    "padded quotes": blanks_as("", ", ", '"'),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "note below": CLEAN + "\nSource: the office\n",
    "heading repeated": "\n".join([*LINES[:3], LINES[0], *LINES[3:]]),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped(data_csv=CLEAN, readme_txt="About"),
}


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_same_table(read, way):
    content = SAVED[way] if isinstance(SAVED[way], bytes) else SAVED[way].encode()
    assert_frame_equal(read(content, name="DATA.CSV", id="id").scan().collect(), EXPECTED)


@pytest.mark.parametrize(
    ("content", "setting", "expected"),
    [
        (b"a;b\n1;1.234\n2;2.500\n", {"decimal": ","}, [1234, 2500]),
        (b"a;b\n1;1,234\n2;2,500\n", {"decimal": ","}, [1.234, 2.5]),
        ("a,b\n1,Москва\n".encode("cp1251"), {"encoding": "cp1251"}, ["Москва"]),
        (b"a,b\nAge,Pay\n1,2\n3,4\n5,6\n", {"label_rows": 1}, [2, 4, 6]),
        (b"2020,2021\n1,2\n", {"header_row": 1}, [2]),
        (b"a:b\n1:2\n", {"separator": ":"}, [2]),
    ],
)
def test_an_ambiguous_file_names_the_setting_that_decides_it(read, content, setting, expected):
    with pytest.raises(InputError, match=next(iter(setting))):
        read(content)
    assert read(content, **setting).scan().collect().to_series(1).to_list() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'a,b\n1,x\n2,"y\n3,z\n4,w\n', "line 3: a quote opens"),
        (b"a,b,c\n1,2,3\n4,5,6\n7,8", "line 4 has 2 cells"),
        (b"a,b,c\n1,2,3\n4,5,6,7\n8,9,1\n", "line 3 has 4 cells"),
        (b"a,b,a\n1,2,3\n", "2 columns are named 'a'"),
        (b"a,b\n1,\xff\n2,Z\xc3\xbcrich\n", "line 2 is not valid utf-8"),
        pytest.param(SAVED["gzip"][:-12], "cut short", id="cut gzip"),
        pytest.param(zipped(a_csv=CLEAN, b_csv=CLEAN), "zip://a.csv::data.csv", id="two in a zip"),
        (b"a,b\n", "no rows"),
        (b"", "is empty"),
    ],
)
def test_a_damaged_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_one_member_of_an_archive_can_be_chosen(read, tmp_path):
    (tmp_path / "all.zip").write_bytes(zipped(a_csv="x,y\n1,2\n", b_csv=CLEAN))
    assert_frame_equal(read("zip://b.csv::all.zip").scan().collect(), EXPECTED)


@pytest.mark.parametrize("ids", [[123456789012345678, 123456789012345679], ["1" * 25, "2"], ["1e5", "1.10", "NA"]])
def test_ids_stay_exact(read, ids):
    content = "id,x\n" + "".join(f"{each},1\n" for each in ids)
    assert read(content.encode(), id="id").scan().collect()["id"].to_list() == ids


def test_a_late_cell_decides_the_type_or_is_reported_with_its_row(read, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 8192)
    body = "id,pay\n" + "".join(f"{row},{row % 5}\n" for row in range(1, 9000))
    table = read(f"{body}9000,2.5\n".encode())
    assert len(table.parts) > 3
    assert table.scan().collect()["pay"].to_list() == [row % 5 for row in range(1, 9000)] + [2.5]
    with pytest.raises(InputError, match="row 9,000, column 'pay': '1O' is not a number"):
        read(f"{body}9000,1O\n".encode())


def test_a_top_bracket_is_a_level_and_na_can_be_one(read):
    content = "kids,land\n" + "0,NA\n1,ZA\n2,BW\n" * 40 + "3+,ZA\n"
    assert any("'NA' was read as a blank" in warning for warning in read(content.encode()).warnings)
    frame = read(content.encode(), {"land": {"type": "categorical", "levels": ["NA", "ZA", "BW"]}}).scan().collect()
    assert (frame["kids"][-1], frame["land"][0]) == ("3+", "NA")


def test_levels_that_differ_by_case_are_pointed_out(read):
    assert "'Yes' and 'yes'" in read(b"a,b\n1,yes\n2,Yes\n3,no\n").warnings[0]


def test_row_names_written_by_r_are_carried_and_shift_nothing(read):
    table = read(b'"x" "y"\n"1" 5 6\n"2" 7 NA\n')
    assert table.scan().collect().rows() == [(1, 5, 6), (2, 7, None)]
    assert table.survey.variables["column_1"].type == "ignore"


def test_a_workbook_is_read_from_its_fullest_sheet(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("data")
    for row in [["Survey"], [], [*EXPECTED.columns, "seen"]]:
        sheet.append(row)
    for id, *rest in EXPECTED.rows():
        sheet.append([int(id), *rest, datetime.date(2024, 1, 31)])
        sheet.cell(sheet.max_row, 1).number_format = "000"
    book.save(tmp_path / "book.XLSX")
    assert_frame_equal(read("book.XLSX").scan().collect(), EXPECTED.with_columns(seen=datetime.date(2024, 1, 31)))
    with pytest.raises(InputError, match="Did you mean 'data'"):
        read("book.XLSX", sheet="dta")


@given(
    rows=st.lists(
        st.tuples(
            st.integers(-(2**63), 2**63 - 1),
            st.none() | st.floats(allow_nan=False, allow_infinity=False),
            st.none() | st.text('ab ,;"\né', max_size=6).map(lambda text: f"x{text}x"),
        ),
        min_size=1,
        max_size=8,
    ),
    separator=st.sampled_from(",;\t|"),
)
def test_what_polars_writes_is_read_back(read, rows, separator):
    frame = pl.DataFrame([(0, 0.5, "x"), *rows], schema=["*", "^a.*$", "c d"], orient="row")
    assert_frame_equal(read(frame.write_csv(separator=separator).encode()).scan().collect(), frame, check_exact=True)


def test_a_recurring_word_on_a_short_scale_is_a_level_and_is_pointed_out(read):
    table = read(("grade,x\n" + "9,1\n10,2\n11,3\n" * 200 + "other,1\n" * 6).encode())
    assert table.scan().collect()["grade"][-1] == "other"
    assert "'other' in row 601" in table.warnings[0]


def test_a_zero_spoiled_by_a_transport_file_is_pointed_out(read):
    assert "5.4e-79" in read(b"a,b\n5.397605346934028e-79,1\n1,2\n").warnings[0]


def test_a_heading_with_several_blank_names_is_no_title(read):
    assert read(b",,x,y\n0,a,1,2\n1,b,3,4\n").scan().collect().columns == ["column_1", "column_2", "x", "y"]


def test_a_formula_without_a_saved_result_is_refused_and_a_formatted_blank_is_not(read, tmp_path):
    book = openpyxl.Workbook()
    for row in [["a", "b"], [1, 2], [], [3, None], [5, 6]]:
        book.active.append(row)
    book.active["B4"].number_format = "0.00"
    book.save(tmp_path / "book.xlsx")
    assert read("book.xlsx").scan().collect().rows() == [(1, 2), (3, None), (5, 6)]
    book.active["B5"] = "=A5+1"
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(InputError, match="cell B5 is a formula with no saved result"):
        read("book.xlsx")


@pytest.mark.parametrize("blank", [b"", b'""'])
def test_empty_lines_in_a_file_of_one_column_are_missing_answers(read, blank):
    table = read(b"age\n%b\n31\n%b\n45\n\n" % (blank, blank))
    assert table.scan().collect()["age"].to_list() == [None, 31, None, 45]
    assert "2 empty rows between answers" in table.warnings[0]
    assert "1 empty rows were left out" in table.warnings[1]
