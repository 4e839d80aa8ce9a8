"""SPSS's .sav. ReadStat writes the dictionary from one specimen row; the rows are streamed after it."""

import re
import struct
import sys
from pathlib import Path
from string import ascii_lowercase
from typing import Any

import numpy as np
import polars as pl
import pyreadstat
from numpy.typing import NDArray

from gerbil.errors import InputError

from .dataset import Dataset, Notes
from .fields import DAY, Field, measure, records, refuse_beyond, specimen
from .names import Naming, shortened

NAMING = Naming(
    illegal=r"[^\w.@#$]",
    first=r"[^\W\d_]",
    reserved=r"(?i)all|and|by|eq|ge|gt|le|lt|ne|not|or|to|with",
    length=64,
    in_bytes=True,
)
EPOCH = 141_428  # days from 14 October 1582 to 1970
SYSTEM_MISSING = -sys.float_info.max
OPEN_ENDS = {-sys.float_info.max: -np.inf, sys.float_info.max: np.inf}  # LO and HI, in a codebook and to ReadStat
TIME_FORMATS = {"date": "DATE11", "datetime": "DATETIME20", "time": "TIME8"}
ROW_COUNT_AT = 80
LONG_ROW_COUNT = struct.pack("=4iq", 7, 16, 8, 2, 1)  # the record that holds the count again, in 64 bits


def write_spss(dataset: Dataset, path: Path, notes: Notes) -> None:
    fields, rows = measure(dataset, NAMING, notes)
    for each in fields:
        refuse_beyond(each, 1e308, 32_767, ".sav")
        if each.padded:
            notes.add("Spaces at the end of text are lost in", each.name)
    codes = [_codes(each, notes) for each in fields]
    types = [f"S{_stored_width(each.width)}" if each.kind == "text" else "f8" for each in fields]
    labels = {each.name: _value_labels(each, own, notes) for each, own in zip(fields, codes, strict=True)}
    pyreadstat.write_sav(
        specimen(fields),
        path,
        file_label=shortened(dataset.label, 64, "the file", notes),
        column_labels=[shortened(each.label, 255, each.name, notes) or None for each in fields],
        variable_value_labels=labels,
        missing_ranges={each.name: _user_missing(each, own, notes) for each, own in zip(fields, codes, strict=True)},
        variable_measure={each.name: each.column.item.measure or "unknown" for each in fields},
        variable_format={each.name: _format(each, codes[at], dataset.origin) for at, each in enumerate(fields)},
    )
    dictionary = bytearray(path.read_bytes()[: -sum(np.dtype(kind).itemsize for kind in types)])
    if not dictionary.endswith(struct.pack("=2i", 999, 0)):
        raise RuntimeError("ReadStat laid out the .sav row in a way that gerbil does not know")
    struct.pack_into("=i", dictionary, ROW_COUNT_AT, rows if rows < 2**31 else -1)
    if (at := dictionary.rfind(LONG_ROW_COUNT)) >= 0:
        struct.pack_into("=q", dictionary, at + len(LONG_ROW_COUNT), rows)

    def encode(at: int, values: pl.Series, _: int) -> NDArray:
        if fields[at].kind == "text":
            return _segments(fields[at].fixed_text(values))
        numbers = fields[at].numbers(values, EPOCH, (DAY, 1))
        stored = np.where(np.isnan(numbers), SYSTEM_MISSING, numbers)
        for stand_in, code in codes[at].items():
            stored[numbers == stand_in] = code
        return stored

    with path.open("wb") as file:
        file.write(dictionary)
        file.writelines(block.tobytes() for block in records(dataset, types, encode))


def _stored_width(width: int) -> int:
    """Text over 255 bytes is stored in segments of 256, counted as though each held 252."""
    full = (width - 1) // 252 if width > 255 else 0
    return 256 * full + -(-(width - 252 * full) // 8) * 8


def _segments(text: NDArray[np.bytes_]) -> NDArray[np.bytes_]:
    width = text.itemsize
    stored = np.zeros((len(text), _stored_width(width)), np.uint8)
    stored[:, np.arange(width) + np.arange(width) // 255] = text.view(np.uint8).reshape(-1, width)
    stored[stored == 0] = ord(" ")
    return stored.view(f"S{stored.shape[1]}").ravel()


def _codes(each: Field, notes: Notes) -> dict[int, float]:
    """User-missing codes for the special missing values, which SPSS lacks: -101 for .a, below all real values."""
    if each.kind == "text":
        return {}
    # A code that is an answer in another wave was given a stand-in, and gets its own number back.
    numbers = {key: float(text) for key, text in each.special.items() if re.fullmatch(r"-?\d+(\.\d+)?", text)}
    codes = {key: number for key, number in numbers.items() if _declared(each, number)}
    if others := [key for key in each.special if key not in codes]:
        real = [each.low, *(float(value) for value in each.value_labels if value not in each.special)]
        base = 10 ** max(2, len(f"{abs(min(real)):.0f}"))
        if base > 10**15:
            raise InputError(f"Column {each.column.name!r} leaves no room for user-missing codes. Export to .dta.")
        tags, _ = each.tags(ascii_lowercase, Notes())
        codes |= {key: float(-base - 1 - ascii_lowercase.index(tags[key])) for key in others}
        notes.add(f"Special missing values became labelled user-missing codes (.a is {-base - 1}) in", each.name)
    return codes


def _declared(each: Field, number: float) -> bool:
    spans: Any = each.column.item.user_missing
    return any(not isinstance(low, str) and low <= number <= high for low, high in spans)


def _value_labels(each: Field, codes: dict[int, float], notes: Notes) -> dict[Any, str]:
    labels: dict[Any, str] = {stand_in: each.special[stand_in] for stand_in in codes}
    labels.update(each.value_labels)
    return {codes.get(value, value): shortened(label, 120, each.name, notes) for value, label in labels.items()}


def _user_missing(each: Field, codes: dict[int, float], notes: Notes) -> list[Any]:
    """SPSS allows three single values, or one range and one value; of text, eight bytes."""
    spans: list[Any] = list(each.column.item.user_missing)
    new = [code for code in codes.values() if not _declared(each, code)]
    added = [(min(new), max(new))] if new else []
    ranges = sum(low != high for low, high in spans + added)
    if each.kind == "text":
        suits = not ranges and all(isinstance(low, str) and len(low.encode()) <= 8 for low, _ in spans)
    else:
        suits = not any(isinstance(low, str) for low, _ in spans)
    if not suits or len(spans + added) + ranges > 3:
        notes.add("User-missing codes are kept, but SPSS cannot declare them all, in", each.name)
        spans = []
    return [{"lo": OPEN_ENDS.get(low, low), "hi": OPEN_ENDS.get(high, high)} for low, high in spans + added]


def _format(each: Field, codes: dict[int, float], origin: str) -> str:
    own = each.column.item.format or ""
    if each.kind == "text":
        return ""
    if origin == "sav" and re.fullmatch(r"(?!A\d|AHEX)[A-Z]+\d+(\.\d+)?", own):
        return own
    digits = max(len(f"{value:.0f}") for value in (each.low, each.high, *codes.values()))
    plain = f"F{max(digits, 8)}.0" if each.whole else f"F{max(digits + 3, 8)}.2"
    return TIME_FORMATS.get(each.kind, plain if digits <= 37 else "E12.4")
