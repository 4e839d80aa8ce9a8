"""The SQL of `asked_if` and `derived`, parsed and evaluated by Polars."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import polars as pl

from ..errors import InputError

MAX_OPERATORS = 1000  # Polars takes time in their cube, and overflows its stack at some thousands


@dataclass(frozen=True, eq=False)
class Condition:
    """An expression, split at AND and OR so that it can be judged while some of its inputs are unknown."""

    expression: pl.Expr
    inputs: tuple[str, ...]
    connective: Literal["and", "or"] | None = None
    parts: tuple["Condition", ...] = ()

    def comparisons(self) -> Iterator["Condition"]:
        if not self.parts:
            yield self
        for part in self.parts:
            yield from part.comparisons()


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def named(name: str) -> pl.Expr:
    """The column of exactly this name: `pl.col` takes `*` and `^...$` as patterns."""
    return pl.sql_expr(quoted(name))


def first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


def _split(expression: pl.Expr) -> Condition:
    inputs = tuple(dict.fromkeys(expression.meta.root_names()))
    if len(operands := expression.meta.pop()) == 2:
        right, left = operands
        connective: Literal["and", "or"] | None = (
            "and" if expression.meta.eq(left & right) else "or" if expression.meta.eq(left | right) else None
        )
        if connective:
            sides = _split(left), _split(right)
            parts = tuple(part for side in sides for part in (side.parts if side.connective == connective else (side,)))
            return Condition(expression, inputs, connective, parts)
    return Condition(expression, inputs)


def check_length(text: str) -> None:
    bare = re.sub(r"'[^']*'|\"[^\"]*\"|[,(]\s*-", "", text)
    if (count := len(re.findall(r"(?i)[-+*/%^&]|\|\|?|::|\b(?:and|x?or|when)\b", bare))) > MAX_OPERATORS:
        raise InputError(f"has {count:,} operators, and the limit is {MAX_OPERATORS:,}. Add it to the data as a column")


@lru_cache(maxsize=8192)
def parse(text: str) -> Condition:
    check_length(text)
    try:
        expression = pl.sql_expr(text)
    except pl.exceptions.PolarsError as error:
        raise InputError(
            f"{text!r} is not a SQL expression ({first_line(error)}). Write it like: job <> 'none' AND age >= 16"
        ) from None
    if expression.meta.has_multiple_outputs() or not expression.meta.root_names():
        raise InputError(f"{text!r} names no column. Put text in single quotes, and odd column names in double quotes")
    try:
        return _split(expression)
    except RecursionError:
        raise InputError("has too many conditions. Use IN (...), or add it to the data as a column") from None


def _spelt(name: str) -> str:
    return rf"(?:{re.escape(quoted(name))}|(?<!\w){re.escape(name)}(?!\w))"


def compares_order(text: str, name: str) -> bool:
    """Whether an expression puts a column beside <, > or BETWEEN, so that the order of its levels matters."""
    order = r"(?:<(?!>)|(?<!<)>)=?"
    return bool(
        re.search(rf"{_spelt(name)}[\s)]*(?:{order}|(?i:(?:not\s+)?between))|{order}[\s(]*{_spelt(name)}", text)
    )


def compared_with(text: str, name: str) -> list[str | int | float]:
    """The literals that an expression compares directly with a column: by =, <> or IN, and text by order too."""
    word, number = r"'(?:[^']|'')*'", r"-?(?:0|[1-9]\d*)(?:\.\d+)?"
    literal = f"(?:{word}|{number})"
    column = _spelt(name)
    before, after = r"(?:^|\(|\b(?i:and|or|not|when)\b)\s*", r"(?=\s*(?:$|\)|(?i:and|or|then)\b))"
    equal = r"\s*(?:==?|<>|!=)\s*"
    forms = (
        f"{column}{equal}({literal})",
        f"({literal}){equal}{column}",
        rf"{column}\s*[<>]=?\s*({word})",
        rf"{column}\s+(?i:not\s+)?(?i:between)\s*({word}\s*(?i:and)\s*{word})",
        rf"{column}\s+(?i:not\s+)?(?i:in)\s*\(((?:\s*{literal}\s*,?)+)\)",
    )
    lists = [found for form in forms for found in re.findall(before + form + after, text)]
    tokens = [token for found in lists for token in re.findall(literal, found)]
    return [token[1:-1].replace("''", "'") if token[0] == "'" else json.loads(token) for token in tokens]
