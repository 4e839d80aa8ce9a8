"""A variable's `min`, `max` and `bracket`, and the edits that they amount to."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from ..errors import InputError
from .edits import parse_sum
from .expressions import quoted
from .survey import Bracket, Survey, Value, Variable


def _is_number(given: Any) -> bool:
    return isinstance(given, Real) and not isinstance(given, bool) and math.isfinite(given)


def _plain(number: Any) -> int | float:
    return int(number) if number == int(number) else float(number)


def parse_bound(given: Any) -> int | float | str:
    if _is_number(given):
        return _plain(given)
    if not isinstance(given, str):
        raise InputError(f"must be a finite number or an expression, not {given!r}")
    total = parse_sum(given)
    return str(given) if total.terms else _plain(total.constant)


def parse_bracket(given: Any) -> Bracket:
    if not isinstance(given, Mapping) or set(given) != {"column", "ranges"} or not isinstance(given["ranges"], Mapping):
        raise InputError(f"must be like {{column: band, ranges: {{1: [0, 999], 2: [1000, null]}}}}, not {given!r}")
    ranges: list[list[Any]] = []
    for key, pair in given["ranges"].items():
        ends = list(pair) if isinstance(pair, list | tuple) and len(pair) == 2 else ["", ""]
        ends = [None if end == open_end else end for end, open_end in zip(ends, (-math.inf, math.inf), strict=True)]
        if not all(end is None or _is_number(end) for end in ends) or (None not in ends and ends[0] > ends[1]):
            raise InputError(f"must give [lowest, highest] for {key!r}, with null for an open end, not {pair!r}")
        level = _plain(key) if _is_number(key) else key if isinstance(key, bool) else str(key)
        ranges.append([level, *(None if end is None else _plain(end) for end in ends)])
    if not ranges:
        raise InputError("lists no `ranges`")
    return Bracket(column=str(given["column"]), ranges=ranges)


def bound_clashes(variable: Variable) -> Iterator[str]:
    low, high = variable.min, variable.max
    if isinstance(low, int | float) and isinstance(high, int | float) and low > high:
        yield f"has a `min` of {low}, which is above its `max` of {high}"
    if (variable.type in ("binary", "ordinal", "categorical") or variable.levels) and variable.needs_numbers:
        yield "has levels, but `values: any` and `censored_if` need a continuous or semicontinuous type"


def with_bands(variables: dict[str, Variable]) -> dict[str, Variable]:
    """A bracket's column says where a missing value lies, so it neither predicts nor is imputed."""
    for name, bracket in [(name, each.bracket) for name, each in variables.items() if each.bracket]:
        band = variables.get(bracket["column"], Variable())
        if band.derived or band.is_bounded or band.absorbing is not None:
            raise InputError(
                f"Column {bracket['column']!r} holds the `bracket` of {name!r}, so it is read as it stands and never "
                "imputed. Declare nothing of it but its codes."
            )
        variables[bracket["column"]] = replace(band, type="ignore", asked_if=None, otherwise=None)
    return variables


def bound_edits(name: str, variable: Variable) -> list[str]:
    bounds = ((">=", variable.min), ("<=", variable.max))
    return [f"{quoted(name)} {relation} {bound}" for relation, bound in bounds if bound is not None]


def literal(value: Value) -> str:
    return "'" + value.replace("'", "''") + "'" if isinstance(value, str) else str(value).upper()


def bracket_edit(name: str, bracket: Bracket) -> str:
    band, item = quoted(bracket["column"]), quoted(name)
    return " AND ".join(
        f"({band} <> {literal(level)} OR {item} {relation} {end})"
        for level, *ends in bracket["ranges"]
        for relation, end in zip((">=", "<="), ends, strict=True)
        if end is not None
    )


def declared_edits(survey: Survey) -> list[str]:
    """Every `min`, `max`, `bracket` and edit, as the text of an edit."""
    texts = []
    for name, variable in survey.variables.items():
        texts += bound_edits(name, variable) + ([bracket_edit(name, variable.bracket)] if variable.bracket else [])
    return [text for text in dict.fromkeys([*texts, *survey.edits]) if text]
