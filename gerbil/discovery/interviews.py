"""Columns that record whether an interview took place. The blanks behind them are non-response, not skips."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..data.entries import Mask
from .sample import Answers, Sample, count_bits, to_bits
from .splits import LEAK, condition

OUTCOME = re.compile(
    r"(?i)respon(d|se)|interview|particip|complet|outcome|disposition|attrit|drop.?(ped)?.?out|refus|contact|^status$"
)
OUT_OF_SCOPE = re.compile(r"(?i)dead|died|death|deceased|alive|eligib|scope")
FEWEST_ROWS, FEWEST_ITEMS, MOST_LEVELS = 10, 5, 12


class MissedInterviews(NamedTuple):
    column: str
    held: str  # the condition under which the interview took place
    cells: Mask
    items: list[str]  # those that nobody answered there


def missed_interviews(sample: Sample) -> Iterator[MissedInterviews]:
    """Levels of a column at which most items have no answer.

    The pattern is that of a first question which routes past all others, so it takes more: either a name or label
    that tells of fieldwork, or no gap at all and a minority of rows that lack two thirds of the items, five or more.
    """
    varying = [each for each in sample.items.values() if not each.constant]
    gapped = [each for each in varying if each.incomplete]
    if not gapped:
        return
    answers = to_bits(np.array([each.answered for each in gapped]))
    rates = count_bits(answers) / sample.present.sum()
    answering = np.any([each.answered for each in varying], 0)
    for gate in (each for each in sample.items.values() if _may_record_outcome(each, answering)):
        missed, silent = np.zeros(len(gate.levels), np.bool_), np.zeros(len(gapped), np.bool_)
        for k, level in enumerate(gate.levels):
            size, words = (cells := gate.level == k).sum(), (gate.name, str(level))
            if size < FEWEST_ROWS or any(map(OUT_OF_SCOPE.search, words)):
                continue
            blank = count_bits(answers & to_bits(cells)) <= LEAK * size * rates
            if any(map(OUTCOME.search, words)):
                missed[k] = blank.mean() > 0.5
            else:
                most = max(FEWEST_ITEMS, 2 / 3 * (len(varying) - 1))
                missed[k] = blank.sum() >= most and size < sample.given.sum() / 2 and gate.answered[sample.given].all()
            silent |= blank & missed[k]
        if missed.any() and not missed.all():
            names = [each.name for each, is_silent in zip(gapped, silent, strict=True) if is_silent]
            cells = np.isin(gate.level, np.flatnonzero(missed))
            yield MissedInterviews(gate.name, condition(gate, ~missed), cells, names)


def _may_record_outcome(gate: Answers, answering: Mask) -> bool:
    """A column that is blank where other items have answers is a question like them."""
    return gate.item.discrete and 1 < len(gate.levels) <= MOST_LEVELS and bool(gate.answered[answering].all())
