"""Stata's .dta, format 118 (Stata 14 and later), or 119 for more than 32,767 variables.

Written here because the libraries hold the whole table in memory and have no byte, int or float with `.a` to `.z`.
"""

import re
import shutil
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from string import ascii_lowercase
from tempfile import TemporaryFile
from typing import IO

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gerbil.errors import InputError

from .dataset import Dataset, Notes
from .fields import Field, measure, records, refuse_beyond
from .names import Naming, shortened

NAMING = Naming(
    illegal=r"\W",
    first=r"[^\W\d]",
    reserved=r"_all|_b|byte|_coef|_cons|double|float|if|in|int|long|_n|_N|_pi|_pred|_r_\w+|_rc|_se|_skip|str\d+|strL"
    r"|using|with",
    length=32,
    case_matters=True,
)
MI_NAME_LENGTH = 29  # of imputed and passive variables, which mi gives prefixes such as _1_
EPOCH = 3653  # days from 1960 to 1970
WIDEST_FIXED = 2045
LONG_TEXT = 32768
TIME_FORMATS = {"date": "%td", "datetime": "%tc", "time": "%tcHH:MM:SS"}


@dataclass(frozen=True)
class Storage:
    """A numeric type. The bits of `.` are `missing`, and those of `.a` to `.z` follow at intervals of `step`."""

    code: int
    dtype: str
    low: float
    high: float
    missing: int
    step: int
    format: str


BYTE = Storage(65530, "<i1", -127, 100, 101, 1, "%8.0g")
INT = Storage(65529, "<i2", -32767, 32740, 32741, 1, "%8.0g")
LONG = Storage(65528, "<i4", -2147483647, 2147483620, 2147483621, 1, "%12.0g")
FLOAT = Storage(65527, "<f4", -1.7e38, 1.7e38, 0x7F000000, 1 << 11, "%9.0g")
DOUBLE = Storage(65526, "<f8", -(2.0**1023), 2.0**1023, 0x7FE0 << 48, 1 << 40, "%10.0g")


def write_stata(dataset: Dataset, path: Path, notes: Notes) -> None:
    fields, rows = measure(dataset, NAMING, notes)
    if len(fields) > 120_000:
        raise InputError(f"Stata holds 120,000 variables, and the data has {len(fields):,}. Export to .parquet.")
    for each in fields:
        refuse_beyond(each, DOUBLE.high, 2 * 10**9, ".dta")
    large = len(fields) > 32_767
    tags, labels = zip(*(each.tags(ascii_lowercase, notes) for each in fields), strict=True)
    tables = [_label_table(each, tags[at], labels[at], notes) for at, each in enumerate(fields)]
    codes, types = zip(*map(_type, fields), strict=True)
    label = shortened(dataset.label, 80, "the file", notes, in_bytes=False).encode()
    sections = {
        "variable_types": struct.pack(f"<{len(fields)}H", *codes),
        "varnames": _padded([each.name for each in fields], 129),
        "sortlist": bytes((len(fields) + 1) * (4 if large else 2)),
        "formats": _padded([_format(each, dataset.origin) for each in fields], 57),
        "value_label_names": _padded([each.name if own else "" for each, own in zip(fields, tables, strict=True)], 129),
        "variable_labels": _padded([shortened(e.label, 80, e.name, notes, in_bytes=False) for e in fields], 321),
        "characteristics": b"",
    }
    waiting: dict[int, pl.Series] = {}  # a block's long texts, by variable
    last_long_text = max((at for at, code in enumerate(codes) if code == LONG_TEXT), default=None)
    with path.open("wb") as file, TemporaryFile(dir=path.parent) as long_texts:

        def encode(at: int, values: pl.Series, done: int) -> NDArray:
            if codes[at] == LONG_TEXT:
                waiting[at + 1] = fields[at].text(values).cast(pl.Binary)
                references = _references(waiting[at + 1], at + 1, done + 1, 24 if large else 16)
                if at == last_long_text:
                    _set_aside(waiting, done + 1, long_texts)
                return references
            return (
                fields[at].fixed_text(values) if fields[at].kind == "text" else _numbers(fields[at], values, tags[at])
            )

        header = _tagged("release", b"119" if large else b"118") + _tagged("byteorder", b"LSF")
        header += _tagged("K", struct.pack("<I" if large else "<H", len(fields))) + _tagged(
            "N", struct.pack("<Q", rows)
        )
        header += _tagged("label", struct.pack("<H", len(label)) + label) + _tagged("timestamp", b"\0")
        file.write(b"<stata_dta>" + _tagged("header", header))
        offsets = [0]
        for name, content in {"map": bytes(14 * 8), **sections}.items():
            offsets.append(file.tell())
            file.write(_tagged(name, content))
        offsets.append(file.tell())
        file.write(b"<data>")
        file.writelines(block.tobytes() for block in records(dataset, types, encode))
        file.write(b"</data>")
        offsets.append(file.tell())
        file.write(b"<strls>")
        long_texts.seek(0)
        shutil.copyfileobj(long_texts, file)
        file.write(b"</strls>")
        for content in (_tagged("value_labels", b"".join(tables)), b"</stata_dta>", b""):
            offsets.append(file.tell())
            file.write(content)
        file.seek(offsets[1])
        file.write(_tagged("map", struct.pack("<14Q", *offsets)))


