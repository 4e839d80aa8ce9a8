"""Each format is read back by programs other than the one that wrote it."""

import csv
import json
import math
import re
import struct
from datetime import date, datetime, time

import numpy as np
import pandas as pd
import polars as pl
import pyarrow.parquet as pq
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gerbil import InputError
from gerbil_pipeline.commands.export import sas, spss, stata
from gerbil_pipeline.commands.export.dataset import Dataset, DatasetColumn, Notes, by_position
from gerbil_pipeline.commands.export.exporting import WRITERS
from gerbil_pipeline.commands.export.layouts import with_mi_names, with_plain_numbers
from gerbil_pipeline.reading.codebook import FIRST_WORD_STAND_IN, STAND_INS, Metadata

READERS = {".dta": pyreadstat.read_dta, ".sav": pyreadstat.read_sav, ".xpt": pyreadstat.read_xport}
A, Z, WORD = STAND_INS[".a"], STAND_INS[".z"], FIRST_WORD_STAND_IN
CODED = Metadata("Hours", {1: "One", A: "Refused"}, special={A: ".a", Z: ".z", WORD: "n/a"})
packages = pytest.mark.parametrize("suffix", READERS)


def write(path, data, items=None, origin="parquet"):
    frame = pl.DataFrame(data)
    columns = tuple(
        DatasetColumn(name, dtype, (items or {}).get(name, Metadata())) for name, dtype in frame.schema.items()
    )
    notes = Notes()
    WRITERS[path.suffix](Dataset(columns, lambda: by_position(frame).iter_slices(2), "Wave 1", origin), path, notes)
    return "\n".join(notes.lines())


def read(path, **options):
    return READERS[path.suffix](path, output_format="dict", **options)


@packages
def test_values_and_labels_survive(tmp_path, suffix):
    data = {
        "n": [1, None, -7, 2**40, 0],
        "x": [0.1, -1e-30, None, 1e70, math.pi],
        "text": ["é ü", "007", " lead", "x" * 9, "None"],
        "essay": ["é" * 400, "a" * 255, "b" * 256, "short", "c" * 3000],
        "day": [date(2020, 2, 29), date(1931, 1, 1), None, date(1960, 1, 1), date(1970, 1, 1)],
        "moment": [datetime(2020, 2, 29, 23, 59, 1), None, *[datetime(1950, 1, 1, 6)] * 3],
        "clock": [time(13, 30, 5), None, *[time(0)] * 3],
    }
    write(path := tmp_path / f"out{suffix}", data, {"x": Metadata("Größe")})
    found, meta = read(path)
    assert {name: list(values) for name, values in found.items()} == data
    assert meta.column_names_to_labels["x"] == "Größe"
    assert meta.file_label == "Wave 1"
    assert meta.number_rows in (5, None)


def test_stata_keeps_storage_types_and_special_values(tmp_path):
    data = {
        "byte": pl.Series([1, None, -127], dtype=pl.Int8),
        "edge": pl.Series([127, None, -128], dtype=pl.Int8),
        "single": pl.Series([0.5, None, float("nan")], dtype=pl.Float32),
        "hours": pl.Series([A, Z, WORD], dtype=pl.Int32),
        "pay": [float(A), None, 2.5],
        "essay": ["x" * 3000, None, "y"],
    }
    notes = write(path := tmp_path / "out.dta", data, {"hours": CODED, "pay": CODED})
    found, meta = read(path, user_missing=True)
    assert list(meta.readstat_variable_types.values()) == ["int8", "int16", "float", "int32", "double", "string"]
    assert (list(found["hours"]), list(found["pay"])) == (["a", "z", "y"], ["a", None, 2.5])
    assert meta.variable_value_labels["hours"] == {1: "One", "a": "Refused", "y": "n/a"}
    assert "'n/a' became the special missing value .y" in notes
    assert "Renamed 'byte' to v_byte" in notes
    second = pd.read_stata(path, convert_categoricals=False, convert_missing=True)
    assert [str(value) for value in second["hours"]] == [".a", ".z", ".y"]
    assert (second["edge"][0], second["edge"][2], second["essay"].tolist()) == (127, -128, ["x" * 3000, "", "y"])


