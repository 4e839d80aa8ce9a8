import zipfile
from datetime import UTC, date, datetime

import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlwt

from gerbil.errors import InputError
from gerbil.spec.survey import Survey
from gerbil_pipeline.config import load_config
from gerbil_pipeline.reading import convert, limits, parse_source
from gerbil_pipeline.reading.codebook import STAND_INS


def test_a_portable_file_keeps_its_user_missing_values(read, tmp_path):
    frame = pd.DataFrame({"AGE": [1.5, 9, None], "TOWN": ["ab", "", "c d"], "DAY": [date(2020, 1, 2)] * 3})
    pyreadstat.write_por(frame, tmp_path / "plain.por", column_labels=["Age", None, None])
    # No writer at hand declares a missing value or labels one, so their records, 8 and D, are put in here.
    flat = "".join((tmp_path / "plain.por").read_text().splitlines()).rstrip("Z")
    flat = flat.replace("C3/Age", "89/C3/Age").replace("F1.F/", "D1/3/AGE1/9/3/NIUF1.F/") + "Z" * 80
    table = read("".join(flat[at : at + 80] + "\r\n" for at in range(0, len(flat) - 79, 80)).encode(), name="x.dat")
    day = date(2020, 1, 2)
    assert table.scan().collect().rows() == [(1.5, "ab", day), (9, None, day), (None, "c d", day)]
    assert (table.codebook.items["AGE"].label, table.survey.variable("AGE").skipped) == ("Age", (9,))


def test_an_old_workbook_reads_like_a_new_one(read, tmp_path):
    rows = [["code", "pay", "day", "ok"], [7, 1.5, date(2020, 1, 31), True], [12, None, date(1999, 3, 1), False]]
    old, new = xlwt.Workbook(), openpyxl.Workbook()
    old.add_sheet("notes").write(0, 0, "About")
    sheet = old.add_sheet("data")
    for r, row in enumerate(rows):
        for c, (value, format) in enumerate(zip(row, ["000", "General", "yyyy-mm-dd", "General"], strict=True)):
            sheet.write(r, c, value, xlwt.easyxf(num_format_str=format))
            new.active.cell(r + 1, c + 1, value).number_format = format
    old.save(tmp_path / "old.xls")
    new.save(tmp_path / "new.xlsx")
    expected = [("007", 1.5, date(2020, 1, 31), True), ("012", None, date(1999, 3, 1), False)]
    assert read("old.xls").scan().collect().rows() == read("new.xlsx").scan().collect().rows() == expected
    with pytest.raises(InputError, match="encrypted or damaged"):
        read((tmp_path / "old.xls").read_bytes()[:700], name="cut.xls")


def test_a_workbook_may_keep_its_parts_anywhere(read, tmp_path):
    pd.DataFrame({"age": [30, 40], "town": ["a", "b"]}).to_excel(tmp_path / "usual.xlsx", index=False)
    with zipfile.ZipFile(tmp_path / "usual.xlsx") as usual, zipfile.ZipFile(tmp_path / "moved.xlsx", "w") as moved:
        for name in usual.namelist():
            moved.writestr(name.replace("xl/", "book/"), usual.read(name).replace(b"xl/", b"book/"))
    assert read("moved.xlsx").scan().collect().rows() == [(30, "a"), (40, "b")]


def test_r_files_keep_factors_dates_labels_and_kinds_of_missing_value(read, r, tmp_path):
    r(f"""
        setwd({str(tmp_path)!r})
        d <- data.frame(n = 1:3, x = c(1.5, NA, NaN), ok = c(TRUE, NA, FALSE), t = c("\\u00e9", NA, "b"),
                        f = factor(c("v", NA, "u")), o = ordered(c("lo", "hi", NA), c("lo", "hi")),
                        day = as.Date(c("2020-01-31", NA, "1960-01-01")), at = as.POSIXct("2020-01-01 10:00", "UTC"))
        d$s <- haven::labelled(c(1, haven::tagged_na("a"), NA), c(Yes = 1, Refused = haven::tagged_na("a")), "Smokes")
        d$u <- haven::labelled_spss(c(1, 8, 9), c(NIU = 8), na_range = c(8, Inf))
        saveRDS(d, "d.rds"); other <- 1; save(d, other, file = "d.RData", compress = "xz"); saveRDS(1:3, "v.rds"); 0
    """)
    at = datetime(2020, 1, 1, 10, tzinfo=UTC)
    for table in (read("d.rds"), read("d.RData")):
        assert table.codebook.items["s"].label == "Smokes"
        assert table.codebook.items["s"].value_labels == {1: "Yes", STAND_INS[".a"]: "Refused"}
        assert (table.survey.variable("u").skipped, table.survey.variable("u").missing) == ((8,), (9,))
    assert table.scan().collect_schema()["o"] == pl.Enum(["lo", "hi"])
    assert table.scan().collect().rows() == [
        (1, 1.5, True, "é", "v", "lo", date(2020, 1, 31), at, 1, 1),
        (2, None, None, None, None, "hi", None, at, STAND_INS[".a"], 8),
        (3, None, False, "b", "u", None, date(1960, 1, 1), at, None, 9),
    ]
    with pytest.raises(InputError, match="holds no data frame"):
        read("v.rds")
    with pytest.raises(InputError, match=r"must be read whole.*compute\.memory"):
        convert(parse_source({"path": "d.rds"}, tmp_path), Survey(), tmp_path / "small", memory=1000)


def test_a_huge_line_is_refused_by_its_number(read, monkeypatch):
    monkeypatch.setattr(limits, "LONGEST_LINE", 2_000_000)
    with pytest.raises(InputError, match=r"data\.csv, line 3 is longer than the limit of 2 MB"):
        read(b"x,y\n1,a\n2," + b"z" * 2_500_000 + b"\n3,b\n")


def test_too_many_columns_are_refused_unless_they_are_ignored(read, monkeypatch):
    content = (",".join(f"v{k}" for k in range(20_000)) + "\n" + "1," * 19_999 + "1\n").encode()
    with pytest.raises(InputError, match=r"data\.csv has 20,000 columns, and the limit is 12,000"):
        read(content)
    monkeypatch.setattr(limits, "MOST_COLUMNS", 2)
    assert read(b"a,b,c\n1,2,3\n", {"c": "ignore"}).rows == 1


def test_the_budget_changes_the_batches_and_not_the_table(tmp_path):
    frame = pl.DataFrame({"n": range(3000), "note": [f"n{k}" * 100 for k in range(3000)]})
    frame.write_csv(tmp_path / "a.csv")
    table = convert(parse_source({"path": "a.csv"}, tmp_path), Survey(), tmp_path / "table", memory=20_000_000)
    assert len(table.parts) > 5
    assert table.scan().collect().equals(frame)


def test_dates_in_text_stay_dates_when_declared_continuous(read):
    table = read(b"day,n\n2020-01-31,1\n,2\nNA,3\n", {"day": "continuous"})
    assert table.scan().collect()["day"].to_list() == [date(2020, 1, 31), None, None]
    with pytest.raises(InputError, match="dates are imputed if all are written as 2024-01-31"):
        read(b"day,n\n01/02/2020,1\n,2\n", {"day": "continuous"})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_config_may_be_saved_as_powershell_saves_it(tmp_path, encoding):
    (tmp_path / "c.yaml").write_text("input: {path: größe.csv}\r\noutput: {path: out}\r\n", encoding)
    assert load_config(tmp_path / "c.yaml").source.path.endswith("größe.csv")
