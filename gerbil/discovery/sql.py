"""Rules as the SQL that a user would write."""

import json
import math
import re
from collections.abc import Sequence
from typing import Any

from ..spec.expressions import quoted

SQL_WORDS = re.compile(
    r"(?i)all|and|any|array|as|between|by|case|cast|current_\w+|date|distinct|else|end|exists|extract|false|from|group"
    r"|in|interval|is|left|like|limit|not|null|or|order|position|right|select|table|then|time|top|trim|true|user|when"
    r"|where|with"
)


def column(name: str) -> str:
    is_plain = re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name) and not SQL_WORDS.fullmatch(name)
    return name if is_plain else quoted(name)


def previous(name: str) -> str:
    return f"previous({column(name)})"


def literal(value: Any) -> str:
    return "'" + value.replace("'", "''") + "'" if isinstance(value, str) else str(value).removesuffix(".0").lower()


def among(term: str, chosen: Sequence[Any], others: Sequence[Any]) -> str:
    """True of the `chosen` levels, and false of the `others`."""
    if len(others) == 1 and len(chosen) > 2:
        return f"{term} <> {literal(others[0])}"
    if len(chosen) == 1:
        return f"{term} = {literal(chosen[0])}"
    word, listed = ("NOT IN", others) if len(chosen) > max(5, len(others)) and others else ("IN", chosen)
    return f"{term} {word} ({', '.join(map(literal, listed))})"


def beyond(term: str, inside: float, outside: float) -> str:
    """True from `inside` onwards, away from `outside`. Between two answers, a designer chose the roundest number."""
    sign = ">" if inside > outside else "<"
    if isinstance(inside, int) and abs(inside - outside) == 1:
        return f"{term} > 0" if (inside, outside) == (1, 0) else f"{term} {sign}= {inside}"
    cut = _roundest(min(inside, outside), max(inside, outside), inside)
    return f"{term} {sign}{'=' * (cut != outside)} {literal(cut)}"


def _roundest(low: float, high: float, preferred: float) -> float:
    if low <= 0 <= high:
        return 0
    for digits in range(-math.floor(math.log10(max(-low, high))), 17):
        near = (round(value, digits) for value in (preferred, (low + high) / 2))
        if (found := next((value for value in near if low <= value <= high), None)) is not None:
            return found
    return preferred


def in_config(text: str) -> str:
    """A rule in the quotes that both YAML and Python take."""
    return json.dumps(text, ensure_ascii=False)
