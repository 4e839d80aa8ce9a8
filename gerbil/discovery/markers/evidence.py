"""A set of respondents that may mark a column's gaps, and the counts that decide whether it does."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtr

from ...data.cells import RESTRICTED, Codes, is_wanted
from ...data.markers import Marker
from ...data.plan import Column, Plan

Doubles = NDArray[np.float64]
Mask = NDArray[np.bool_]

FEWEST_GAPS = 3
# A marker may have fewer than so many exceptions, if they are at most this share of the answers to be expected.
EXCEPTIONS = ((10, 0.1), (25, 0.02))
MOST_EXCEPTIONS = EXCEPTIONS[-1][0] - 1
CHANCE = 1e-5  # of so few answers, if the marked respondents answered like the others
DIFFERENT = 3  # standard errors by which the exceptions' answers must stand out, to keep their coefficient


@dataclass(frozen=True, eq=False)
class Suspect:
    """It marks the respondents whose entries in the tables add up to more than 1, or less than -1."""

    markers: tuple[Marker, ...]  # if it is confirmed
    tables: Mapping[int, Doubles]  # by column, then by code from RESTRICTED up; NaN where it cannot tell
    lesser: bool = False  # a further level of a column, which counts only if another is confirmed

    @property
    def target(self) -> int:
        return self.markers[0].target

    def marks(self, codes: Codes) -> Mask:
        entries = [table[np.maximum(codes[k], RESTRICTED) - RESTRICTED] for k, table in self.tables.items()]
        return np.abs(np.sum(entries, 0)) > 1


def usable_predictors(plan: Plan, target: int) -> Mask:
    """Not those that the target decides: its follow-ups, and an absorbing item's other waves."""
    item, usable = plan.columns[target].item, plan.may_predict[target].copy()
    behind = [other.name for other in plan.items if item.name in other.gates]
    for name in behind + [item.name] * (item.absorbing is not None):
        usable[plan.indices[name]] = False
    return usable


def stands_out(answers: Any, gaps: Any, all_answers: Any, all_gaps: Any) -> Any:
    """Whether groups with so many answers and gaps answer next to never, where the other respondents do."""
    size = answers + gaps
    rate = (all_answers - answers + 0.5) / (all_answers + all_gaps - size + 1)
    few = np.any([(answers < most) & (answers <= share * rate * size) for most, share in EXCEPTIONS], 0)
    return few & (gaps >= FEWEST_GAPS) & (bdtr(answers, size, rate) < CHANCE)


def _rank_scores(column: Column) -> Doubles:
    """By code, with mean 0 and variance 1 among the answers."""
    shares = column.counts / max(column.counts.sum(), 1)
    ranks = np.cumsum(shares) - shares / 2 - 0.5
    return ranks / (np.sqrt(shares @ ranks**2) or 1)


def count_evidence(plan: Plan, suspects: Sequence[Suspect], codes: Codes) -> Doubles:
    """[suspect, 3]: the answers and the gaps that it marks, and the sum of those answers' scores. Adds over chunks."""
    counts = np.zeros((len(suspects), 3))
    for row, suspect in zip(counts, suspects, strict=True):
        marked = codes[suspect.target, suspect.marks(codes)]
        answers = marked[marked >= 0]
        row[:] = len(answers), is_wanted(marked).sum(), _rank_scores(plan.columns[suspect.target])[answers].sum()
    return counts


def is_confirmed(plan: Plan, suspect: Suspect, answers: int, gaps: int, scores: float) -> bool:
    """A few exceptions that clearly differ from all other answers are evidence, so they keep their coefficient."""
    target = plan.columns[suspect.target]
    differ = answers >= 3 and abs(scores) > DIFFERENT * np.sqrt(answers) and suspect.markers[0].span is None
    return not differ and bool(stands_out(answers, gaps, max(target.counts.sum(), answers), max(target.missing, gaps)))
