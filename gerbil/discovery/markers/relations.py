"""Suspects that span columns: a linear relation that all who answered keep, and that some who did not answer break.

With A and M the terms' second moments among the answers and among the gaps, both about the answers' means, the
direction v that maximises v'Mv / v'(A + M)v scores 1 if it is such a relation. Blanks and exceptions blur it, so it is
then found again from its own few terms, on the respondents who have them all and keep it.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from ...data.cells import RESTRICTED, Codes, is_wanted
from ...data.markers import Marker
from ...data.plan import Column, Plan
from .evidence import FEWEST_GAPS, Doubles, Mask, Suspect, stands_out, usable_predictors

Indices = NDArray[np.intp]

ANSWERS, GAPS, FIRST_LOOK = 700, 300, 150  # respondents that are looked at
MOST_TERMS, MOST_LEVELS, MOST_RELATIONS = 64, 12, 12
KNOWN = 0.8  # the share of those respondents for whom a column must have a value
SUSPICIOUS = 0.85  # of v'Mv / v'(A + M)v
MINOR = 0.05  # of the largest coefficient: a smaller one is no part of the relation
TOLERANCE = 0.02  # standard deviations of its largest term, within which a relation holds


def _terms(column: Column) -> list[Doubles]:
    """By code, standardised: a number as itself, and a category's indicators."""
    levels, shares = column.item.levels, column.counts / max(column.counts.sum(), 1)
    if column.item.kind == "categorical":
        terms = list(np.eye(len(levels))[1:]) if len(levels) <= MOST_LEVELS else []
    else:
        numbers = levels and not any(isinstance(level, str) for level in levels)
        values = np.array(levels, np.float64) if numbers else column.support
        terms = [values / (np.abs(values).max() or 1)]
    centred = (term - shares @ term for term in terms)
    return [term / np.sqrt(variance) for term in centred if (variance := shares @ term**2) > 1e-20]


def _filled(design: Doubles) -> Doubles:
    """A blank counts as the mean."""
    return np.where(np.isnan(design), 0, design)


def _direction(answers: Doubles, gaps: Doubles) -> tuple[Doubles, float, float]:
    """v, scaled to a largest entry of 1; the answers' mean of v'x; and v's score. Arguments are [term, respondent]."""
    mean = answers.mean(1, keepdims=True)
    among_answers, among_gaps = ((side - mean) @ (side - mean).T / side.shape[1] for side in (answers, gaps))
    # The ridge keeps out the relations that everybody keeps.
    whiten = np.linalg.inv(np.linalg.cholesky(among_answers + among_gaps + 1e-4 * np.eye(len(mean))))
    scores, vectors = np.linalg.eigh(whiten @ among_gaps @ whiten.T)
    direction = whiten.T @ vectors[:, -1]
    direction /= direction[np.abs(direction).argmax()]
    return direction, float(direction @ mean[:, 0]), float(scores[-1])


