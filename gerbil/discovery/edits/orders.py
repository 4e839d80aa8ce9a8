"""One amount that is never above another; an item that never falls or never rises, or that moves by a fixed step."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .. import sql
from ..outliers import outliers
from ..sample import Answers, Sample
from . import copula
from .candidate import ERRORS, LIKELY, Candidate, universes
from .copula import Doubles

REVERSE = 0.15  # where nothing forbids them, moves one way are taken to be at least this common beside the other way
SCREENED = 500  # cells on which every pair is tried
BINS = 48


def _binned(values: Doubles) -> Any:
    edges = np.unique(np.quantile(values, np.linspace(0, 1, BINS + 1), method="lower"))
    return edges.searchsorted(values)


def chance_of_excess(low: Doubles, high: Doubles, least: float) -> float:
    """The share of rows in which `low` would be above `high` if they were just as strongly related, but free.

    That is near 0 if their ranges differ, or if their difference stays well away from 0. Below `least` it is 0.
    """
    first, second = np.sort(low), np.sort(high)
    unrelated = float(second.searchsorted(first).mean()) / len(second)
    if unrelated < least or first[0] == first[-1] or second[0] == second[-1]:
        return 0
    equal, below = (low == high).mean(), (low < high).mean()
    if equal >= below / 2:  # a heap on the boundary, which no correlation describes
        return float(min(unrelated, REVERSE * min(equal, below)))
    table = np.zeros((BINS + 1, BINS + 1))
    np.add.at(table, (_binned(low), _binned(high)), 1)
    correlation = copula.polychoric(table[np.ix_(table.any(1), table.any(0))])
    return min(unrelated, copula.share_above(first, second, correlation))


def _off_mass(answers: Answers, values: Doubles) -> Doubles:
    """That one amount is 0 wherever another is, is a pair of levels, and no sign of an order."""
    return values if answers.item.mass is None else np.where(values == answers.item.mass, np.nan, values)


def _high_codes(answers: Answers) -> list[Any]:
    """Undeclared codes, such as an age of 666 for "under one year". They are above any amount, but break no order."""
    if answers.item.discrete:
        return []
    counts = np.bincount(answers.level[answers.answered], minlength=len(answers.levels)).tolist()
    found = outliers({level: count for level, count in zip(answers.levels, counts, strict=True) if count})
    return sorted(code for code in found if code > 0)


def orders(sample: Sample) -> Iterator[Candidate]:
    items = [each for each in sample.items.values() if each.is_ordered_number and len(each.levels) > 2]
    if len(items) < 2:
        return
    cells = np.flatnonzero(sample.present)
    codes = {each.name: _high_codes(each) for each in items}

    def amounts(answers: Answers) -> Doubles:
        numbers = answers.numbers()
        return np.where(np.isin(numbers, codes[answers.name]), np.nan, numbers) if codes[answers.name] else numbers

    few = np.array([amounts(each)[cells[:: -(-len(cells) // SCREENED)]] for each in items])
    tried = math.log(len(items) * (len(items) - 1))
    for k, low in enumerate(items):
        above, below = (few[k] > few).sum(1), (few[k] <= few).sum(1)
        for high in (items[at] for at in np.flatnonzero(above <= 2 + 2 * ERRORS * below) if at != k):
            if low.levels[-1] <= high.levels[0] or not (low.incomplete or high.incomplete):
                continue
            first, second = amounts(low), amounts(high)
            checked, telling = low.answered & high.answered, (_off_mass(low, first) <= _off_mass(high, second))
            if telling.any() and (broken := (first > second).sum()) <= ERRORS * checked.sum():
                least = max(tried * sample.share, broken / LIKELY) / telling.sum()
                rate = chance_of_excess(first[telling], second[telling], least) * telling.sum() / checked.sum()
                text = f"{sql.column(low.name)} <= {sql.column(high.name)}"
                if codes[low.name]:
                    text += f" OR {sql.among(sql.column(low.name), codes[low.name], [])}"
                yield Candidate(text, rate * sample.independence(telling), tried, universes(low, high))


def _moves(values: Doubles) -> Doubles:
    """From each answer to the respondent's next, however many waves lie between. `values` is [wave, respondent]."""
    last, moves = values[0], []
    for now in values[1:]:
        moves.append((now - last)[~np.isnan(now - last)])
        last = np.where(np.isnan(now), last, now)
    return np.concatenate(moves)


def _fixed_step(answers: Answers, values: Doubles, wave: str, waves: Sequence[Any]) -> str | None:
    """By the same amount at each wave, or in proportion to the time between numbered waves."""
    name, before = sql.column(answers.name), sql.previous(answers.name)
    clocks = {"": np.arange(len(waves), dtype=np.float64)}
    if all(type(each) in (int, float) for each in waves):
        clocks[wave] = np.array(waves, np.float64)
    for clock, times in clocks.items():
        step = round(float(np.nanmedian(np.diff(values, axis=0) / np.diff(times)[:, None])), 6)
        if step and (np.abs(_moves(values - step * times[:, None])) > 1e-9).mean() <= ERRORS:
            passed = f"({sql.column(clock)} - {sql.previous(clock)})"
            size = (
                sql.literal(abs(step))
                if not clock
                else passed
                if abs(step) == 1
                else f"{sql.literal(abs(step))} * {passed}"
            )
            return f"{name} = {before} {'+' if step > 0 else '-'} {size}"
    return None


def courses(sample: Sample, wave: str, waves: Sequence[Any]) -> Iterator[Candidate]:
    """A respondent's moves count one by one: they are not repeats, as its levels are."""
    items = [
        each
        for each in sample.items.values()
        if each.changes and len(each.levels) > 2 and (each.is_ordered_number or each.item.kind == "ordinal")
    ]
    for answers in items:
        numbers = answers.numbers() if answers.is_number else np.where(answers.answered, answers.level, np.nan)
        values, tried = numbers.reshape(sample.shape), math.log(2 * len(items))
        if not (seen := ~np.isnan(np.diff(values, axis=0))).any():
            continue
        if answers.is_number and (text := _fixed_step(answers, values, wave, waves)):
            yield Candidate(text, 0.5, tried, universes(answers))
        for sign, relation in ((1, ">="), (-1, "<=")):
            if (sign * _moves(values) < 0).mean() <= ERRORS:
                rate = chance_of_excess(sign * values[:-1][seen], sign * values[1:][seen], 0)
                text = f"{sql.column(answers.name)} {relation} {sql.previous(answers.name)}"
                yield Candidate(text, rate, tried, universes(answers))
