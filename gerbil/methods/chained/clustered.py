"""Chained equations in clusters: what the other members answered predicts, as further complete columns.

Given m answers of other members, with standardised scores s and an intraclass correlation rho, the best linear
prediction of one's own score is proportional to sum of s / (1 + (m - 1) rho).

Only answers are summed, so the columns never change. Two imputed members then resemble each other as far as the
answers foretell, and no further.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from ...data.cells import Cells, Codes
from ...data.clusters import Level
from ...data.plan import Column, Item, Plan
from ...discovery.resemblance import scores_of
from ..interface import Arrays, Key, Method
from .method import Chained

GRID = np.linspace(-8, 8, 257)  # in standard deviations
EDGES = (GRID[1:] + GRID[:-1]) / 2
MOST_SCORES = 6  # of a categorical item


class Mean(NamedTuple):
    level: Level
    column: int
    scores: NDArray[np.float64]  # by code
    name: str


def _means(plan: Plan) -> list[Mean]:
    return [
        Mean(level, k, score / sd, f"mean {number + 1} of {column.item.name} in {level.name}")
        for level in plan.clusters
        for k, column in enumerate(plan.columns)
        if column.role != "fixed" and k not in level.uniform
        for number, score in enumerate(scores_of(column)[:MOST_SCORES])
        if (sd := np.sqrt(score**2 @ column.counts / max(column.counts.sum(), 1)))
    ]


def _with_means(plan: Plan, means: list[Mean]) -> Plan:
    """A mean predicts its own column, and at its wave those that the column may predict."""
    items, sources = {each.name: Item(each.name, "continuous") for each in means}, [each.column for each in means]
    counts = np.diff(np.rint(plan.respondents * np.r_[0, ndtr(EDGES), 1]).astype(np.int64))
    columns = [
        Column(items[each.name], plan.columns[each.column].wave, "complete", GRID, counts, 0, scores=GRID)
        for each in means
    ]
    waves = np.array([-1 if column.wave is None else column.wave for column in plan.columns])
    allowed = (plan.may_predict & (waves[:, None] == waves)) | np.eye(len(waves), dtype=bool)
    return replace(
        plan,
        items=(*plan.items, *items.values()),
        columns=(*plan.columns, *columns),
        may_predict=np.pad(np.c_[plan.may_predict, allowed[:, sources]], ((0, len(means)), (0, 0))),
        together=np.pad(plan.together, (0, len(items)), constant_values=plan.respondents),
    )


class ClusteredChained(Method):
    """A chunk's state holds the further columns as the last of its codes."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self.means = _means(plan)
        self.inner = Chained(_with_means(plan, self.means))
        self.steps, self.traces, self.changes = self.inner.steps, self.inner.traces, self.inner.changes

    def _codes(self, mean: Mean, cells: Cells) -> NDArray[np.intp]:
        codes, column = cells.codes[mean.column], self.plan.columns[mean.column]
        known = cells.clusters.size
        clusters = cells.clusters[mean.level.depth, column.wave or 0] if known else np.arange(len(codes))
        answered, rho = codes >= 0, np.clip(mean.level.resemblance[mean.column], 0, 0.99)
        own = answered * mean.scores[codes.clip(0)]
        total, others = (np.bincount(clusters, values)[clusters] - values for values in (own, answered))
        usual = (mean.level.size - 1) * column.counts.sum() / self.plan.respondents
        value = total / (1 + (others - 1) * rho) * np.sqrt((1 + (usual - 1) * rho) / usual)
        return EDGES.searchsorted(value)

    def _extended(self, cells: Cells, state: Arrays | None = None) -> Cells:
        further = state["codes"][len(cells.codes) :] if state else [self._codes(each, cells) for each in self.means]
        marks = np.pad(cells.own_marks, ((0, len(self.means)), (0, 0)))
        return replace(cells, codes=np.vstack([cells.codes, *further], dtype=np.int16), own_marks=marks)

    def start(self, cells: Cells, key: Key) -> tuple[Arrays, Arrays]:
        return self.inner.start(self._extended(cells), key)

    def draw(self, statistics: Arrays, previous: Arrays | None, key: Key) -> Arrays:
        return self.inner.draw(statistics, previous, key)

    def update(self, cells: Cells, state: Arrays, parameters: Arrays, key: Key) -> tuple[Arrays, Arrays]:
        return self.inner.update(self._extended(cells, state), state, parameters, key)

    def combine(self, total: Arrays, statistics: Arrays) -> Arrays:
        return self.inner.combine(total, statistics)

    def trace(self, statistics: Arrays) -> NDArray[np.float64]:
        return self.inner.trace(statistics)

    def complete(self, cells: Cells, state: Arrays, parameters: Arrays) -> Codes:
        return self.inner.complete(self._extended(cells, state), state, parameters)[: len(cells.codes)]

    def apply(self, cells: Cells, parameters: Arrays, key: Key) -> Codes:
        return self.inner.apply(self._extended(cells), parameters, key)[: len(cells.codes)]

    def footprint(self, respondents: int) -> tuple[int, int]:
        state, working = self.inner.footprint(respondents)
        return state, working + (10 * len(self.means) + 2 * len(self.plan.columns)) * respondents
