"""Edits with their derived items written out, and equalities solved for one of their terms."""

from collections.abc import Mapping
from dataclasses import replace

from ...data.logic import Logic
from ...errors import InputError
from ...spec.clauses import Clause, Clauses, Sum, Term
from ...spec.edits import parse_edit, parse_sum


def _formula(term: Term, logic: Logic) -> Sum | None:
    """A derived item as a weighted sum of columns, if it is one."""
    if term.kind == "computed" or not logic.is_derived(term.name):
        return None
    try:
        total = parse_sum(logic.rules[term.name].text)
    except InputError:
        return None
    if any(part.kind != "column" for part, _ in total.terms):
        return None
    return Sum(tuple((Term(part.name, term.kind), weight) for part, weight in total.terms), total.constant)


def _written_out(total: Sum, logic: Logic) -> Sum:
    for term, weight in total.terms:
        if formula := _formula(term, logic):
            total = total.plus(Sum(((term, weight),)), -1).plus(_written_out(formula, logic), weight)
    return total


def expanded(text: str, logic: Logic) -> Clauses:
    return tuple(
        tuple(each if each.level is not None else replace(each, left=_written_out(each.left, logic)) for each in clause)
        for clause in parse_edit(text).clauses
    )


def equality(clause: Clause) -> Sum | None:
    """The sum that a clause sets to 0 without any condition, if it does and has several terms."""
    first = clause[0]
    return first.left if len(clause) == 1 and first.relation == "=" and len(first.left.terms) > 1 else None


def substituted(total: Sum, solved: Mapping[Term, Sum]) -> Sum:
    """`total` without the terms that other equalities give. These must form no cycle."""
    for _ in solved:
        found = next(((term, weight) for term, weight in total.terms if term in solved), None)
        if found is None:
            break
        term, weight = found
        total = total.plus(solved[term], -weight / dict(solved[term].terms)[term])
    return total
