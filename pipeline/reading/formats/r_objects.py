"""A data frame in R's .rds or .RData, with its factors, dates, and the labels and missing values that haven keeps."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from warnings import catch_warnings, simplefilter

import numpy as np
import polars as pl
from rdata.parser import CharFlags, RObject, RObjectType, parse_data

from gerbil.discovery.census import plain
from gerbil.errors import InputError

from ..codebook import STAND_INS, Metadata
from ..columns.naming import spare_name
from ..limits import Vet, require_room
from ..parts import FileTable, batch_rows, write_parts
from .containers import unreadable

COPIES = 4  # of the file: its bytes, the parser's, the arrays and the frame
STRING_BYTES = 500  # the parser makes an object of each text
STRING_HEADER = re.compile(rb"\x00[\x00\x04][\x00\x40\x80]\x09[\x00\xff]{2}")
FAILURES = (AssertionError, IndexError, KeyError, NotImplementedError, RecursionError, TypeError, ValueError)
LARGEST = float(np.finfo(np.float64).max)  # JSON has no infinity


def read_r(path: Path, name: str, encoding: str | None, vet: Vet, folder: Path) -> FileTable:
    require_room(name, COPIES * path.stat().st_size)
    data = path.read_bytes()
    require_room(name, COPIES * len(data) + STRING_BYTES * sum(1 for _ in STRING_HEADER.finditer(data)))
    try:
        with catch_warnings():
            simplefilter("ignore", UserWarning)  # about the file's extension
            parsed = parse_data(data)
    except FAILURES as error:
        raise unreadable(name, "it is not a whole R object") from error
    reader = _Reader(name, encoding or parsed.extra.encoding or "utf-8")
    frame = reader.data_frame(parsed.object)
    attributes = reader.attributes(frame)
    names = reader.values(attributes["names"]).fill_null("").to_list()
    vet(names)
    if len(set(names)) < len(names) or "" in names:
        raise InputError(f"{name} has columns without a name, or with the same one. Rename them.")
    columns = {column: reader.column(column, vector) for column, vector in zip(names, frame.value, strict=True)}
    if "row.names" in attributes and attributes["row.names"].info.type == RObjectType.STR:
        columns = {spare_name("rownames", names): (reader.values(attributes["row.names"]), Metadata()), **columns}
    table = pl.DataFrame({column: values for column, (values, _) in columns.items()})
    if table.is_empty():
        raise InputError(f"{name} has no rows. Export it again, or take it out of input.path.")
    parts = write_parts(table.iter_slices(batch_rows(table.width)), folder, "typed")
    return FileTable(name, "rds", parts, {column: item for column, (_, item) in columns.items()})


class _Reader:
    def __init__(self, name: str, encoding: str) -> None:
        self._name = name
        self._encoding = "utf-8" if encoding.upper() in ("ANSI_X3.4-1968", "ASCII", "US-ASCII") else encoding

    def data_frame(self, root: RObject) -> RObject:
        """The object itself, or a workspace's only data frame."""
        objects = dict(self._pairs(root)) if root.info.type == RObjectType.LIST else {"": root}
        frames = {key: each for key, each in objects.items() if "data.frame" in self._classes(self.attributes(each))}
        if len(frames) != 1:
            held = f"{len(frames)} data frames ({', '.join(frames)})" if frames else "no data frame"
            raise InputError(f"{self._name} holds {held}. Save the one table with saveRDS().")
        return next(iter(frames.values()))

    def attributes(self, vector: RObject) -> dict[str, RObject]:
        return dict(self._pairs(vector.attributes))

    def column(self, name: str, vector: RObject) -> tuple[pl.Series, Metadata]:
        attributes = self.attributes(vector)
        if vector.info.type not in (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.STR) or (
            "dim" in attributes and np.prod(attributes["dim"].value[1:]) != 1
        ):
            raise InputError(f"{self._name}: column {name!r} holds lists or a matrix. Give it one value a row.")
        classes, values = self._classes(attributes), self.values(vector)
        label = str(self.values(attributes["label"])[0]) if attributes.get("label") else None
        if "factor" in classes:
            levels = self.values(attributes["levels"])
            levels = (
                levels.cast(pl.Enum(levels.drop_nulls().unique(maintain_order=True)))
                if "ordered" in classes
                else levels
            )
            return levels.gather(values - 1), Metadata(label)
        if "Date" in classes:
            return values.cast(pl.Float64).floor().cast(pl.Int32, strict=False).cast(pl.Date), Metadata(label)
        if "POSIXct" in classes:
            counted = (values.cast(pl.Float64) * 1e6).round().cast(pl.Int64, strict=False)
            return counted.cast(pl.Datetime("us", "UTC")), Metadata(label)
        if "integer64" in classes:
            numbers = pl.Series(vector.value.view(np.int64))
            return numbers.set(numbers == -(2**63), None), Metadata(label)
        return values, self._documentation(label, values, attributes)

    def values(self, vector: RObject) -> pl.Series:
        if vector.info.type == RObjectType.STR:
            return pl.Series([self._text(each) for each in vector.value], dtype=pl.String)
        if vector.info.type != RObjectType.REAL:
            values = pl.Series(np.ma.getdata(vector.value))
            return values.set(pl.Series(np.ma.getmaskarray(vector.value)), None)
        # haven keeps Stata's .a to .z as a letter within R's NA.
        numbers = np.array(vector.value, np.float64)
        letters = np.where(np.isnan(numbers), (numbers.view(np.uint64) >> 32) & 0xFF, 0)
        for letter in np.unique(letters[letters > 0]).tolist():
            numbers[letters == letter] = STAND_INS.get(f".{chr(letter).lower()}", np.nan)
        return pl.Series(numbers, nan_to_null=True)

    def _documentation(self, label: str | None, values: pl.Series, attributes: dict[str, RObject]) -> Metadata:
        def listed(key: str) -> list[Any]:
            return list(map(plain, self.values(attributes[key]))) if key in attributes else []

        names = self.attributes(attributes["labels"]).get("names") if "labels" in attributes else None
        pairs = zip(listed("labels"), self.values(names), strict=True) if names else ()
        labels = {value: text for value, text in pairs if value is not None and text}
        spans = [(value, value) for value in listed("na_values") if value is not None]
        spans += [(max(ends[0], -LARGEST), min(ends[1], LARGEST))] if (ends := listed("na_range")) else []
        held = set(values.filter(values < -2e9).unique()) if values.dtype == pl.Float64 else set()
        special = {number: tag for tag, number in STAND_INS.items() if number in held or number in labels}
        return Metadata(label, labels, special=special, user_missing=tuple(spans))

    def _classes(self, attributes: dict[str, RObject]) -> list[str]:
        return self.values(attributes["class"]).to_list() if "class" in attributes else []

    def _pairs(self, node: RObject | None) -> Iterator[tuple[str, RObject]]:
        while node is not None and node.info.type == RObjectType.LIST:
            if node.tag is not None:
                yield str(self._text((node.tag.referenced_object or node.tag).value)), node.value[0]
            node = node.value[1]

    def _text(self, text: RObject) -> str | None:
        if text.value is None:
            return None
        marked = "utf-8" if text.info.gp & CharFlags.UTF8 else "cp1252" if text.info.gp & CharFlags.LATIN1 else None
        try:
            return str(text.value.decode(marked or self._encoding))
        except (UnicodeDecodeError, LookupError):
            raise InputError(f"{self._name} holds text that is not UTF-8. Set input.encoding, as to cp1252.") from None
