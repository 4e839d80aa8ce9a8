"""A column's type and levels, where the user did not give them."""

import json
import re
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ...data.entries import convert, natural_order
from ...errors import InputError, nearest
from ...spec.survey import Kind, Variable
from ..chunking import FEWEST
from ..profiling.tally import Tally

MAX_LEVELS = 500
MAX_PREDICTOR_LEVELS = 100  # of undeclared text without gaps, which would only predict
MAX_ORDINAL_LEVELS = 12  # of undeclared numbers
ID_NAME = re.compile(
    r"(?i:(^|[\W_])(id|uuid|seqn)$|^id[\W_]|^(case|person|resp|row|hh|p)id$|^(idcode|rownames|unnamed: 0)$)|[a-z]I[dD]$"
)
# Also the end of "paid" and "acid", so it needs support from the values.
WEAK_ID_NAME = re.compile(
    r"(?i).*(id|serial|ident|idn[or]|idnum)\w?\d*|(.*[\W_])?(case|hh|fam|resp)\w*?(no|nr|num|number)"
)
CHANCE_TIES = 8  # that a quantity would have had; the chance of none is exp(-8)
CODE_WORDS = re.compile(
    r"code|cd|race|eth|ethnic\w*|region|state|county|country|province|district|occ|occup\w*|ind|industry|sector|job"
    r"|marital|marst\w*|relig\w*|party|language|type|site|school|sch|stratum|strata|psu"
)
DATE = re.compile(r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?[- ]?[A-Za-z]{3}[- ]?\d{4})([T ].*)?")


class Verdict(NamedTuple):
    kind: Kind | None  # None carries the column through
    reason: str = ""  # empty if the user decided


def _carried(dtype: pl.DataType, name: str, tally: Tally, fullest: Tally, gaps: bool) -> str | None:
    """Why an undeclared column is no survey item."""
    values, answers = fullest.values, fullest.total
    unique = fullest.own.max() == 1
    if dtype == pl.String:
        numbers = sum(convert(value, pl.Float64()) is not None for value in tally.values[:100])
        hint = "; to impute it as numbers, declare it continuous and list any other text under `missing`"
        hint = hint if 2 * numbers > len(tally.values[:100]) else ""
        if all(DATE.fullmatch(value) for value in tally.values):
            return "it holds dates"
        if len(tally.values) > MAX_LEVELS:
            return f"it is free text or an identifier, with more than the limit of {MAX_LEVELS} levels{hint}"
        if (unique and answers >= (8 if gaps else 3)) or len(values) > max(20, answers / 2):
            return f"it is free text or an identifier, with {len(values)} different values in {answers} answers{hint}"
        if not gaps and len(tally.values) > MAX_PREDICTOR_LEVELS:
            return f"it has no gaps and {len(tally.values)} levels; declare it categorical to use it as a predictor"
    elif dtype.is_numeric() and (values == np.round(values)).all():
        many, span = len(values) > MAX_ORDINAL_LEVELS, int(tally.values[-1]) - int(tally.values[0])
        serial = dtype.is_integer() and tally.own.max() == 1 and span < 1.1 * tally.total
        numbered = many and not gaps and (serial or _never_ties(fullest) or _is_numbering(name, fullest))
        if numbered or (ID_NAME.search(name) and (many or (unique and answers >= 3))):
            return "it looks like an identifier; declare its type to use it"
    return None


def _never_ties(tally: Tally) -> bool:
    """No whole number occurs twice, though they lie so close that a quantity's would.

    Among n values at a density of d to the unit, chance makes n d / 2 ties. Evenly spaced ones are a grid, as of doses.
    """
    values, below = tally.values.astype(np.float64), np.cumsum(tally.counts) - tally.counts
    sizes, spans = np.diff(below[::10]), np.diff(values[::10])
    is_grid = tally.total < 1000 and len(np.unique(np.diff(values))) == 1
    # A tally in bins shows only the ties of one value in each, and only within a chunk.
    visible = 1 if tally.exact else len(values) * min(FEWEST, tally.total) / tally.total**2
    return bool(tally.own.max() == 1 and not is_grid and visible * (sizes**2 / spans).sum() / 2 >= CHANCE_TIES)


def _is_numbering(name: str, tally: Tally) -> bool:
    """A name like an identifier's, on many values that each have few rows, and that are spread evenly or are long."""
    values, counts = tally.values.astype(np.float64), tally.counts
    if not WEAK_ID_NAME.fullmatch(name) or (tally.exact and len(values) < max(30, tally.total / 20)):
        return False
    ends = np.cumsum(counts) / tally.total
    is_even = np.abs(ends - (values - values[0]) / np.ptp(values)).max() < 0.1
    return bool(is_even or (values[0] >= 10_000 and values[-1] < 10 * values[0] and tally.own.max() <= 20))


def _number_verdict(tally: Tally) -> Verdict:
    values, distinct = tally.values, len(tally.values)
    if distinct <= min(MAX_ORDINAL_LEVELS, tally.total / 2) and (values == np.round(values)).all():
        return Verdict("ordinal", f"it has {distinct} whole values; declare it categorical if they have no order")
    at = mass_position(tally)
    heap, others = tally.own[at], np.delete(tally.own, at).max()
    if distinct > MAX_ORDINAL_LEVELS and (heap >= tally.total / 4 or heap >= max(tally.total / 10, 2 * others, 5)):
        return Verdict("semicontinuous", f"{heap / tally.total:.0%} of its answers are {values[at]:g}")
    return Verdict("continuous", f"it has {distinct if tally.exact else 'thousands of'} distinct numbers")