def test_spss_keeps_user_missing_codes_and_maps_special_values_to_more(tmp_path):
    declared = Metadata(None, {9: "Unsure"}, "ordinal", "F2.0", user_missing=((-math.inf, -1.0), (9.0, 9.0)))
    words = Metadata(None, {"dk": "Unsure", "ééé": "Absent"}, user_missing=(("dk", "dk"),))
    data = {"hours": [A, -500, Z], "scale": [1.0, 9.0, -3.0], "word": ["a", "dk", "b"]}
    notes = write(path := tmp_path / "out.sav", data, {"hours": CODED, "scale": declared, "word": words}, "sav")
    assert [list(values) for values in read(path)[0].values()] == [
        [None, -500, None],
        [1, None, None],
        ["a", None, "b"],
    ]
    found, meta = read(path, user_missing=True)
    assert list(found["hours"]) == [-1001, -500, -1026]
    assert meta.variable_value_labels["hours"] == {1: "One", -1001: "Refused", -1026: ".z"}
    assert meta.variable_value_labels["word"] == words.value_labels
    assert (meta.variable_measure["scale"], meta.original_variable_types["scale"]) == ("ordinal", "F2.0")
    assert ".a is -1001" in notes


def test_spss_gets_back_a_code_that_was_an_answer_in_another_wave(tmp_path):
    item = Metadata(special={-2_000_100_001: "9"}, user_missing=((9, 9),))
    write(path := tmp_path / "out.sav", {"scale": [1, -2_000_100_001]}, {"scale": item}, "sav")
    found, meta = read(path, user_missing=True)
    assert (list(found["scale"]), meta.missing_ranges) == ([1, 9], {"scale": [{"lo": 9, "hi": 9}]})


def test_sas_keeps_special_values_and_gets_its_labels_as_a_program(tmp_path, r):
    item = Metadata(None, {1: "it's %run; &x", A: "Refused"}, special={A: ".a", STAND_INS["._"]: "._"})
    notes = write(path := tmp_path / "out.xpt", {"hours": [A, 1, STAND_INS["._"], None]}, {"hours": item})
    assert r(f"haven::na_tag(haven::read_xpt('{path}')$hours)") == ["a", None, "_", None]
    assert r(f"foreign::read.xport('{path}')$hours") == [None, 1, None, None]
    assert "    1 = 'it''s %run; &x'\n    .A = 'Refused';" in (tmp_path / "out.formats.sas").read_text()
    assert "out.formats.sas" in notes


@given(st.floats(1e-78, 7e75), st.booleans())
def test_ibm_floats_are_exact(size, negative):
    bits = int(sas.ibm_floats(np.array([-size if negative else size]))[0])
    assert (bits >> 63, math.ldexp(bits % 2**56, 4 * ((bits >> 56) % 128 - 64) - 56)) == (negative, size)


@pytest.mark.parametrize("width", [8, 255, 256, 504, 505, 510, 756, 757])
def test_spss_text_of_any_width_stays_in_its_column(tmp_path, width):
    data = {"text": [("abcdefg" * 200)[:width], "b"], "after": [1, 2]}
    write(path := tmp_path / "out.sav", data)
    assert {name: list(values) for name, values in read(path)[0].items()} == data


@packages
def test_what_cannot_be_held_is_mapped_and_reported(tmp_path, suffix):
    names = ["a b", "a_b", "*", "^a.*$", "1st", "with", "q" * 70, "q" * 71, "A_B", "größe²"]
    data = {name: [at] for at, name in enumerate(names)} | {"id": [123456789012345678], "flag": [True]}
    notes = write(path := tmp_path / f"out{suffix}", data, {"flag": Metadata("é" * 300)})
    found, meta = read(path)
    assert [values[0] for values in found.values()] == [*range(len(names)), "123456789012345678", 1]
    assert found["a_b"][0] == 1
    for old, new in zip(names, found, strict=False):
        assert old == new or (f"Renamed {old!r} to {new}." in notes and meta.column_names_to_labels[new] == old)
    assert "written as text in: 'id'" in notes
    assert "Labels were cut" in notes


