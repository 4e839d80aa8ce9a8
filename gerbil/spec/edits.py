"""The part of SQL in which edits are written. Whatever is not linear becomes a term that Polars computes."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

from ..errors import InputError, refuse
from .clauses import (
    RELATIONS,
    Clause,
    Comparison,
    Edit,
    Node,
    Sum,
    Term,
    as_condition,
    compare,
    either,
    negation_of,
    single,
)
from .expressions import check_length, parse, quoted

MAX_NESTING = 40

TOKEN = re.compile(
    r"""\s*('(?:[^']|'')*'|"(?:[^"]|"")*"|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?!\w)|\w+|<=|>=|<>|!=|==|\S)"""
)
KEYWORDS = {"AND", "OR", "NOT", "IN", "BETWEEN", "IS", "NULL", "LIKE", "ILIKE", "WHEN", "THEN", "ELSE", "END"}


class _Parser:
    """Recursive descent, with a method for each of SQL's levels of precedence."""

    def __init__(self, text: str) -> None:
        self.text, self.tokens, self.at, self.depth = text, list(TOKEN.finditer(text)), 0, 0

    def peek(self) -> str:
        return self.tokens[self.at][1].upper() if self.at < len(self.tokens) else ""

    def take(self, *words: str) -> str:
        word = self.peek() if self.peek() in words else ""
        self.at += bool(word)
        return word

    def unexpected(self) -> InputError:
        found = repr(self.tokens[self.at][1]) if self.peek() else "its end"
        return InputError(f"cannot be read at {found}. Write it like: onset <= age")

    def expect(self, word: str) -> None:
        if not self.take(word):
            raise self.unexpected()

    def computed(self, start: int) -> Sum:
        """The tokens from `start` up to here, as one term."""
        text = self.text[self.tokens[start].start(1) : self.tokens[self.at - 1].end(1)]
        if re.search(r"(?i)\bprevious\s*\(", text):
            raise InputError(f"has `previous` in {text!r}, which is not a sum of columns times numbers")
        parse(text)
        return single(Term(text, "computed"))

    def disjunction(self) -> Node:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise InputError(f"has brackets more than {MAX_NESTING} deep, which is the limit")
        parts = [self.conjunction()]
        while self.take("OR"):
            parts.append(self.conjunction())
        self.depth -= 1
        return parts[0] if len(parts) == 1 else either([as_condition(part) for part in parts])

    def conjunction(self) -> Node:
        parts = [self.negation()]
        while self.take("AND"):
            parts.append(self.negation())
        return parts[0] if len(parts) == 1 else tuple(clause for part in parts for clause in as_condition(part))

    def negation(self) -> Node:
        negated = False
        while self.take("NOT"):
            negated = not negated
        return negation_of(as_condition(self.comparison())) if negated else self.comparison()

    def comparison(self) -> Node:
        start, left = self.at, self.sum()
        if symbol := self.take(*RELATIONS):
            return compare(left, symbol, self.sum())
        if self.take("IS"):
            negated = self.take("NOT")
            if not isinstance(left, Sum) or len(left.terms) != 1 or not self.take("NULL"):
                raise self.unexpected()
            term = left.terms[0][0]
            test = single(Term(null_test(term), "computed"))
            return ((Comparison(test, "=" if negated else "<>"),),)
        negated = self.take("NOT")
        if self.take("BETWEEN"):
            low = self.sum()
            self.expect("AND")
            found = compare(left, ">=", low) + compare(left, "<=", self.sum())
        elif self.take("IN"):
            self.expect("(")
            options = [compare(left, "=", self.sum())]
            while self.take(","):
                options.append(compare(left, "=", self.sum()))
            self.expect(")")
            found = either(options)
        elif self.take("LIKE", "ILIKE"):
            self.sum()
            return as_condition(self.computed(start))
        elif negated:
            raise self.unexpected()
        else:
            return left
        return negation_of(found) if negated else found

    def sum(self) -> Node:
        start, left = self.at, self.product()
        while sign := self.take("+", "-"):
            right = self.product()
            if isinstance(left, Sum) and isinstance(right, Sum):
                left = left.plus(right, 1 if sign == "+" else -1)
            else:
                left = self.computed(start)
        return left

    def product(self) -> Node:
        start, left = self.at, self.signed()
        while symbol := self.take("*", "/", "%"):
            right = self.signed()
            if not isinstance(left, Sum) or not isinstance(right, Sum) or symbol == "%":
                left = self.computed(start)
            elif symbol == "*" and not (left.terms and right.terms):
                left = Sum().plus(left, right.constant) if left.terms else Sum().plus(right, left.constant)
            elif not right.terms and right.constant:
                left = Sum().plus(left, 1 / right.constant)
            else:
                left = self.computed(start)
        return left

    def signed(self) -> Node:
        factor = 1
        while sign := self.take("+", "-"):
            factor *= 1 if sign == "+" else -1
        node = self.primary()
        if factor < 0 and not isinstance(node, Sum):
            raise InputError("has a minus before something that is not a number")
        return Sum().plus(node, factor) if isinstance(node, Sum) else node

    def primary(self) -> Node:
        start, word = self.at, self.peek()
        if self.take("("):
            inner = self.disjunction()
            self.expect(")")
            return inner
        if word in KEYWORDS or not re.fullmatch(r"""(?s)'.*'|".*"|\w.*|\.\d.*""", word):
            raise self.unexpected()
        token, self.at = self.tokens[start][1], start + 1
        if token[0] == "'":
            return token[1:-1].replace("''", "'")
        if re.fullmatch(r"[\d.]+(E[-+]?\d+)?|TRUE|FALSE", word):
            return Sum((), float({"TRUE": "1", "FALSE": "0"}.get(word, word)))
        if word == "PREVIOUS" and self.take("("):
            inner = self.primary() if self.peek() not in ("(", "PREVIOUS") else ""
            if not isinstance(inner, Sum) or [term.kind for term, _ in inner.terms] != ["column"] or not self.take(")"):
                raise InputError("has something other than one column in `previous(...)`")
            return single(Term(inner.terms[0][0].name, "previous"))
        if word == "CASE" or self.take("("):
            opening, closing, depth = *(("CASE", "END") if word == "CASE" else ("(", ")")), 1
            while depth:
                if not self.peek():
                    raise self.unexpected()
                depth, self.at = depth + (self.peek() == opening) - (self.peek() == closing), self.at + 1
            return self.computed(start)
        return single(Term(token[1:-1].replace('""', '"') if token[0] == '"' else token))


