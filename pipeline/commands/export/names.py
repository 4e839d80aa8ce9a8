"""Column names and labels, made to fit a statistical package's rules."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count

from .dataset import Notes


@dataclass(frozen=True)
class Naming:
    """A package's rules for variable names. The first three are regular expressions."""

    illegal: str  # characters
    first: str
    reserved: str  # whole names
    length: int
    in_bytes: bool = False
    case_matters: bool = False

    def fit(self, names: Sequence[str], shorter: Mapping[str, int] | None = None) -> list[str]:
        """Distinct legal names. One that is legal already is never displaced by one that had to change."""
        key = str if self.case_matters else str.casefold
        lengths = [(shorter or {}).get(name, self.length) for name in names]
        fitted: dict[int, str] = {}
        taken = set()
        for at in sorted(range(len(names)), key=lambda at: self._legal(names[at], lengths[at]) != names[at]):
            options = (self._legal(names[at], lengths[at], f"_{copy}" if copy > 1 else "") for copy in count(1))
            fitted[at] = next(option for option in options if key(option) not in taken)
            taken.add(key(fitted[at]))
        return [fitted[at] for at in range(len(names))]

    def _legal(self, name: str, length: int, suffix: str = "") -> str:
        # Regular expressions count ² and ½ as word characters, and the packages do not.
        name = "".join(char if char.isascii() or char.isalpha() else "_" for char in name)
        name = re.sub(self.illegal, "_", name)
        if not re.match(self.first, name) or re.fullmatch(self.reserved, name):
            name = f"v{name}" if name.startswith("_") else f"v_{name}"
        return re.sub(r"\.$", "_", _cut(name, length - len(suffix), self.in_bytes)) + suffix


def shortened(label: str | None, length: int, subject: str, notes: Notes, in_bytes: bool = True) -> str:
    """The label within the format's limit, with a note if that took a cut."""
    short = _cut(label or "", length, in_bytes)
    if short != (label or ""):
        notes.add(f"Labels were cut to the format's {length} {'bytes' if in_bytes else 'characters'} in", subject)
    return short


def _cut(text: str, length: int, in_bytes: bool) -> str:
    return text.encode()[:length].decode(errors="ignore") if in_bytes else text[:length]
