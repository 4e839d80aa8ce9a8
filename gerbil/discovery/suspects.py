"""Values that look like missing-value codes, by their label, their words or their place in the distribution."""

import re
from collections.abc import Mapping
from itertools import pairwise
from statistics import median
from typing import Any, Literal

from ..spec.survey import Value

Fate = Literal["missing", "skipped"]

SPECIAL_TAGS = (*(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"), "._")  # of Stata and SAS
SKIP_WORDS = re.compile(
    r"(not|non|in)[ -]?applicable( .*)?|(does|did) ?(not|n.?t) apply|inap+( .*)?|n\.?a\.?p|iap|n/a( .+)?|niu( .*)?"
    r"|(item|schedule|question) not applicable|(not in|out of) (universe|scope)( .*)?|not asked( .*)?"
    r"|((valid|legit\w*|logical|appropriate) )?skip(ped)?|(valid|legit\w*) skip .*|filtered|trifft nicht zu|no aplica"
)
MISSING_WORDS = re.compile(
    r"refus(ed|al)( to answer)?|(do ?(not|n.?t)|does ?(not|n.?t)) know|(dk|rf|ref)([/ ](dk|rf|ref|na|refused))?"
    r"|don.?t know ?(/|or|,).*|.*(/|or) ?(refused|don.?t know)|no (answer|response|reply)|unknown|undetermined"
    r"|missing( (data|values?|or .*|by .*))?|not (ascertained|answered|stated|reported|known|available|recorded)"
    r"|prefer not to (say|answer)|declined to answer|(item )?non-?response|invalid( skip)?|can.?t (say|choose)"
    r"|keine angabe|wei(ß|ss) nicht|verweigert|ne sait pas|refus|no sabe|no contesta|ns/nc"
)
HIGH_CODE = re.compile(r"[789]|(7{2,}|8{2,}|9+[5-9]|6{3,})|9{2,}[0-4]|9{2,}\.9+")
LOW_CODE = re.compile(r"-([1-9]|1[0-5]|(\d)\2+|9+\d|9+\.9+)")
FAR_LOW_CODE = re.compile(r"-(9+[6-9]?|7{2,}|8{2,}|9+\.9+)")


def fate_of_words(text: str) -> Fate | None:
    """What a label or a cell such as "Refused" says about a value."""
    words = re.sub(r"^[\W\d]+|^[a-z]\. |[\s.)\]]+$", "", text.strip().lower())
    words = re.sub(r"[_:;(\s]+", " ", words)
    if SKIP_WORDS.fullmatch(words):
        return "skipped"
    return "missing" if MISSING_WORDS.fullmatch(words) else None


def suspects(counts: Mapping[Any, int], labels: Mapping[Value, str]) -> dict[Value, Fate]:
    """Likely codes among a column's values, given in ascending order and without those already declared."""
    found: dict[Value, Fate] = {}
    for value in counts:
        words = labels.get(value, value)
        if isinstance(words, str) and (fate := "missing" if words in SPECIAL_TAGS else fate_of_words(words)):
            found[value] = fate
    rest = {value: count for value, count in counts.items() if value not in found}
    if any(isinstance(value, str) for value in rest):
        # Among words, a number stands out by itself. Among numbers kept as text, the usual rules hold.
        numbers = {int(value): value for value in rest if re.fullmatch(r"-?[0-9]{1,9}", value)}
        if len(numbers) == len(rest):
            codes = _outliers({number: rest[numbers[number]] for number in sorted(numbers)})
        else:
            codes = [n for n in numbers if len(numbers) <= 3 and (n < 0 or (n > 9 and HIGH_CODE.fullmatch(str(n))))]
        by_place = [numbers[number] for number in codes]
    else:
        by_place = _outliers(rest)
    # A label that is not one of a code vouches for its value, unless it is far below a scale.
    return found | {v: "missing" for v in by_place if v not in labels or (str(v).startswith("-") and len(rest) > 20)}


def _outliers(counts: Mapping[Any, int]) -> list[Any]:
    low = _low_codes(counts)
    return low + _high_codes({value: count for value, count in counts.items() if value not in low})


def _low_codes(counts: Mapping[Any, int]) -> list[Any]:
    negative = [value for value in counts if value < 0]
    others = [value for value in counts if value >= 0]
    if not negative or not others:
        return []
    # -999 among quantities that may be negative.
    for size in range(min(4, len(negative)), 0, -1):
        codes, reach = negative[:size], max([-each for each in negative[size : size + 1]] + [1])
        far = -codes[-1] > 2.5 * reach and (counts[codes[-1]] > 1 or -codes[-1] > min(others[-1], 90))
        if far and size < len(negative) and all(FAR_LOW_CODE.fullmatch(str(code)) for code in codes):
            return codes + _low_codes({value: count for value, count in counts.items() if value not in codes})
    if len(negative) > 9 or not all(LOW_CODE.fullmatch(str(value)) for value in negative):
        return []
    unbroken = negative[-1] == -1 and negative[-1] - negative[0] <= len(negative)
    if unbroken and others[-1] <= 1 - negative[0] and (others[0] == 0 or others[-1] == -negative[0]):
        return []  # a scale around zero
    slope = [counts[value] for value in (*negative, others[0])]
    tail = unbroken and others[0] == 0 and all(below <= above * 1.5 + 3 for below, above in pairwise(slope))
    return [] if tail and len(negative) > 2 else negative


def _high_codes(counts: Mapping[Any, int]) -> list[Any]:
    values = list(counts)
    for size in range(min(6, len(values) - 2), 0, -1):
        answers, codes = values[:-size], values[-size:]
        if all(HIGH_CODE.fullmatch(str(code)) for code in codes) and _stands_apart(answers, codes, counts):
            return codes
    return []


def _stands_apart(answers: list[Any], codes: list[Any], counts: Mapping[Any, int]) -> bool:
    top, gap, coded = answers[-1], codes[0] - answers[-1], sum(counts[code] for code in codes)
    if codes[0] < 10:
        # A count thins out before its gaps; a scale ends with a well-used answer.
        abrupt = counts[top] >= 20 or coded > 2 * counts[top] + 3 or gap > 3
        return gap > 1 and abrupt and answers[0] >= 0 and all(isinstance(answer, int) for answer in answers)
    last = answers[-10:]
    spacing = median(high - low for low, high in pairwise(last))
    heaped = coded >= 5 and max(counts[code] for code in codes) > 3 * median(counts[answer] for answer in last)
    long_code = codes[0] > 9990 and counts[codes[-1]] > 1
    return (codes[0] > 1.5 * abs(top) and gap > 3 * spacing) or (heaped and gap > 2 * spacing) or long_code