def null_test(term: Term) -> str:
    name = f"previous({term.name})" if term.kind == "previous" else term.name
    return f"({name}) IS NULL" if term.kind == "computed" else f"{quoted(name)} IS NULL"


def _without_null_tests(clause: Clause) -> Clause:
    """`x IS NULL OR x > 0` says no more than `x > 0`."""
    implied = {single(Term(null_test(term), "computed")) for each in clause for term, _ in each.left.terms}
    return tuple(each for each in clause if each.relation != "<>" or each.left not in implied)


def _parsed(text: str) -> Node:
    check_length(text)
    parser = _Parser(text)
    node = parser.disjunction()
    if parser.peek():
        raise parser.unexpected()
    return node


@lru_cache(maxsize=8192)
def parse_edit(text: str) -> Edit:
    try:
        edit = Edit(text, tuple(map(_without_null_tests, as_condition(_parsed(text)))))
        if not edit.terms:
            raise InputError("names no column. Put text in single quotes, and odd column names in double quotes")
    except InputError as error:
        raise InputError(f"The edit {text[:200]!r} {error}") from None
    return edit


def parse_sum(text: str) -> Sum:
    """An expression that gives a number."""
    try:
        node = _parsed(text)
    except InputError as error:
        raise InputError(f"{text[:200]!r} {error}") from None
    if not isinstance(node, Sum):
        raise InputError(f"{text[:200]!r} does not give a number")
    return node


def parse_edits(given: Any) -> tuple[str, ...]:
    """The `edits` list. One text may stand for a list of one. Raises one error with every problem, one a line."""
    listed = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    texts, problems = list(given) if listed else [] if given is None else [given], []
    for text in texts:
        try:
            if not isinstance(text, str):
                raise InputError(f'`edits` must list conditions in quotes, such as "onset <= age", not {text!r}')
            parse_edit(text)
        except InputError as error:
            problems.append(f"{error}.")
    refuse(problems)
    return tuple(dict.fromkeys(texts))


def can_honour(text: str) -> bool:
    """Whether an edit can be kept whichever of its columns have gaps."""
    try:
        return all(term.kind != "computed" for term in parse_edit(text).terms)
    except InputError:
        return False
