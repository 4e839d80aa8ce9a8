"""The records of a SAS transport file. They are decoded here because the libraries drop .A to .Z from them."""

import mmap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from gerbil.discovery.words import SPECIAL_TAGS
from gerbil.errors import InputError

from ..parts import batch_rows
from .containers import unreadable

CARD = 80  # every header is one card, and the data is padded with spaces to a whole card
TAG_OF_BYTE = {ord(tag[1].upper()): tag for tag in SPECIAL_TAGS}

Batch = list[tuple[pl.Series, pl.Series | None]]  # each column's values, and what stood in the place of its nulls


def transport_batches(path: Path, name: str, meta: Any, schema: pl.Schema, encoding: str | None) -> Iterator[Batch]:
    widths = [meta.variable_storage_width[column] for column in meta.column_names]
    record = sum(widths)
    with path.open("rb") as file:
        start, rows = _extent(file, name, record)
        file.seek(start)
        step = batch_rows(record // 8 + 1)
        for done in range(0, rows, step):
            block = np.frombuffer(file.read(min(step, rows - done) * record), np.uint8).reshape(-1, record)
            fields = np.split(block, np.cumsum(widths)[:-1], axis=1)
            yield [
                (_text(field, column, name, encoding), None) if dtype == pl.String else _number(field, column)
                for field, column, dtype in zip(fields, meta.column_names, schema.dtypes(), strict=True)
            ]


def _extent(file: Any, name: str, record: int) -> tuple[int, int]:
    """Where the records start, and how many there are. The format does not say."""
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        start = data.find(b"HEADER RECORD*******OBS") + CARD
        size = len(data) - start
        rows = size // record
        if size % CARD or data[start + rows * record :].strip(b" \x00"):
            raise unreadable(name, "it ends in the middle of a record")
        while rows and size - (rows - 1) * record < CARD and not data[start + (rows - 1) * record :].strip(b" "):
            rows -= 1
    file.seek(start)
    while cards := file.read(CARD << 16):
        if b"HEADER RECORD*******MEMB" in cards:
            raise InputError(f"{name} holds more than one data set. Export the one to impute to a file of its own.")
    return start, rows


def _number(field: np.ndarray, column: str) -> tuple[pl.Series, pl.Series]:
    """IBM floats: a sign, seven bits of a power of 16, and a fraction. With no fraction, the first byte is a tag."""
    padded = np.zeros((len(field), 8), np.uint8)
    padded[:, : field.shape[1]] = field
    first = padded[:, 0].astype(np.int32)
    fraction = padded.view(">u8")[:, 0] & np.uint64((1 << 56) - 1)
    values = np.ldexp(fraction.astype(np.float64), 4 * ((first & 127) - 64) - 56) * np.where(first & 128, -1, 1)
    values[np.abs(values) < 1e-78] = 0  # the smallest IBM float, 5.4e-79, is how some writers spell zero
    absent = (fraction == 0) & np.isin(first, [ord("."), *TAG_OF_BYTE])
    values[absent] = np.nan
    tags = pl.Series(first * absent).replace_strict(TAG_OF_BYTE, default=None, return_dtype=pl.String)
    return pl.Series(column, values, nan_to_null=True), tags


def _text(field: np.ndarray, column: str, name: str, encoding: str | None) -> pl.Series:
    cells = np.ascontiguousarray(field).view(f"S{field.shape[1]}")[:, 0].tolist()
    try:
        return pl.Series(column, [cell.decode(encoding or "utf-8").rstrip(" ") for cell in cells], pl.String)
    except UnicodeDecodeError:
        raise InputError(
            f"{name}, column {column!r} is not valid {encoding or 'utf-8'}, and a transport file does not name its "
            "encoding. Set input.encoding; SAS on Windows writes cp1252."
        ) from None