def _storage(each: Field) -> Storage:
    """The column's own type, or the next wider one: Stata keeps the top of each range for missing values."""
    dtype = each.column.dtype
    if dtype in (pl.Boolean, pl.Int8, pl.UInt8):
        options = [BYTE, INT]
    elif dtype in (pl.Int16, pl.UInt16):
        options = [INT, LONG]
    else:
        options = [LONG] if dtype.is_integer() or dtype == pl.Date else [FLOAT] if dtype == pl.Float32 else []
    return next((option for option in options if option.low <= each.low and each.high <= option.high), DOUBLE)


def _type(each: Field) -> tuple[int, str]:
    """Stata's code for the field's type, and NumPy's."""
    if each.kind != "text":
        return _storage(each).code, _storage(each).dtype
    return (each.width, f"S{each.width}") if each.width <= WIDEST_FIXED else (LONG_TEXT, "<u8")


def _format(each: Field, origin: str) -> str:
    if each.kind == "text":
        return f"%{each.width}s" if each.width <= WIDEST_FIXED else "%9s"
    own = each.column.item.format or ""
    if origin == "dta" and own.startswith(TIME_FORMATS.get(each.kind, "%")[:3]) and not re.fullmatch(r"%.?\d+s", own):
        return own
    return TIME_FORMATS.get(each.kind, _storage(each).format)


def _numbers(each: Field, values: pl.Series, tags: Mapping[int, str]) -> NDArray:
    storage = _storage(each)
    numbers = each.numbers(values, EPOCH, (1, 1000))
    special = {letter: numbers == stand_in for stand_in, letter in tags.items()}
    absent = np.logical_or.reduce([np.isnan(numbers), *special.values()])
    stored = np.where(absent, 0, numbers).astype(storage.dtype)
    bits = stored.view(f"<i{stored.itemsize}")
    bits[absent] = storage.missing
    for letter, where in special.items():
        bits[where] = _tag_bits(storage, letter)
    return stored


def _tag_bits(storage: Storage, letter: str) -> int:
    return storage.missing + storage.step * (ascii_lowercase.index(letter) + 1)


def _references(texts: pl.Series, variable: int, first_row: int, shift: int) -> NDArray[np.uint64]:
    """What the rows hold in place of long texts: their variable and row, or 0 for an empty one."""
    rows = np.arange(first_row, first_row + len(texts), dtype=np.uint64)
    return (np.uint64(variable) | rows << np.uint64(shift)) * (texts.bin.size() > 0).to_numpy()


def _set_aside(columns: Mapping[int, pl.Series], first_row: int, file: IO[bytes]) -> None:
    """Long texts are stored apart from the rows. Stata requires them in the order of the cells, row by row."""
    for row, texts in enumerate(zip(*columns.values(), strict=True), first_row):
        for variable, text in zip(columns, texts, strict=True):
            if text:
                file.write(b"GSO" + struct.pack("<IQBI", variable, row, 130, len(text) + 1) + text + b"\0")


def _label_table(each: Field, tags: Mapping[int, str], labels: Mapping, notes: Notes) -> bytes:
    entries = {}
    for value, label in labels.items():
        if each.kind == "text" or not (value.is_integer() if isinstance(value, float) else True):
            notes.add("Stata labels whole numbers only, so other value labels were left out of", each.name)
        elif value in tags or LONG.low <= value <= LONG.high:
            key = _tag_bits(LONG, tags[value]) if value in tags else int(value)
            entries[key] = shortened(label, 32_000, each.name, notes).encode() + b"\0"
        else:
            notes.add("Stata labels numbers up to two thousand million, so some labels were left out of", each.name)
    if not entries:
        return b""
    keys = sorted(entries)
    *starts, size = np.cumsum([0, *(len(entries[key]) for key in keys)])
    table = struct.pack(f"<{2 + 2 * len(keys)}i", len(keys), size, *starts, *keys) + b"".join(
        map(entries.__getitem__, keys)
    )
    return _tagged("lbl", struct.pack("<i", len(table)) + _padded([each.name], 129 + 3) + table)


def _tagged(tag: str, content: bytes) -> bytes:
    return f"<{tag}>".encode() + content + f"</{tag}>".encode()


def _padded(texts: Sequence[str], width: int) -> bytes:
    return b"".join(text.encode().ljust(width, b"\0") for text in texts)
