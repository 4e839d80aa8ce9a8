"""Edits in conjunctive normal form: an edit is false where all the comparisons of some clause are false.

As in SQL, a comparison that reads a null is not false.
"""

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import Literal, NamedTuple

from ..errors import InputError
from .expressions import parse

MAX_CLAUSES = 5000

Relation = Literal["<", "<=", "=", "<>"]
RELATIONS: dict[str, tuple[Relation, int]] = {  # and the sign of left - right
    "<": ("<", 1), "<=": ("<=", 1), ">": ("<", -1), ">=": ("<=", -1),
    "=": ("=", 1), "==": ("=", 1), "<>": ("<>", 1), "!=": ("<>", 1),
}  # fmt: skip
OPPOSITES: dict[Relation, Relation] = {"<": "<=", "<=": "<", "=": "<>", "<>": "="}


class Term(NamedTuple):
    """A column, the same at the wave before, or the SQL of something computed from one row.

    No edit can name the other kinds: the ends of an item's bracket, and whether a row is absent.
    """

    name: str
    kind: Literal["column", "previous", "computed", "lowest", "highest", "absent"] = "column"

    @property
    def inputs(self) -> tuple[str, ...]:
        return parse(self.name).inputs if self.kind == "computed" else (self.name,)


@dataclass(frozen=True)
class Sum:
    """A weighted sum of terms, plus a constant."""

    terms: tuple[tuple[Term, float], ...] = ()
    constant: float = 0

    @property
    def spans_waves(self) -> bool:
        return any(term.kind == "previous" for term, _ in self.terms)

    def plus(self, other: "Sum", factor: float) -> "Sum":
        weights = dict(self.terms)
        for term, weight in other.terms:
            weights[term] = weights.get(term, 0) + factor * weight
        return Sum(tuple(pair for pair in weights.items() if pair[1]), self.constant + factor * other.constant)


@dataclass(frozen=True)
class Comparison:
    """`left relation 0`. With a `level`, the one term is compared with that text: weight * (term - level)."""

    left: Sum
    relation: Relation
    level: str | None = None

    def negated(self) -> "Comparison":
        left = self.left if self.relation in ("=", "<>") else Sum().plus(self.left, -1)
        return replace(self, left=left, relation=OPPOSITES[self.relation])


Clause = tuple[Comparison, ...]
Clauses = tuple[Clause, ...]
Node = Sum | str | Clauses  # a number, a text literal, or a condition


@dataclass(frozen=True)
class Edit:
    text: str
    clauses: Clauses

    @property
    def terms(self) -> tuple[Term, ...]:
        return tuple({term: 0 for clause in self.clauses for each in clause for term, _ in each.left.terms})

    @property
    def inputs(self) -> tuple[str, ...]:
        """The columns that it reads."""
        return tuple({name: 0 for term in self.terms for name in term.inputs})


def either(conditions: list[Clauses]) -> Clauses:
    if math.prod(map(len, conditions)) > MAX_CLAUSES:
        raise InputError(f"makes more than {MAX_CLAUSES:,} clauses, which is the limit. Split it into simpler edits")
    return tuple(tuple({each: 0 for clause in chosen for each in clause}) for chosen in product(*conditions))


def negation_of(condition: Clauses) -> Clauses:
    return either([tuple((each.negated(),) for each in clause) for clause in condition])


def as_condition(node: Node) -> Clauses:
    if isinstance(node, tuple):
        return node
    if isinstance(node, str) or len(node.terms) != 1 or node.constant or node.terms[0][1] != 1:
        raise InputError("is not true or false. Compare it with a value")
    return ((Comparison(node, "<>"),),)


def single(term: Term) -> Sum:
    return Sum(((term, 1),))


def compare(left: Node, symbol: str, right: Node) -> Clauses:
    relation, sign = RELATIONS[symbol]
    if isinstance(left, Sum) and isinstance(right, Sum):
        return ((Comparison(Sum().plus(left.plus(right, -1), sign), relation),),)
    if isinstance(left, str):
        left, right, sign = right, left, -sign
    if isinstance(left, Sum) and isinstance(right, str) and left.terms and left == single(left.terms[0][0]):
        return ((Comparison(Sum().plus(left, sign), relation, right),),)
    if isinstance(left, tuple) and isinstance(right, tuple) and relation in ("=", "<>"):
        right = right if relation == "=" else negation_of(right)
        return either([negation_of(left), right]) + either([left, negation_of(right)])
    raise InputError("compares things of different kinds")
