"""Fixed-width text, cut as its set-up file says."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import polars as pl

from gerbil.errors import InputError

from ..limits import line_too_long, longest_line
from ..parts import FileTable, batch_rows, batches, write_parts
from ..setups import Field, Setup

EXACT_DIGITS = 15  # of a float
END_OF_FILE = b"\x1a"


def fits(path: Path, setup: Setup) -> bool:
    """Whether the first line has numbers where the set-up file has them, as a row of names would not."""
    with path.open("rb") as file:
        line = file.readline(longest_line())
    cells = [line[field.start : field.end].strip() for field in setup.fields if not field.is_text]
    return any(cells) and not any(cell.strip(b"0123456789+-.eE") for cell in cells)


class _TooManyDigits(Exception):
    """An identifier, which a float would round."""


def read_fixed_width(path: Path, name: str, setup: Setup, encoding: str | None, folder: Path) -> FileTable:
    while True:
        try:
            return _read(path, name, setup, encoding, folder)
        except _TooManyDigits as error:
            fields = (replace(field, is_text=True) if field.name in error.args else field for field in setup.fields)
            setup = replace(setup, fields=tuple(fields))


def _read(path: Path, name: str, setup: Setup, encoding: str | None, folder: Path) -> FileTable:
    fractional: set[str] = set()
    frames = _frames(path, name, setup, encoding or setup.encoding, fractional)
    if not (parts := write_parts(frames, folder, "cut")):
        raise InputError(f"{name} has no rows. Export it again, or take it out of input.path.")
    whole = {field.name for field in setup.fields if not field.is_text} - fractional
    typed = (
        pl.DataFrame([column.cast(pl.Int64) if column.name in whole else column for column in frame])
        for frame in batches(parts)
    )
    return FileTable(name, "text", write_parts(typed, folder, "typed"), setup.items)


def _lines(path: Path, name: str, setup: Setup) -> Iterator[bytes]:
    """Padded or cut to one length. A line may stop early between two fields, but not within a number."""
    width, limit = max(field.end for field in setup.fields), longest_line()
    within = {at for field in setup.fields if not field.is_text for at in range(field.start + 1, field.end)}
    reached = 0
    with path.open("rb") as file:
        for number, raw in enumerate(iter(lambda: file.readline(limit), b""), 1):
            line = (raw.removeprefix(b"\xef\xbb\xbf") if number == 1 else raw).rstrip(b"\r\n" + END_OF_FILE)
            if len(raw) == limit:
                raise line_too_long(name, number)
            if b"\r" in line or (len(line) in within and not raw.endswith(b"\n")):
                cause = "holds a carriage return" if b"\r" in line else "stops within a number"
                raise InputError(f"{name}, line {number:,} {cause}. Copy or unpack the file again.")
            if line.strip():
                reached = max(reached, len(line))
                yield line[:width].ljust(width)
    if reached and sum(field.start >= reached for field in setup.fields) > len(setup.fields) / 4:
        raise InputError(
            f"{name} has lines of {reached:,} characters, and {setup.name} describes {width:,}. Pair them."
        )


def _frames(path: Path, name: str, setup: Setup, encoding: str | None, fractional: set[str]) -> Iterator[pl.DataFrame]:
    """`fractional` gathers the columns of numbers that are not all whole."""
    width, lines, done = max(field.end for field in setup.fields), _lines(path, name, setup), 0
    numeric = {str(at): field for at, field in enumerate(setup.fields) if not field.is_text}
    while batch := list(islice(lines, batch_rows(2 * len(setup.fields) + width // 4))):
        block = np.frombuffer(b"".join(batch), np.uint8).reshape(len(batch), width)
        cells = pl.DataFrame({str(at): _cut(block, each, name, encoding) for at, each in enumerate(setup.fields)})
        cells = cells.select(pl.all().str.strip_chars().replace(["", "."], None))
        typed = cells.with_columns(_number(key, field) for key, field in numeric.items())
        for key, field in numeric.items():
            numbers, texts = typed[key], cells[key]
            if numbers.null_count() > texts.null_count():
                row = (numbers.is_null() & texts.is_not_null()).arg_true()[0]
                raise InputError(
                    f"{name}, data row {done + row + 1:,}: {setup.name} puts the number {field.name!r} at "
                    f"{field.start + 1}-{field.end}, which holds {texts[row]!r}. Check that the two belong together."
                )
            if field.end - field.start > EXACT_DIGITS and not field.decimals and (numbers.abs() >= 2**53).any():
                raise _TooManyDigits(field.name)
            if field.decimals or not (numbers == numbers.floor()).all():
                fractional.add(field.name)
        done += len(batch)
        yield pl.DataFrame([column.alias(field.name) for column, field in zip(typed, setup.fields, strict=True)])


def _cut(block: np.ndarray, field: Field, name: str, encoding: str | None) -> pl.Series:
    cells = np.ascontiguousarray(block[:, field.start : field.end])
    texts = cells.view(f"S{cells.shape[1]}").ravel()
    if cells.max() < 128:
        return pl.Series(texts).cast(pl.String)
    try:
        return pl.Series([text.decode(encoding or "utf-8") for text in texts], dtype=pl.String)
    except (UnicodeDecodeError, LookupError):
        raise InputError(f"{name}: {field.name!r} is not UTF-8. Set input.encoding, for example to cp1252.") from None


def _number(key: str, field: Field) -> pl.Expr:
    """Implied decimals apply to a cell without a point of its own, and a set-up file's division to every cell."""
    number = pl.col(key).cast(pl.Float64, strict=False).fill_nan(None)
    if not field.decimals:
        return number
    has_point = pl.col(key).str.contains(".", literal=True) & (not field.always_divided)
    # Polars would multiply by the reciprocal, which is not the nearest float.
    shifted = (pl.col(key) + f"e-{field.decimals}").cast(pl.Float64, strict=False)
    return pl.when(has_point).then(number).otherwise(shifted).alias(key)
