import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gerbil.errors import InputError
from gerbil_pipeline.inputs import Inputs
from gerbil_pipeline.reading import parse_source


@pytest.fixture
def write(tmp_path):
    def write(name, **columns):
        frame = pl.DataFrame(columns)
        frame.write_csv(tmp_path / name) if name.endswith(".csv") else frame.write_parquet(tmp_path / name)
        return frame

    return write


KEYS = st.lists(st.tuples(st.integers(0, 9), st.integers(1, 3), st.integers(1, 3)), min_size=1, unique=True)


@settings(max_examples=8)
@given(own=KEYS, other=KEYS)
def test_a_join_in_small_batches_is_a_left_join(read, write, small_batches, own, other):
    keys = ["home", "line", "wave"]
    own = [*own, *((100 + k, 1, 1) for k in range(70))]
    other = [*((100 + k, 1, 1) for k in range(80, 5, -1)), *other]
    left = write("a.csv", **dict(zip(keys, zip(*own, strict=True), strict=True)), x=range(len(own)))
    right = write("b.parquet", **dict(zip(keys, zip(*other, strict=True), strict=True)), y=range(len(other)))
    table = read("a.csv", join=["b.parquet"], id=("home", "line"), wave="wave")
    expected = left.to_pandas().merge(right.to_pandas(), "left", keys)
    pd.testing.assert_frame_equal(table.scan().collect().to_pandas(), expected)


def test_formats_mix_and_keep_their_labels_and_codes(read, write, tmp_path):
    write("main.csv", pid=[3, 1, 2, 4], age=[30, 10, 20, 40])
    module = pd.DataFrame({"PID": [1.0, 2.0, 3.0, 9.0], "smokes": [1.0, 9.0, 2.0, 1.0]})
    labels = {"smokes": {9: "Not applicable"}}
    pyreadstat.write_sav(module, tmp_path / "m.sav", variable_value_labels=labels, missing_ranges={"smokes": [9]})
    table = read("main.csv", join="m.sav", id="pid")
    assert table.scan().collect().rows() == [(3, 30, 2), (1, 10, 1), (2, 20, 9), (4, 40, None)]
    assert table.survey.variable("smokes").skipped == (9,)
    assert "m.sav has no match for 1 of the 4 rows" in table.warnings[0]
    assert "m.sav: 1 of its 4 rows have no 'pid'" in table.warnings[1]


def test_a_module_without_waves_serves_every_wave(read, write):
    write("w1.csv", id=[1, 2], pay=[10, 20])
    write("w2.csv", id=[2, 1], pay=[21, 11])
    write("born.csv", id=[1, 2], born=[1960, 1970])
    write("h1.csv", id=[1], health=[3])
    write("h2.csv", id=[1, 2], health=[4, 5])
    table = read({1: "w1.csv", 2: "w2.csv"}, join=["born.csv", {1: "h1.csv", 2: "h2.csv"}], id="id")
    rows = [(1, 1, 10, 1960, 3), (2, 1, 20, 1970, None), (2, 2, 21, 1970, 5), (1, 2, 11, 1960, 4)]
    assert table.scan().collect().rows() == rows


def test_a_wide_module_joins_a_file_without_waves(read, write):
    write("people.csv", id=[1, 2], sex=["f", "m"])
    write("pay.csv", id=[2, 1], pay_w1=[20, 10], pay_w2=[21, 11])
    table = read("people.csv", join=["pay.csv"], id="id", wave_pattern="{name}_w{wave}")
    assert table.codebook.restore(table.scan().collect()).rows() == [(1, "f", 10, 11), (2, "m", 20, 21)]


def test_a_clashing_name_is_kept_once_if_it_repeats_and_twice_if_it_differs(read, write):
    write("a.csv", id=[1, 2, 3], sex=[1, 2, 1], weight=[1.5, 2.5, 3.5])
    write("exam.parquet", id=[2, 1], SEX=[2.0, 1.0], weight=[70, 80])
    table = read("a.csv", join=["exam.parquet"], id="id")
    assert table.scan().collect().to_dict(as_series=False) == {
        "id": [1, 2, 3],
        "sex": [1, 2, 1],
        "weight": [1.5, 2.5, 3.5],
        "weight_exam": [80, 70, None],
    }
    assert "repeats the columns ['SEX']" in table.warnings[1]
    assert "'weight' is now 'weight_exam'" in table.warnings[2]


def test_a_glob_of_modules_is_pointed_to_join_and_works_there(read, write):
    write("DEMO_J.csv", SEQN=[1, 2], age=[30, 40])
    write("SMQ1_J.csv", SEQN=[1], smokes=[1])
    write("SMQ2_J.csv", SEQN=[2], smokes=[2])
    write("ALQ_J.csv", SEQN=[2, 1], drinks=[5, 6])
    with pytest.raises(InputError, match=r"different columns for the same respondents.*input\.join"):
        read("*_J.csv", id="SEQN")
    assert "input.join" in read("*_J.csv").warnings[0]
    assert read("DEMO_J.csv", join="*_J.csv", id="SEQN").scan().collect().rows() == [(1, 30, 6, 1), (2, 40, 5, 2)]


@pytest.mark.parametrize(
    ("module", "keys", "message"),
    [
        ({"id": [7, 7, 8], "y": [1, 2, 3]}, {}, "1 values of 'id' are on several rows, such as 7"),
        ({"id": [1, 2], "y": [1, 2]}, {}, "No row of b.csv has the 'id'"),
        ({"id": ["007", "100"], "y": [1, 2]}, {}, "leading zeros"),
        ({"idd": [7, 8], "y": [1, 2]}, {}, "b.csv has no column 'id'. Did you mean 'idd'"),
        ({"id": [7, 8], "y": [1, 2]}, {"id": None}, "input.join needs input.id"),
        ({"id": [7, 8], "y": [1, 2]}, {"join": [{"path": "b.csv", "shet": 1}]}, "Did you mean 'sheet'"),
    ],
)
def test_what_cannot_be_joined_is_refused(read, write, module, keys, message):
    write("a.csv", id=[7, 8, 100], x=[1, 2, 3])
    write("b.csv", **module)
    with pytest.raises(InputError, match=message):
        read("a.csv", **{"join": ["b.csv"], "id": "id"} | keys)


def test_a_module_is_known_by_its_content_and_not_by_its_name(write, tmp_path):
    def identity(name, **columns):
        write(name, id=[1], **columns)
        return Inputs(parse_source({"path": "a.csv", "join": [name]}, tmp_path)).identity()

    write("a.csv", id=[1], x=np.ones(1))
    assert identity("b.csv", y=[1]) == identity("c.csv", y=[1]) != identity("c.csv", y=[2])
