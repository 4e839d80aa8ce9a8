"""A truncated Dirichlet-process mixture of products of multinomials (Razzak and Heumann 2019, section 4.2).

Blocked Gibbs, with the missing cells summed out:

1. Each chunk draws its respondents' classes given what is known of them, and counts classes by category.
2. From the summed counts: the stick-breaking weights, their concentration, and each class's chances.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...data.admissible import admissible_codes
from ...data.cells import RESTRICTED, Codes
from ...data.plan import Column, Plan
from ..interface import Arrays
from ..predictors import TILE, Indices
from .kernels import add_evidence, draw_and_count

Doubles = NDArray[np.float64]

CLASSES = 80
CONCENTRATION_PRIOR = (0.05, 0.01)  # shape and rate
# Each class starts from one made-up answer to a column, spread like the real ones. One for each category, as is
# usual, would over-impute rare ones and blur associations.
PRIOR_ANSWERS = 1.0
BINS = 6  # of a numeric column
LEAST_LOG = -60.0


def categories(column: Column) -> Indices:
    """The category of each code. Numbers fall into bins of about equal size, and a mass into one of its own."""
    if column.item.discrete:
        return np.arange(len(column.counts))
    at_mass = np.arange(len(column.counts)) == column.mass_code
    counts = column.counts * ~at_mass
    bins = np.minimum(BINS * (counts.cumsum() - counts / 2) // max(counts.sum(), 1), BINS - 1)
    return np.unique(np.where(at_mass, -1, bins), return_inverse=True)[1]


def log_gamma(shape: Doubles, rng: np.random.Generator) -> Doubles:
    """Logarithms of gamma variates, which for small shapes would themselves underflow."""
    return np.log(rng.standard_gamma(shape + 1)) - rng.standard_exponential(shape.shape) / shape


class Mixture:
    """Tables are [category, class], with the categories of all columns end to end."""

    def __init__(self, plan: Plan, columns: Sequence[int]) -> None:
        self.columns, self.respondents = np.array(columns, np.int64), plan.respondents
        maps = [categories(plan.columns[k]) for k in columns]
        margins = [
            np.bincount(each, plan.columns[k].counts + 0.5 / len(each)) for k, each in zip(columns, maps, strict=True)
        ]
        self.prior = PRIOR_ANSWERS * np.concatenate([margin / margin.sum() for margin in margins])
        self.bounds = np.cumsum([0, *map(len, margins)])
        self._category = [first + each for first, each in zip(self.bounds, maps, strict=False)]

    def rows(self, column: int) -> slice:
        """A column's categories."""
        position = int(np.flatnonzero(self.columns == column)[0])
        return slice(self.bounds[position], self.bounds[position + 1])

    def first(self, rng: np.random.Generator) -> Arrays:
        """Classes that differ, and whose weights fall until the last is probably empty. The data then fill as many
        as they need; had all begun equally large, a large file would take very long to empty any."""
        decay = np.log(2 + self.respondents) / CLASSES
        weights = np.exp(-decay * np.arange(CLASSES))
        return {
            "log_weights": np.log(weights / weights.sum()),
            "concentration": np.array([1 / decay]),
            "log_chances": self._draw_chances(np.zeros((len(self.prior), CLASSES)), rng),
        }

    def draw(self, statistics: Arrays, previous: Arrays, rng: np.random.Generator) -> Arrays:
        sizes = statistics["sizes"]
        taken = log_gamma(1.0 + sizes[:-1], rng)
        left = log_gamma(previous["concentration"] + sizes.sum() - sizes.cumsum()[:-1], rng)
        whole = np.logaddexp(taken, left)
        remaining = np.cumsum(left - whole)
        shape, rate = CONCENTRATION_PRIOR
        return {
            "log_weights": np.r_[taken - whole, 0] + np.r_[0, remaining],
            "concentration": np.array([max(rng.gamma(shape + CLASSES - 1) / (rate - remaining[-1]), 1e-3)]),
            "log_chances": self._draw_chances(statistics["counts"], rng),
        }

    def _draw_chances(self, counts: NDArray[np.number], rng: np.random.Generator) -> NDArray[np.float32]:
        logs = log_gamma(self.prior[:, None] + counts, rng)
        starts, lengths = self.bounds[:-1], np.diff(self.bounds)
        logs -= np.maximum.reduceat(logs, starts).repeat(lengths, axis=0)
        logs -= np.log(np.add.reduceat(np.exp(logs), starts)).repeat(lengths, axis=0)
        return np.maximum(logs, LEAST_LOG).astype(np.float32)

    def classify(
        self, known: Codes, admissible: NDArray[np.bool_], parameters: Arrays, rng: np.random.Generator
    ) -> tuple[Indices, Arrays]:
        """Each respondent's class, and the counts, from the mixture's own columns.

        A restricted cell is evidence too, and gets a row of its own in the table: the chance of its set of codes.
        """
        logs = parameters["log_chances"]
        entries = np.empty(known.shape, np.int32)
        sets: list[Indices] = []
        for category, marks, entry in zip(self._category, known, entries, strict=True):
            np.take(np.r_[category, -1].astype(np.int32), marks.clip(-1), out=entry, mode="wrap")
            for mark in np.unique(marks[marks <= RESTRICTED]):
                entry[marks == mark] = len(logs) + len(sets)
                sets.append(category[admissible_codes(mark[None], admissible, len(category))[0]])
        table = np.vstack([logs, *(np.logaddexp.reduce(logs[members]) for members in sets)])

        classes, counts = np.empty(known.shape[1], np.int64), np.zeros(table.shape, np.int64)
        for start in range(0, len(classes), TILE):
            odds = np.empty((min(TILE, len(classes) - start), CLASSES), np.float32)
            add_evidence(entries, start, table, parameters["log_weights"].clip(-1e30).astype(np.float32), odds)
            draw_and_count(entries, start, np.exp(odds, out=odds), rng.random(len(odds)), classes, counts)
        for members, count in zip(sets, counts[len(logs) :], strict=True):
            chances = np.exp(logs[members].T, dtype=np.float64)
            counts[members] += rng.multinomial(count, chances / chances.sum(axis=1, keepdims=True)).T
        return classes, {"counts": counts[: len(logs)], "sizes": np.bincount(classes, minlength=CLASSES)}
