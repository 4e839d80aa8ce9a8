import gzip
import zipfile

import pytest

from gerbil.errors import InputError
from gerbil_pipeline.reading import input_files, parse_source

DATA = b"0011012345Ann \r\n0029000050Bo  \r\n0032\r\n"
ROWS = [(1, 1, 123.45, "Ann"), (2, 9, 0.5, "Bo"), (3, 2, None, None)]
SETUPS = {
    "infix.do": """* It's an extract
set more off
quietly infix        ///
  int    id   1-3    ///
  byte   sex  4      /// one column
  double wt   5-10   ///
  str    name 11-14  ///
  using `"x.dat"'
replace wt = wt / 100
label var sex `"Sex; as "told""'
label define sex_lbl 1 `"Male"'
label define sex_lbl 9 `"NIU"', add
label values sex sex_lbl
""",
    "delimited.do": """#delimit ;
* a comment ;
infix id 1 - 3 sex 4 - 4
   long wt 5 - 10 str4 name 11 - 14
using [path]\\X.txt, clear ;
replace wt = wt/100 ;
label variable sex `"Sex; as "told""' ;
label values sex L ;
label define L
   1 "Male"
   9 "NIU" ;
""",
    "list.sps": """* The survey's file.
FILE HANDLE X / NAME = '[PATH]/X.TXT' LRECL = 14 .
DATA LIST FILE = X FIXED /
   id 1 - 3   sex 4 /* one column */
   wt 5-10 (2)   name 11 - 14 (A)
   .
VARIABLE LABELS id "Case" sex 'Sex; as ' + '"told"' .
value labels
  /sex 1 "Male" 9 "NIU"
  /name "Ann" "First".
MISSING VALUES sex (7 THRU HI).
""",
    "input.sas": """/* It's an extract; */
* so's this;
proc format; value sex_f 1 = "Male" 9 = "N" "IU" ; run;
data x; infile F pad lrecl=14;
input id 1-3 sex 4 wt 5-10 .2 name $ 11 - 14 ;
label id = "Case" sex = "Sex; as ""told\"\"";
format sex sex_f. wt 8.2; run;
""",
    "pointers.sas": """PROC FORMAT; VALUE S 1='Male' 9='NIU'; DATA x;
ATTRIB sex LABEL='Sex; as "told"' FORMAT=F1.;
INPUT @1 id 3. @4 sex 1. @5 wt 6.2 @11 name $4.;
FORMAT sex S.;
""",
    "codebook.xml": """<codeBook xmlns="ddi:codebook:2_5"><dataDscr>
<var name="id"><location StartPos="1" EndPos="3"/></var>
<var name="sex"><location StartPos="4" width="1"/><labl>Sex; as "told"</labl>
<catgry><catValu>01</catValu><labl>Male</labl></catgry><catgry><catValu>9</catValu><labl>NIU</labl></catgry></var>
<var name="wt" dcml="2"><location StartPos="5" EndPos="10"/></var>
<var name="name"><location StartPos="11" EndPos="14"/><varFormat type="character"/></var>
</dataDscr></codeBook>""",
}
DICTIONARY = """infile dictionary using x.raw {
_column(1) int id %3f
_column( 4 ) byte sex :s %1f `"Sex; as "told""'
_column(5) double wt %6.2f "Weight"
_column(11) str4 name %4s
}"""


def assert_read(table):
    assert table.scan().collect().rows() == ROWS
    sex = table.codebook.items["sex"]
    assert (sex.label, sex.value_labels) == ('Sex; as "told"', {1: "Male", 9: "NIU"})


@pytest.mark.parametrize("name", SETUPS)
def test_every_dialect_gives_the_same_table(read, tmp_path, name):
    (tmp_path / name).write_text(SETUPS[name])
    table = read(DATA, name="x.dat", setup=name)
    assert_read(table)
    assert table.survey.variable("sex").skipped == ((9,) if name == "list.sps" else None)


def test_a_namesake_is_found_beside_the_data_and_in_its_archive(read, tmp_path):
    (tmp_path / "x.dct").write_text(DICTIONARY)
    (tmp_path / "X.DO").write_text('infile using x\nlabel define s 1 Male 9 "NIU"\n')
    assert_read(read(gzip.compress(DATA), name="x.dat.gz"))
    assert len(input_files(parse_source({"path": "x.dat.gz"}, tmp_path))) == 3
    with zipfile.ZipFile(tmp_path / "family.zip", "w") as archive:
        archive.writestr("FAM.txt", DATA)
        archive.writestr("FAM.sas", SETUPS["input.sas"])
    assert_read(read("family.zip"))


@pytest.mark.parametrize("program", ["import delimited x.txt\nsummarize\n", SETUPS["infix.do"]])
def test_delimited_text_is_not_cut_by_a_namesake(read, tmp_path, program):
    (tmp_path / "x.do").write_text(program)
    assert read(b"id,sex\n1,2\n", name="x.txt").scan().collect().rows() == [(1, 2)]


def test_long_identifiers_keep_every_digit(read, tmp_path):
    (tmp_path / "x.sps").write_text("data list / id 1-18 n 19-36.\n")
    line = b"123456789012345678" + b"5".zfill(18)
    assert read(line + b"\n", name="x.dat").scan().collect().rows() == [("123456789012345678", 5)]


@pytest.mark.parametrize(
    ("data", "name", "setup", "message"),
    [
        (DATA + b"004x\n", "s.sps", SETUPS["list.sps"], "data row 4: s.sps puts the number 'sex' at 4-4"),
        (DATA + b"0041012", "s.sps", SETUPS["list.sps"], "line 4 stops within a number"),
        (b"0011\n0022\n", "s.sps", SETUPS["list.sps"], "lines of 4 characters, and s.sps describes 14"),
        (DATA, "s.sps", "DATA LIST RECORDS=2 /1 a 1-3 /2 b 1-3.", "several lines for a case"),
        (DATA, "s.sps", "DATA LIST / a TO c 1-3.", "not understood, at 'a'"),
        (DATA, "s.sas", "input type $ 1 @; if type = 'H' then input a 2-3;", "several kinds of record"),
        (DATA, "s.do", "infix a 1-3 using x if type == 1\ninfix b 1-3 using x", "several kinds of record"),
        (DATA, "s.xml", "<codeBook><fileStrc type='hierarchical'/></codeBook>", "several kinds of record"),
        (DATA, "s.xml", "<codeBook>", "not a whole DDI codebook"),
        (DATA, "s.do", "use x", "gives no positions"),
    ],
)
def test_what_could_be_misread_is_refused(read, tmp_path, data, name, setup, message):
    (tmp_path / name).write_text(setup)
    with pytest.raises(InputError, match=message):
        read(data, name="x.dat", setup=name)


def test_fixed_width_text_without_its_set_up_file_asks_for_it(read):
    with pytest.raises(InputError, match=r"looks like fixed-width text.*input\.setup"):
        read(b"0011012345\n0029 00050\n0032  1234\n0041000001\n", name="x.dat")
