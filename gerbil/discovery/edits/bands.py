"""A level that occurs only within a range of an amount, as an age group does. The range must end abruptly."""

import math
from collections.abc import Iterator

import numpy as np

from ...data.cells import SKIPPED
from ...spec.clauses import Term
from .. import sql
from ..gates import Gates
from ..sample import Answers, Sample
from ..splits import closed_tails, condition, tabulate
from .candidate import Candidate, universes
from .pairs import MOST_LEVELS

# Stricter than for a skip: a level that is strongly related to an amount fades out over few rows too.
SHARP, EDGE = 0.6, 40
STRAY = 0.003  # the most of a level's rows that may be errors outside its range


def bands(sample: Sample) -> Iterator[Candidate]:
    amounts = [each for each in sample.items.values() if not each.item.discrete and len(each.levels) > 2]
    amounts = [each for each in amounts if each.answered.any()]
    items = [each for each in sample.items.values() if each.item.discrete and 1 < len(each.levels) <= MOST_LEVELS]
    if not amounts or not items:
        return
    gates, complete = Gates(amounts), {each.name for each in amounts if not each.incomplete}
    tried = math.log(2 * len(amounts) * sum(len(each.levels) for each in items))
    for answers in items:
        rows, barred = answers.answered, set() if answers.incomplete else complete
        for k in np.flatnonzero(np.bincount(answers.level[rows]) >= 2 * EDGE):
            for amount in gates.screen(rows, answers.level == k, barred, EDGE)[0]:
                yield from _band(answers, int(k), amount, tried, sample)


def _band(answers: Answers, k: int, amount: Answers, tried: float, sample: Sample) -> Iterator[Candidate]:
    held = answers.level == k
    size, given = (counts[:SKIPPED] for counts in tabulate(amount, answers.answered, held))
    # A heap next to the edge would hide how the level fades out.
    off_mass = np.array(amount.levels) != amount.item.mass
    all_given, size, given = given, size * off_mass, given * off_mass
    independence = sample.independence(held & amount.answered)
    if given.sum() * independence < 2 * EDGE or not (found := closed_tails(size, given, SHARP, EDGE / independence)):
        return
    closed, edge = found
    # The edge shows only against a range that is much wider, or in which every row has the level.
    if given.sum() * independence < 10 * EDGE and edge < 0.9:
        return
    if all_given[closed].sum() > max(2, STRAY * given.sum()):
        return
    first, last = np.flatnonzero(~closed)[[0, -1]]
    tails = [tail for tail in (amount.levels[:first], amount.levels[last + 1 :]) if tail]
    level, inside = (Term(answers.name), answers.levels[k]), condition(amount, ~closed)
    yield Candidate(
        f"{sql.column(answers.name)} <> {sql.literal(level[1])} OR {f'({inside})' if len(tails) > 1 else inside}",
        size[closed].sum() * edge / 2 / size.sum() * independence,
        tried,
        universes(answers, amount),
        frozenset(frozenset({level, (Term(amount.name), (tail[0], tail[-1]))}) for tail in tails),
    )
