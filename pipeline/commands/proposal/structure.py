"""Guesses at a file's id, wave and weight columns, and at the pattern of a wide panel's names."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import polars as pl

from gerbil.spec.expressions import named
from gerbil.table.planning.inference import ID_NAME

from ...reading.columns.naming import match_pattern

PERSON = re.compile(r"(?i)person|respondent|subject|participant|pidp|hhidpn|caseno|serial|nr|idno|household|hh")
MEMBER = re.compile(r"(?i)(per|person|line|member|p)_?(no|nr|num|number)|line|member|pn")  # within a household
WAVE = re.compile(r"(?i)wave|round|sweep|welle|s?year|yr|time|visit|period|occasion|month|t")
WEIGHT = re.compile(
    r"(?i)wg?t|.*[_.](wg?t|weight)|wg?t[_.].*|(samp|survey|person|p|d|final)_?(weight|wg?t)|wt(int|mec).*"
)
MARKER = r"(?:wave|round|year|time|visit|yr|[wtry])"
SUFFIX = re.compile(rf"(?i).+?([_. -]{MARKER}?[_ ]?|wave|(?-i:(?<=[a-z])[WT])|)[0-9]+")
PREFIX = re.compile(rf"(?i)({MARKER}_?|)[0-9]+([_. -]?)[^\W\d].*")
NAMED_WAVE = re.compile(r"(?i).+([_.])(pre|post|baseline|followup|endline|midline)")


@dataclass(frozen=True)
class Pattern:
    text: str
    sure: bool  # q1_1, q1_2 may as well be the parts of one question


def guess_pattern(names: Sequence[str]) -> Pattern | None:
    candidates: Counter[str] = Counter()
    for name in names:
        if found := SUFFIX.fullmatch(name) or NAMED_WAVE.fullmatch(name):
            candidates["{name}" + found[1] + "{wave}"] += 1
        if found := PREFIX.fullmatch(name):
            candidates[found[1] + "{wave}" + found[2] + "{name}"] += 1
    judged = [each for text, _ in candidates.most_common(8) if (each := _judge(text, names))]
    return max(judged, key=lambda each: (each[0].sure, each[1], len(each[0].text)))[0] if judged else None


def _judge(text: str, names: Sequence[str]) -> tuple[Pattern, int] | None:
    places = list(match_pattern(text, names).values())
    series = {item: count for item, count in Counter(item for item, _ in places).items() if count > 1}
    waves = [wave for item, wave in places if item in series]
    if not series or len(waves) < 0.6 * len(series) * len(set(waves)):
        return None
    marked = bool(re.search("[A-Za-z]", text.replace("{name}", "").replace("{wave}", "")))
    years = all(isinstance(wave, int) and 1900 <= wave <= 2100 for wave in waves)
    worded = all(isinstance(wave, str) and NAMED_WAVE.fullmatch(f"x_{wave}") for wave in waves)
    numbered = all(isinstance(wave, int) for wave in waves)
    wave_by_wave = numbered and len(series) > 1 and waves == sorted(waves)
    sure = (marked and numbered) or years or worded or wave_by_wave
    return (Pattern(text, sure), len(waves)) if sure or (numbered and len(series) > 1) else None


def guess_keys(
    table: pl.LazyFrame, rows: int, given: tuple[str, ...], wave: str | None
) -> tuple[tuple[str, ...], str | None]:
    """Columns that are named like keys, and do identify the rows. What the user gave is kept."""
    schema = table.collect_schema()
    usable = [name for name, dtype in schema.items() if not dtype.is_nested()]
    named_so = [name for name in usable if ID_NAME.search(name) or PERSON.fullmatch(name)][:5]
    members = [name for name in usable if MEMBER.fullmatch(name)][:3]
    pairs = [(group, member) for group in named_so for member in (*named_so, *members) if group != member]
    waves = [wave] if wave else [None, *[name for name in usable if WAVE.fullmatch(name)][:5]]
    rounds: list[Sequence[tuple[str, ...]]] = [[given]] if given else [[(name,) for name in named_so], pairs]
    for candidates in rounds:
        for each_wave, ids in product(waves, candidates):
            keys = [*ids, *filter(None, [each_wave])]
            if set(keys) <= set(schema) and len(set(keys)) == len(keys):
                distinct = table.select(map(named, keys)).drop_nulls().unique().select(pl.len())
                if distinct.collect(engine="streaming").item() == rows:
                    return ids, each_wave
    return given, wave


def guess_weight(schema: pl.Schema) -> str | None:
    return next((name for name, dtype in schema.items() if dtype.is_numeric() and WEIGHT.fullmatch(name)), None)
