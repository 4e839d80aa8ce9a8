"""Numbers that are spelt like codes, and stand apart from the rest of their column."""

import re
from collections.abc import Mapping
from itertools import pairwise
from statistics import median
from typing import Any

HIGH_CODE = re.compile(r"[789]|7{2,}|8{2,}|9+[5-9]|9{2,}[0-4]|9{2,}\.9+")
SPECIAL_CODE = re.compile(r"55|66|([1-6])\1{2,}")  # once may be chance
LOW_CODE = re.compile(r"-([1-9]|1[0-5]|(\d)\2+|9+\d|9+\.9+)")
FAR_LOW_CODE = re.compile(r"-(9+[6-9]?|7{2,}|8{2,}|9+\.9+)")


def outliers(counts: Mapping[Any, int]) -> list[Any]:
    """`counts` has a column's values in ascending order."""
    if not any(isinstance(value, str) for value in counts):
        return [] if any(isinstance(value, bool) for value in counts) else _among_numbers(counts)
    # Among words, a number stands out by itself. Among numbers kept as text, the usual rules hold.
    numbers = {int(value): value for value in counts if re.fullmatch(r"-?[0-9]{1,9}", value)}
    if len(numbers) == len(counts):
        codes = _among_numbers({number: counts[numbers[number]] for number in sorted(numbers)})
    else:
        codes = [n for n in numbers if len(numbers) <= 3 and (n < 0 or (n > 9 and HIGH_CODE.fullmatch(str(n))))]
    return [numbers[number] for number in codes]


def _among_numbers(counts: Mapping[Any, int]) -> list[Any]:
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
    for size in range(min(6, len(values) - 1), 0, -1):
        answers, codes = values[:-size], values[-size:]
        if all(_is_spelt_as_code(code, counts[code]) for code in codes) and _stands_apart(answers, codes, counts):
            return codes
    return []


def _is_spelt_as_code(value: Any, count: int) -> bool:
    repeated = SPECIAL_CODE.fullmatch(str(value)) and (count > 1 or str(value).startswith("666"))
    return bool(HIGH_CODE.fullmatch(str(value)) or repeated)


def _stands_apart(answers: list[Any], codes: list[Any], counts: Mapping[Any, int]) -> bool:
    top, gap, coded = answers[-1], codes[0] - answers[-1], sum(counts[code] for code in codes)
    if len(answers) == 1:  # a tick box, or an item on which all agree
        return codes[0] > max(1.5 * abs(top), top + 3) and coded < counts[top] / 2
    if codes[0] < 10:
        # A count thins out before its gaps; a scale ends with a well-used answer.
        abrupt = counts[top] >= 20 or coded > 2 * counts[top] + 3 or gap > 3
        return gap > 1 and abrupt and answers[0] >= 0 and all(isinstance(answer, int) for answer in answers)
    last = answers[-10:]
    spacing = median(high - low for low, high in pairwise(last))
    heaped = coded >= 5 and max(counts[code] for code in codes) > 3 * median(counts[answer] for answer in last)
    long_code = codes[0] > 9990 and counts[codes[-1]] > 1
    return (codes[0] > 1.5 * abs(top) and gap > 3 * spacing) or (heaped and gap > 2 * spacing) or long_code
