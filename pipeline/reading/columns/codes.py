"""Which values of each column are missing or skipped: those declared, those the file marks, and the suspects."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from gerbil.discovery.census import ValueCounts, plain
from gerbil.discovery.reviewing import unvouched
from gerbil.discovery.suspects import Suspect
from gerbil.discovery.words import Fate, fate_of_words
from gerbil.spec.survey import Survey, Value, Variable

from ..codebook import FIRST_WORD_STAND_IN, STAND_INS, Metadata
from .drift import is_text
from .spelling import BLANKS

_NUMBER = r"-?[0-9]+(?:\.[0-9]+)?"
RANGE = re.compile(rf"({_NUMBER}|lo\w*) thru ({_NUMBER}|hi\w*)", re.IGNORECASE)
FATES: tuple[Fate, Fate] = ("missing", "skipped")
LISTED_COLUMNS = 3


@dataclass(frozen=True)
class Codes:
    """One column's codes, as the table holds them."""

    declared: Mapping[Value, Fate]
    marked: Mapping[Value, Fate]  # the file calls them missing, and the user has not said which kind: applied
    suspected: Mapping[Value, Fate]  # not applied
    doubts: Mapping[Value, str] = field(default_factory=dict)  # why a value, suspected or not, may be an answer

    def with_suspects(self, found: Mapping[Value, Suspect], variable: Variable) -> "Codes":
        found = unvouched(found, variable)
        suspected = {value: each.fate for value, each in found.items() if each.fate}
        return replace(self, suspected=suspected, doubts={v: each.doubt for v, each in found.items() if each.doubt})

    def of(self, fate: Fate, suspected: bool = False) -> tuple[Value, ...]:
        every = {**(self.suspected if suspected else {}), **self.marked, **self.declared}
        return tuple(sorted((value for value in every if every[value] == fate), key=lambda v: (isinstance(v, str), v)))


def written(variable: Variable, survey: Survey, fate: Fate) -> tuple[Value, ...]:
    own = getattr(variable, fate)
    return tuple(code for code in getattr(survey, fate) if code not in (variable.levels or ())) if own is None else own


def declared_words(variable: Variable, survey: Survey) -> list[str]:
    """The declared codes that need a stand-in among numbers."""
    codes = [code for code in written(variable, survey, "missing") if code not in BLANKS]
    return [code for code in (*codes, *written(variable, survey, "skipped")) if _is_word(code)]  # type: ignore[misc]


def word_stand_ins(survey: Survey) -> dict[str, int]:
    """They depend on the config alone, so that all files of a survey agree."""
    words = {word for variable in (Variable(), *survey.variables.values()) for word in declared_words(variable, survey)}
    return {word: FIRST_WORD_STAND_IN - position for position, word in enumerate(sorted(words))}


def _is_word(code: Value) -> bool:
    return isinstance(code, str) and not (
        code.lower() in STAND_INS or re.fullmatch(f"{_NUMBER}|", code) or RANGE.match(code)
    )


def find_codes(
    variable: Variable, survey: Survey, item: Metadata, dtype: pl.DataType, tally: ValueCounts, between: Callable
) -> Codes:
    """Those declared and marked. `between(low, high)` lists the column's distinct values in a range."""
    declared: dict[Value, Fate] = {}
    # A variable's own list outranks the file's.
    for fate in sorted(FATES, key=lambda each: getattr(variable, each) is not None):
        for code in written(variable, survey, fate):
            declared |= dict.fromkeys(_held_as(code, item, dtype, tally, between), fate)
    known = {*declared, *(variable.levels or ()), *map(str, variable.levels or ()), variable.mass, variable.otherwise}
    ranges = [between(low, high) if low != high else [low] for low, high in item.user_missing]
    flagged = [*item.special, *(value for values in ranges for value in values)]
    marked = {
        value: fate_of_words(item.value_labels.get(value, "")) or "missing"
        for value in flagged
        if value not in known and (value in tally.counts or between(value, value))
    }
    return Codes(declared, marked, {})


