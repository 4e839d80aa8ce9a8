"""A relation that the sample hardly ever breaks, and whether chance can explain that."""

import math
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import pdtr

from ...data.cells import SKIPPED
from ...spec.clauses import Term
from ..sample import Answers

CHANCE = 0.01  # of learning any false rule of one kind
ERRORS = 0.02  # the most rows that may break a relation that is still proposed
LIKELY = 0.1  # and the most as a share of those that chance would give
Level = tuple[Term, Any]  # a value; or the lowest and highest of a range of amounts
Cell = frozenset[Level]  # two levels


@dataclass(frozen=True)
class Candidate:
    text: str
    rate: float  # the share of rows that would break it by chance, counting a respondent's repeats once
    tried: float  # the log of the number of relations like it
    universes: frozenset[int]  # one for each set of rows in which some of its items were not asked
    cells: frozenset[Cell] = frozenset()  # the pairs of levels that it forbids; none if it is linear

    def is_beyond_chance(self, checked: float, broken: int = 0) -> bool:
        """Breaks by chance are Poisson, and the limit is Bonferroni's. Errors must be few by either measure."""
        expected = self.rate * checked
        few = broken <= min(ERRORS * checked, LIKELY * expected)
        return few and math.log(pdtr(broken, expected) + 1e-300) + self.tried <= math.log(CHANCE)


def universes(*items: Answers) -> frozenset[int]:
    unasked = (each.level == SKIPPED for each in items)
    return frozenset(zlib.crc32(np.packbits(cells).tobytes()) for cells in unasked if cells.any())


def log_choices(count: int, chosen: int) -> float:
    return math.log(math.comb(count, min(chosen, count)))