def is_code_name(name: str) -> bool:
    return any(CODE_WORDS.fullmatch(word.lower()) for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name))


def may_be_codes(name: str, tally: Tally) -> bool:
    """Whether whole numbers go by a name that unordered codes often have."""
    named = is_code_name(name)
    return named and len(tally.values) <= MAX_LEVELS and bool((tally.values == np.round(tally.values)).all())


def _plainly_numbered(levels: list[str]) -> bool:
    """Numbers, numbered labels ("1 poor", "2 fair") or one wording ("0-4 km", "5+ km"); not "6 months" and "1 year"."""
    if all(convert(level, pl.Float64()) is not None for level in levels):
        return True
    parts = [found.groups() for level in levels if (found := re.fullmatch(r"([^\d-]*)(\d++)(?![.,]\d)(.*)", level))]
    numbers = [int(number) for _, number, _ in parts]
    if len(set(numbers)) < len(levels) or len({stem for stem, _, _ in parts}) > 1:
        return False
    wordings = {re.sub(r"[\W\d]", "", rest) for _, _, rest in parts}
    coded = all(re.match(r"[.):=_]| - ", rest) for _, _, rest in parts)
    return len(wordings) == 1 or coded or (numbers[0] <= 1 and numbers[-1] - numbers[0] == len(numbers) - 1)


def mass_position(tally: Tally) -> int:
    """Zero or the minimum, whichever was answered more often."""
    zero = int(np.argmax(tally.values == 0))
    return zero if tally.own[zero] >= tally.own[0] else 0


def infer_kind(name: str, variable: Variable, stored: pl.DataType, tally: Tally, fullest: Tally, gaps: bool) -> Verdict:
    """`tally` holds the answers of all waves, and `fullest` those of the wave with the most."""
    if not tally.total:
        return Verdict(None, "it has no answers")
    if variable.type == "checkbox":  # an undeclared code is a third level, as in any other column
        return Verdict("binary" if len(tally.values) <= 2 else "categorical")
    if variable.type is not None and variable.type != "ignore":
        return Verdict(variable.type)
    if variable.mass is not None:
        return Verdict("semicontinuous")
    text, distinct = tally.values.dtype == object, len(variable.levels or tally.values)
    undeclared = not variable.levels and variable.absorbing is None
    if undeclared and (reason := _carried(pl.String() if text else stored, name, tally, fullest, gaps)):
        return Verdict(None, reason)
    if distinct <= 2:
        return Verdict("binary", "it has two levels" if distinct == 2 else "it has one level")
    if isinstance(stored, pl.Enum) and not variable.levels:
        return Verdict("ordinal", "its categories are ordered; declare it categorical if the order means nothing")
    if text:
        return Verdict("categorical", f"it is text with {distinct} levels; declare it ordinal if they have an order")
    if variable.levels or variable.absorbing is not None:
        return Verdict("ordinal", f"it has {distinct} numbered levels; declare it categorical if they have no order")
    return _number_verdict(tally)


def find_levels(name: str, variable: Variable, stored: pl.DataType, working: pl.DataType, tally: Tally) -> list[Any]:
    """The levels of a discrete item in order, declared ones included even if nobody gave them."""
    seen = tally.values.tolist()
    if variable.levels:
        levels = list(dict.fromkeys(convert(level, working) for level in variable.levels))
        if strays := [value for value in seen if value not in levels]:
            hint = nearest(strays[0], levels) + " " if working == pl.String else ""
            raise InputError(
                f"Column {name!r} holds {strays[0]!r}, which is not among its `levels`. "
                f"{hint}Add it there, or list it under `missing` or `skipped`."
            )
    elif isinstance(stored, pl.Enum):
        levels = [level for level in stored.categories if level in seen]
    elif working == pl.String:
        levels = natural_order(seen)
        if variable.type == "ordinal" and 2 < len(levels) <= MAX_LEVELS and not _plainly_numbered(levels):
            listed = json.dumps(levels[:20], ensure_ascii=False)[:-1] + (", ...]" if len(levels) > 20 else "]")
            raise InputError(
                f"Column {name!r} is declared ordinal, but its text does not show the order. "
                f"Add `levels: {listed}`, rearranged from lowest to highest, or declare it categorical."
            )
    else:
        levels = seen
    if variable.type == "binary" and len(levels) > 2:
        raise InputError(
            f"Column {name!r} is declared binary but holds {len(levels)} values, such as {levels[2]!r}. "
            "List codes under `missing` or `skipped`, or make it ordinal or categorical."
        )
    if len(levels) > MAX_LEVELS:
        raise InputError(
            f"Column {name!r} has more than the limit of {MAX_LEVELS} levels. "
            "Group them, or declare it continuous or ignore."
        )
    return levels


def constancy(first_answers: Tally | None, answers: int) -> str | None:
    """The evidence that an item never changes: by chance, ten or more of its repeated answers would have differed."""
    if first_answers is None or not first_answers.total:
        return None
    repeats = answers - first_answers.total
    differ = 1 - ((first_answers.own / first_answers.total) ** 2).sum()
    if repeats * differ < 10:
        return None
    return f"none of {repeats:,} repeated answers differs from the first; set `constant: false` if it can change"
