"""SAS transport files. ReadStat writes the header from one specimen row; the rows are streamed after it."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from string import ascii_lowercase

import numpy as np
import polars as pl
import pyreadstat
from numpy.typing import NDArray

from gerbil.errors import InputError

from .dataset import Dataset, Notes
from .fields import Field, measure, records, refuse_beyond, specimen
from .names import Naming, shortened

NAMING = Naming(
    illegal=r"[^A-Za-z0-9_]", first=r"[A-Za-z_]", reserved=r"(?i)_(n|all|error|numeric|character)_", length=32
)
EPOCH = 3653  # days from 1960 to 1970
LINE = 80
TIME_FORMATS = {"date": "DATE9.", "datetime": "DATETIME20.", "time": "TIME8."}
BUILT_IN_FORMATS = {
    "number": "BEST|COMMA|DOLLAR|PERCENT|E|F|Z|",
    "text": r"\$",
    "date": "DATE|YYMMDD|MMDDYY|DDMMYY|E8601DA",
    "datetime": "DATETIME|E8601DT",
    "time": "TIME|HHMM",
}
MEMBER = "IMPUTED"
FORMATS_SUFFIX = ".formats.sas"


def write_sas(dataset: Dataset, path: Path, notes: Notes) -> None:
    """Value labels, which the format lacks, go into a SAS program beside the file."""
    fields, rows = measure(dataset, NAMING, notes)
    if len(fields) > 9999:
        raise InputError(f"An .xpt file holds 9,999 variables, and the data has {len(fields):,}. Export to .csv.")
    for each in fields:
        refuse_beyond(each, 16.0**63, 32_767, ".xpt")
        if each.padded:
            notes.add("Spaces at the end of text are lost in", each.name)
    tags, value_labels = zip(*(each.tags(ascii_lowercase + "_", notes) for each in fields), strict=True)
    labels = [shortened(each.label, 256, each.name, notes) for each in fields]
    classic = all(len(each.name) <= 8 and each.width <= 200 for each in fields)
    classic = classic and all(len(label.encode()) <= 40 for label in labels)
    if not classic:
        notes.add("Long names, labels or text need version 8 of the transport format; SAS reads it with %xpt2loc")
    pyreadstat.write_xport(
        specimen(fields),
        path,
        file_label=shortened(dataset.label, 40, "the file", notes),
        column_labels=[label or None for label in labels],
        table_name=MEMBER,
        file_format_version=5 if classic else 8,
        variable_format={each.name: _format(each, dataset.origin) for each in fields},
    )
    written = path.read_bytes()
    header = written[: written.rindex(b"HEADER RECORD*******OBS") + LINE]
    if not classic:  # version 8 ends its header with the number of rows
        header = header[:-32] + f"{rows:15}".ljust(32).encode()

    def encode(at: int, values: pl.Series, _: int) -> NDArray:
        if fields[at].kind == "text":
            return np.strings.ljust(fields[at].fixed_text(values), fields[at].width, b" ")
        numbers = fields[at].numbers(values, EPOCH, (1, 1))
        if ((numbers != 0) & (np.abs(numbers) < 16.0**-65)).any():
            notes.add("Numbers nearer zero than 5.4e-79 became zero in", fields[at].name)
        stored = ibm_floats(numbers)
        for stand_in, letter in tags[at].items():
            stored[numbers == stand_in] = ord(letter.upper()) << 56
        return stored

    types = [f"S{each.width}" if each.kind == "text" else ">u8" for each in fields]
    with path.open("wb") as file:
        file.write(header)
        file.writelines(block.tobytes() for block in records(dataset, types, encode))
        file.write(b" " * (-file.tell() % LINE))
    if any(value_labels):
        program = path.with_suffix(FORMATS_SUFFIX)
        program.write_text(_formats_program(fields, tags, value_labels), encoding="utf-8")
        notes.add(f"An .xpt file holds no value labels. Run {program.name} in SAS to attach them")


def ibm_floats(numbers: NDArray[np.float64]) -> NDArray[np.uint64]:
    """A sign, a power of 16 in 7 bits and a 56-bit fraction, which holds a double's 53 exactly. NaN becomes `.`."""
    absent = np.isnan(numbers)
    vanishing = absent | (np.abs(numbers) < 16.0**-65)
    fraction, twos = np.frexp(np.where(vanishing, 1, np.abs(numbers)))
    sixteens = -(-twos // 4)
    bits = np.ldexp(fraction, 56 + twos - 4 * sixteens).astype(np.uint64)
    bits |= (sixteens + 64 + 128 * (numbers < 0)).astype(np.uint64) << np.uint64(56)
    bits[vanishing] = 0
    bits[absent] = ord(".") << 56
    return bits


def _format(each: Field, origin: str) -> str:
    # A user's own format lives in a catalogue, and SAS will not open a file that names one it cannot find.
    own = each.column.item.format or ""
    if origin in ("sas7bdat", "xpt") and re.fullmatch(rf"({BUILT_IN_FORMATS[each.kind]})\d+(\.\d*)?", own):
        return own
    return TIME_FORMATS.get(each.kind, "")


def _formats_program(fields: Sequence[Field], tags: Sequence[Mapping], labels: Sequence[Mapping]) -> str:
    definitions, uses = [], []
    for at, each in enumerate(fields):
        if not labels[at]:
            continue
        name = f"{'$' if each.kind == 'text' else ''}V{at + 1}F"
        definitions.append(f"  value {name}")
        for value, label in labels[at].items():
            if each.kind == "text":
                key = _quoted(value)
            else:
                key = f".{tags[at][value].upper()}" if value in tags[at] else repr(value).removesuffix(".0")
            definitions.append(f"    {key} = {_quoted(label)}")
        definitions[-1] += ";"
        uses.append(f"  format {each.name} {name}.;")
    attach = ["proc datasets library=work nolist;", f"  modify {MEMBER};", *uses, "quit;"]
    return "\n".join([f"/* Value labels for WORK.{MEMBER} */", "proc format;", *definitions, "run;", "", *attach, ""])


def _quoted(text: str) -> str:
    """In single quotes, inside which SAS expands no macro."""
    return "'" + re.sub(r"[\r\n]+", " ", text).replace("'", "''") + "'"