class Relations:
    def __init__(self, plan: Plan, sample: Codes) -> None:
        """`sample` is in random order."""
        self.plan, self.sample = plan, sample
        terms = [(k, term) for k, each in enumerate(plan.columns) if each.role != "fixed" for term in _terms(each)]
        self.columns = np.array([k for k, _ in terms], np.intp)
        self.tables = [np.r_[np.full(-RESTRICTED, np.nan), term] for _, term in terms]
        self._joined = np.concatenate([np.zeros(0), *self.tables])
        self._origins = np.cumsum([-RESTRICTED, *map(len, self.tables)])  # where each table keeps code 0
        self._by_respondent = np.maximum(sample.T, RESTRICTED, order="C")

    def _design(self, terms: Indices, rows: Indices) -> Doubles:
        codes = self._by_respondent.take(rows, 0).take(self.columns[terms], 1)
        return self._joined.take(codes + self._origins[terms]).T

    def _shortlist(self, usable: Mask, answers: Indices, gaps: Indices) -> Indices:
        """Of too many terms, those that differ most between the answers and the gaps, with their neighbours."""
        first = answers[:FIRST_LOOK], gaps[:FIRST_LOOK]
        known = np.all([(self._by_respondent[rows] >= 0).mean(0) >= KNOWN for rows in first], 0)
        terms, most = np.flatnonzero((usable & known)[self.columns]), min(MOST_TERMS, len(answers) // 5)
        if len(terms) <= most:
            return terms
        one, other = (_filled(self._design(terms, rows)) for rows in first)
        shift = np.abs(one.mean(1) - other.mean(1)) + np.abs(one.std(1) - other.std(1))
        nearby = np.lib.stride_tricks.sliding_window_view(np.pad(shift, 2), 5).max(1)
        return np.sort(terms[np.argsort(-shift - nearby, kind="stable")[:most]])

    def suspects(self, target: int, found: Iterable[Suspect]) -> Iterator[Suspect]:
        """Among the respondents for whom the suspects `found` so far leave every column its value."""
        unmarked = np.ones(self.sample.shape[1], np.bool_)
        for earlier in (each for each in found if each.markers[0].codes):
            unmarked &= ~earlier.marks(self.sample)
        answers = np.flatnonzero(unmarked & (self.sample[target] >= 0))[:ANSWERS]
        gaps = np.flatnonzero(unmarked & is_wanted(self.sample[target]))[:GAPS]
        if min(len(answers), len(gaps)) < FEWEST_GAPS:
            return
        terms = self._shortlist(usable_predictors(self.plan, target), answers, gaps)
        for _ in range(MOST_RELATIONS):
            if len(set(self.columns[terms])) < 2 or not (suspect := self._relation(target, terms, answers, gaps)):
                return
            yield suspect
            terms = terms[~np.isin(self.columns[terms], [marker.column for marker in suspect.markers])]

    def _relation(self, target: int, terms: Indices, answers: Indices, gaps: Indices) -> Suspect | None:
        sides = [self._design(terms, rows) for rows in (answers, gaps)]
        direction, _, score = _direction(*map(_filled, sides))
        if score < SUSPICIOUS:
            return None
        for _ in range(3):
            terms = terms[np.abs(direction) > MINOR]
            sides = [self._design(terms, rows) for rows in (answers, gaps)]
            kept, broken = (side[:, ~np.isnan(side).any(0)] for side in sides)
            if min(kept.shape[1], broken.shape[1]) < FEWEST_GAPS:
                return None
            direction, mean, _ = _direction(kept, broken)
            off = np.abs(direction @ kept - mean)
            direction, mean, _ = _direction(kept[:, off <= max(5 * np.median(off), TOLERANCE)], broken)
        tables: dict[int, Doubles] = {}
        for term, weight in zip(terms, direction, strict=True):
            column = int(self.columns[term])
            tables[column] = tables.get(column, 0) + (weight * self.tables[term] - mean / len(terms)) / TOLERANCE
        breaks = Suspect((), tables).marks(self.sample[:, np.r_[answers, gaps]])
        exceptions, marked = breaks[: len(answers)].sum(), gaps[breaks[len(answers) :]]
        if len(tables) < 2 or not stands_out(exceptions, len(marked), len(answers), len(gaps)):
            return None
        return Suspect(self._markers(target, terms, answers, marked), tables)

    def _markers(self, target: int, terms: Indices, answers: Indices, marked: Indices) -> tuple[Marker, ...]:
        """Dummies that are all off together have no value there. Of other columns, the one that moves most goes."""
        columns = np.unique(self.columns[terms]).tolist()
        pattern, given = self.sample[:, marked][columns], self.sample[:, answers][columns]
        given = given[:, (given >= 0).all(0)]
        binary = all(len(self.plan.columns[k].counts) == 2 for k in columns)
        if binary and (pattern == pattern[:, :1]).all() and ((given != pattern[:, :1]).sum(0) <= 1).all():
            held = list(zip(columns, pattern[:, 0].tolist(), strict=True))
            return tuple(Marker(target, k, (code,), tuple(each for each in held if each[0] != k)) for k, code in held)
        one, other = _filled(self._design(terms, answers)), self._design(terms, marked)
        shift = np.abs(one.mean(1) - other.mean(1)) + np.abs(one.std(1) - other.std(1))
        return (Marker(target, int(self.columns[terms[shift.argmax()]])),)