def _held_as(code: Value, item: Metadata, dtype: pl.DataType, tally: ValueCounts, between: Callable) -> Iterable[Value]:
    """The values of a column that a code in the config means."""
    if is_text(dtype):
        if isinstance(code, str | bool):
            return [code]
        number = re.compile(rf"0*{re.escape(str(plain(code)))}(\.0+)?")
        return [value for value in tally.counts if number.fullmatch(value)] or [str(plain(code))]
    if not dtype.is_numeric():
        return [code] if dtype.is_temporal() and isinstance(code, str) and code[:1].isdigit() else []
    text = str(plain(code))
    stand_ins = [number for number, spelling in item.special.items() if spelling in (text, text.lower())]
    stand_ins = [number for number in stand_ins if number in tally.counts]
    if span := RANGE.fullmatch(text):
        low, high = (
            float(end if end[-1].isdigit() else far) for end, far in zip(span.groups(), ("-2e9", "inf"), strict=True)
        )
        return between(low, high)
    if not isinstance(code, str):
        return stand_ins or [code]
    return stand_ins or ([plain(float(text))] if re.fullmatch(_NUMBER, text) else [])


def apply_codes(variable: Variable, survey: Survey, codes: Codes, dtype: pl.DataType) -> Variable:
    """The variable with lists of its own wherever the file-wide ones, read literally, would not do."""
    changes: dict[str, Any] = {}
    for fate in FATES:
        # Order counts: the first skip code is the one given to a question that was not asked.
        held = tuple(value for value, its in {**codes.declared, **codes.marked}.items() if its == fate)
        literal = {code for code in getattr(survey, fate) if isinstance(code, str) == is_text(dtype)}
        if getattr(variable, fate) is not None or set(held) != literal:
            changes[fate] = held
    return replace(variable, **changes)


def spell(value: Value, item: Metadata) -> str:
    """A code as it is written in YAML."""
    shown = item.special.get(value, value)  # type: ignore[arg-type]
    is_number = isinstance(shown, str) and shown is not value and re.fullmatch(_NUMBER, shown)
    return str(shown) if is_number else yaml_text(plain(shown))


def yaml_name(name: str) -> str:
    is_plain = re.fullmatch(r"[^\W\d]\w*", name) and name.lower() not in ("true", "false", "null")
    return name if is_plain else yaml_text(name)


def yaml_text(value: object) -> str:
    return json.dumps(value, ensure_ascii=not str(value).isprintable())


def code_entries(codes: Codes, item: Metadata) -> list[str]:
    """The `missing: [...]` and `skipped: [...]` that would declare everything found."""
    codes = replace(codes, suspected={**dict.fromkeys(codes.doubts, "skipped"), **codes.suspected})
    fates = [fate for fate in FATES if fate in {*codes.marked.values(), *codes.suspected.values()}]
    lists = {fate: codes.of(fate, suspected=True) for fate in fates}
    ordered = {fate: sorted(values, key=lambda v: item.special.get(v, "")) for fate, values in lists.items()}  # type: ignore[arg-type]
    return [f"{fate}: [{', '.join(spell(value, item) for value in values)}]" for fate, values in ordered.items()]


def describe(values: Iterable[Value], item: Metadata) -> str:
    labels = item.value_labels
    return ", ".join(spell(value, item) + (f" ({labels[value]})" if value in labels else "") for value in values)


def code_warnings(codes: Mapping[str, Codes], items: Mapping[str, Metadata]) -> Iterator[str]:
    """One warning for each column, or for each group of many columns with the same finding."""
    groups: dict[tuple[str, str], list[str]] = {}
    for name, found in codes.items():
        item, findings = items[name], []
        for fate, effect in zip(FATES, ("will be imputed", "will be kept as a skip"), strict=True):
            if values := [value for value in found.marked if found.marked[value] == fate]:
                findings.append(f"the file marks {describe(values[:12], item)} as missing, which {effect}")
        if suspects := [*found.suspected, *(value for value in found.doubts if value not in found.suspected)]:
            verb = "looks like a code but counts" if len(suspects) == 1 else "look like codes but count"
            findings.append(f"{describe(suspects, item)} {verb} as answered")
        if found.doubts:
            findings.append(f"if {describe(found.doubts, item)} is an answer, `missing: []` says so")
        if findings:
            groups.setdefault(("; ".join(findings), ", ".join(code_entries(found, item))), []).append(name)
    for (finding, entries), names in groups.items():
        many = len(names) > LISTED_COLUMNS
        for name in names[:1] if many else names:
            subject = f"Columns {', '.join(map(repr, names))}" if many else f"Column {name!r}"
            yield (
                f"{subject}: {finding}. Codes under `missing` are imputed and those under `skipped` kept. "
                f"Add under variables{', for each' if many else ''}: {yaml_name(name)}: {{{entries}}}"
            )
