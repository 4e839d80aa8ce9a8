"""Values that look like missing-value codes, and how far each can be believed.

A value is suspected for its words (`words.py`) or for its place in its column (`outliers.py`). Place alone is weighed
against the rest of the column and of the table:

- The codes of a column have one width. Where 99 is a code, 7 and 9 are answers.
- Few respondents refuse or do not know. A code that many hold is more likely an answer, or "does not apply".
- A table uses its codes alike throughout, so what one is in most columns it may be in all.
- A label of unknown wording may name an answer, unless it is the label of that code all over the table.
"""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..spec.survey import Value
from .census import ValueCounts
from .outliers import outliers
from .words import Fate, fate_of_words

COMMON_SHARE = 0.15  # of a column's filled cells
COMMON_COUNT = 5
SHORT_SCALE = 6  # its highest answer leaves room for 7, 8 and 9


@dataclass(frozen=True)
class Evidence:
    """What is known of one column."""

    tally: ValueCounts
    declared: Collection[Value] = ()  # codes
    labels: Mapping[Value, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Suspect:
    """What to propose for a value. One in doubt is never `missing`, so that no answer can be overwritten."""

    fate: Fate | None  # None: leave it an answer
    doubt: str = ""  # why only the questionnaire can tell


def find_suspects(columns: Mapping[str, Evidence]) -> dict[str, dict[Value, Suspect]]:
    worded = {name: _by_words(column) for name, column in columns.items()}
    placed = {name: _by_place(column, worded[name]) for name, column in columns.items()}
    habits = _Habits(columns, worded, placed)
    found = {}
    for name, column in columns.items():
        widest = max(map(_width, [*placed[name], *worded[name], *_present(column)]), default=0)
        # Beside a wider code, one digit is an answer beyond doubt. Two may be a code that an older wave used.
        codes = [code for code in placed[name] if _width(code) != 1 or widest == 1]
        doubts = {code: habits.doubt(column, code, widest) for code in codes}
        if any(doubts[code] for code in codes if _width(code) == 1):
            doubts |= {code: doubts[code] or "a neighbouring code is in doubt" for code in codes if _width(code) == 1}
        found[name] = {value: Suspect(fate) for value, fate in worded[name].items()} | {
            code: Suspect((None if _width(code) == 1 else "skipped") if doubt else "missing", doubt)
            for code, doubt in doubts.items()
        }
    return found


def _present(column: Evidence) -> list[Value]:
    return [code for code in column.declared if code in column.tally.counts]


def _by_words(column: Evidence) -> dict[Value, Fate]:
    words = {value: column.labels.get(value, value) for value in column.tally.counts if value not in column.declared}
    return {value: fate for value, text in words.items() if isinstance(text, str) and (fate := fate_of_words(text))}


def _by_place(column: Evidence, worded: Collection[Value]) -> list[Value]:
    """With and without the codes that words reveal, so that no label hides one."""
    counts = {value: count for value, count in column.tally.counts.items() if value not in column.declared}
    found = set(outliers(counts))
    if worded:
        found.update(outliers({value: count for value, count in counts.items() if value not in worded}))
    return [value for value in counts if value in found and value not in worded]


def _width(code: Any) -> int:
    """The digits of a positive code; 0 for any other."""
    digits = re.fullmatch(r"([0-9]+)(\.[0-9]+)?", str(code))
    return len(digits[1]) if digits and digits[1][0] in "56789" else 0


def _family(code: Value) -> str:
    """7, 77 and 777 are one code at three widths. So are 98 and 998."""
    return re.sub(r"(\d)\1+", r"\1", str(code))


def _is_common(column: Evidence, code: Value) -> bool:
    count = column.tally.counts[code]
    return count >= COMMON_COUNT and count >= COMMON_SHARE * column.tally.total


class _Habits:
    """How the table as a whole uses its codes."""

    def __init__(
        self, columns: Mapping[str, Evidence], worded: Mapping[str, Collection], placed: Mapping[str, Collection]
    ) -> None:
        self.used: Counter[str] = Counter()  # columns, by family
        self.common: Counter[str] = Counter()
        self.labels: Counter[str] = Counter()
        self.labelled = sum(bool(column.labels) for column in columns.values())
        self.wide: Counter[bool] = Counter()  # short scales, by whether their codes have several digits
        for name, column in columns.items():
            self.used.update({_family(code) for code in placed[name]})
            self.common.update({_family(code) for code in placed[name] if _is_common(column, code)})
            self.labels.update({_wording(column.labels[code]) for code in placed[name] if code in column.labels})
            codes = {*placed[name], *worded[name], *_present(column)}
            answers = [value for value in column.tally.counts if value not in codes and not isinstance(value, str)]
            if answers and answers[-1] <= SHORT_SCALE and (widest := max(map(_width, codes), default=0)):
                self.wide[widest > 1] += 1

    def doubt(self, column: Evidence, code: Value, widest: int) -> str:
        family, label, negative = _family(code), column.labels.get(code), str(code).startswith("-")
        if _is_common(column, code):
            return f"it is {column.tally.counts[code] / column.tally.total:.0%} of the answers"
        if label and not negative and self.labels[_wording(label)] < max(3, self.labelled / 3):
            return "its label may name an answer"
        if self.common[family] > max(1, self.used[family] / 2):
            return "it is a common answer in other columns"
        if 0 < _width(code) < widest:
            return "the column has a wider code"
        if _width(code) == 1 and self.wide[True] > max(1, 2 * self.wide[False]):
            return "other short scales have codes of two digits"
        if not negative and str(code)[-1] not in "789":
            return "it is spelt like a special answer"
        return ""


def _wording(label: str) -> str:
    return re.sub(r"[\W\d]+", " ", label).strip().casefold()
