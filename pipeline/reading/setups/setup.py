"""What every kind of set-up file is read into, and the pieces of syntax that they share."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from gerbil.discovery.census import plain
from gerbil.errors import InputError
from gerbil.spec.survey import Value

from ..codebook import Metadata

NAME = r"[^\W\d][\w.$#@]*"
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)"
QUOTED = r"""(?:"(?:[^"]|"")*"|'(?:[^']|'')*')"""
TEXT = rf"{QUOTED}(?:\s*\+\s*{QUOTED})*"  # SPSS joins long labels with +
SPAN = r"(?P<first>\d+)(?:\s*-\s*(?P<last>\d+))?"


@dataclass(frozen=True)
class Field:
    name: str
    start: int  # in bytes, from 0
    end: int  # exclusive
    is_text: bool = False
    decimals: int = 0  # implied
    always_divided: bool = False  # even where the cell has a decimal point


@dataclass(frozen=True)
class Setup:
    name: str
    fields: tuple[Field, ...]
    items: Mapping[str, Metadata]
    encoding: str | None = None  # of the data


class Draft:
    """A set-up file as it is being read. Variables are keyed in lower case."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.fields: list[Field] = []
        self.labels: dict[str, str] = {}
        self.value_labels: dict[str, dict[str, str]] = defaultdict(dict)  # values as they are written
        self.missing: dict[str, list[tuple[str, str]]] = defaultdict(list)
        self.encoding: str | None = None

    def take_fields(self, listing: str, pattern: str, make: Callable[[re.Match[str]], Field]) -> None:
        """Nothing of the listing may be left over, since a column that is misplaced would be misread in silence."""
        if self.fields:
            raise self.several_records()
        if rest := re.sub(pattern, " ", listing, flags=re.IGNORECASE).split():
            raise InputError(
                f"{self.name} lists its columns in a way that is not understood, at {rest[0][:40]!r}. "
                "Run it in its own program, and save the table from there."
            )
        self.fields = list(map(make, re.finditer(pattern, listing, re.IGNORECASE)))

    def several_records(self) -> InputError:
        return InputError(
            f"{self.name} describes several kinds of record, or several lines for a case. "
            "Ask for a rectangular extract, or run it in its own program and save the table from there."
        )

    def finish(self) -> Setup:
        if len({field.name for field in self.fields}) < len(self.fields):
            raise self.several_records()
        if wrong := [field.name for field in self.fields if not 0 <= field.start < field.end <= 2**24]:
            raise InputError(f"{self.name} gives {wrong[0]!r} columns that no line can have. Correct them.")
        return Setup(
            self.name, tuple(self.fields), {each.name: self._item(each) for each in self.fields}, self.encoding
        )

    def _item(self, field: Field) -> Metadata:
        key = field.name.lower()
        labels = {_value(value, field): label for value, label in self.value_labels.get(key, {}).items()}
        spans = [(_value(low, field), _value(high, field)) for low, high in self.missing.get(key, ())]
        return Metadata(
            self.labels.get(key) or None,
            {value: label for value, label in labels.items() if value is not None},
            user_missing=tuple((low, high) for low, high in spans if low is not None and high is not None),
        )


def _value(written: str, field: Field) -> Value | None:
    if field.is_text:
        return written.strip()
    return plain(float(written)) if re.fullmatch(rf"\s*{NUMBER}(e\d+)?\s*", written) else None


def span_of(found: re.Match[str]) -> tuple[int, int]:
    return int(found["first"]) - 1, int(found["last"] or found["first"])


def unquoted(text: str) -> str:
    """A quoted text, or several in a row, as one. Anything else as it is."""
    pieces = re.findall(QUOTED, text)
    return "".join(piece[1:-1].replace(piece[0] * 2, piece[0]) for piece in pieces) if pieces else text