@pytest.mark.parametrize("naming", [stata.NAMING, spss.NAMING, sas.NAMING])
@given(names=st.lists(st.text("aA_.é1 *", max_size=80), unique=True, max_size=8))
def test_fitted_names_are_distinct_and_stable(naming, names):
    fitted = naming.fit(names)
    assert len({name if naming.case_matters else name.lower() for name in fitted}) == len(names)
    assert naming.fit(fitted) == fitted


@packages
@pytest.mark.parametrize("values", [[math.inf], [[1, 2]], ["a\0b"]])
def test_what_cannot_be_mapped_is_refused(tmp_path, suffix, values):
    with pytest.raises(InputError, match=r"Column 'odd' holds .*parquet"):
        write(tmp_path / f"out{suffix}", {"odd": values})


def test_text_that_a_spreadsheet_would_run_is_guarded(tmp_path):
    risky, harmless = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\tx", "'=1"], ["-8", "+1,5", "-", "a=b", "'tis"]
    notes = write(
        path := tmp_path / "out.csv", {"=name": risky + harmless, "n": [-1.5] * 11 + [float(A)]}, {"n": CODED}
    )
    with path.open(newline="") as file:
        text, numbers = zip(*csv.reader(file), strict=True)
    assert list(text) == [f"'{cell}" for cell in ["=name", *risky]] + harmless
    assert numbers[-2:] == ("-1.5", ".a")
    assert "apostrophe" in notes


def test_parquet_keeps_types_and_labels_and_no_stand_in(tmp_path):
    frame = pl.DataFrame(
        {
            "*": pl.Series(["b", None, "a"], dtype=pl.Enum(["b", "a"])),
            "kind": pl.Series(["=x", "y", "z"], dtype=pl.Categorical),
            "hours": pl.Series([1, A, None], dtype=pl.Int32),
            "nested": [[1], [], None],
        }
    )
    notes = write(path := tmp_path / "out.parquet", frame, {"hours": CODED})
    found = pl.read_parquet(path)
    assert found.schema == frame.schema
    assert found.to_dict(as_series=False) == frame.to_dict(as_series=False) | {"hours": [1, None, None]}
    assert json.loads(pq.read_schema(path).field("hours").metadata[b"value_labels"]) == [[1, "One"], [".a", "Refused"]]
    assert "became nulls" in notes


def test_stata_stores_long_texts_row_by_row(tmp_path):
    data = {"a": ["a" * 3000, "", "c"], "n": [1, 2, 3], "b": ["x", "y" * 3000, "z"]}
    write(path := tmp_path / "long.dta", data)
    stored = path.read_bytes().partition(b"<strls>")[2]
    cells = [struct.unpack_from("<IQ", stored, found.end())[::-1] for found in re.finditer(b"GSO", stored)]
    assert cells == [(1, 1), (1, 3), (2, 3), (3, 1), (3, 3)]
    assert pd.read_stata(path).to_dict("list") == data


def test_mi_gets_short_names_and_numbers_for_what_was_imputed():
    stem, notes = "household_income_before_taxes", Notes()
    frame = pl.DataFrame({f"{stem}_1": [True], f"{stem}_2": [date(1960, 1, 3)], f"{stem}_3": [False]})
    columns = tuple(DatasetColumn(*each) for each in frame.schema.items())
    dataset = Dataset(columns, lambda: iter([by_position(frame)]))
    dataset, names = with_mi_names(with_plain_numbers(dataset, frame.columns[:2], notes), frame.columns[:2], notes)
    assert list(names.values()) == [stem, f"{stem[:27]}_2", f"{stem}_3"]
    assert [column.item.label for column in dataset.columns] == [*frame.columns[:2], None]
    assert next(dataset.frames()).row(0) == (1, 2, False)
