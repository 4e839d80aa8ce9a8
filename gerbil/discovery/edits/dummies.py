"""One question stored as columns of 0 and 1, of which exactly one is 1; or at most one, if a level was left out."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from .. import sql
from ..sample import Answers, Sample, count_bits, to_bits
from . import copula
from .candidate import CHANCE, ERRORS, Candidate, log_choices, universes
from .pairs import FEWEST, MODERATE


def dummies(sample: Sample) -> Iterator[Candidate]:
    items = [each for each in sample.items.values() if each.levels == [0, 1] and (each.level == 1).any()]
    if len(items) < 3:
        return
    ones, seen = (
        to_bits(np.array([each.level == 1 for each in items])),
        to_bits(np.array([each.answered for each in items])),
    )
    together, beside = (np.array([count_bits(others & row) for row in ones]) for others in (ones, seen))
    apart = (together <= ERRORS * np.minimum(beside, beside.T)) & (beside > 0) & (beside.T > 0)
    counts = count_bits(ones)
    shares = counts / count_bits(seen)
    free = list(np.argsort(-shares, kind="stable"))
    while free:
        # The commonest first: an unrelated column can seem exclusive only of rare ones.
        members = [free.pop(0)]
        for other in free:
            if apart[other, members].all():
                members.append(other)
        while len(members) >= 3:
            is_telling = shares[members].sum() > 0.9 or counts[members[-1]] * shares[members[:-1]].sum() > FEWEST
            if is_telling and (found := _judge([items[k] for k in sorted(members)], len(items), sample)):
                free = [other for other in free if other not in members]
                yield from [found] if any(items[k].incomplete for k in members) else []
                break
            members.pop()


def _judge(members: Sequence[Answers], columns: int, sample: Sample) -> Candidate | None:
    complete = np.all([each.answered for each in members], 0)
    if not complete.any():
        return None
    values = np.array([each.level[complete] for each in members])
    shares, total = values.mean(1), values.sum(0)
    # Each column must be seen to avoid the others, taken as one.
    overlaps = copula.both(shares, shares.sum() - shares, -MODERATE)
    independence = sample.independence(complete)
    is_full = (total != 1).mean() <= ERRORS and (total == 0).sum() < max(1, values.sum(1).min() / 2)
    if not is_full and overlaps.min() * independence * complete.sum() < math.log(columns / CHANCE):
        return None
    text = " + ".join(sql.column(each.name) for each in members) + (" = 1" if is_full else " <= 1")
    rate = overlaps.sum() / 2 * independence
    return Candidate(text, float(rate), log_choices(columns, len(members)), universes(*members))
