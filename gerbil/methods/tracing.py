"""Traces of a chain: the mean of each item's imputed answers, and their correlation with its reference item.

They follow answers in standard units, not latents. A latent's scale is arbitrary, and behind a near-certain answer it
wanders for ever with no effect on any imputation. The reference item is the one whose answers are most related.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..data.cells import Cells, Codes
from ..data.plan import Column, Plan
from .interface import Arrays, Trace
from .predictors import TILE, Indices, standardised

Doubles = NDArray[np.float64]


class Score(NamedTuple):
    """One number for each answer of a column."""

    column: int
    source: int  # the row of codes that holds the answers
    values: Doubles  # by code; centred, and 0 where a code says nothing
    answers: float
    gaps: int  # it is traced if there are any


class Tracer:
    """The sums behind the traces are [traced score, (1, v, w, v^2, w^2, v w)], over the imputed cells, for the score v
    and its reference w. They add over chunks."""

    def __init__(self, plan: Plan, scores: Sequence[Score]) -> None:
        self.scores, self.traced = scores, np.flatnonzero([score.gaps for score in scores])
        columns = np.array([score.column for score in scores], np.intp)
        self._eligible = plan.may_predict[np.ix_(columns[self.traced], columns)] & (
            columns[self.traced, None] != columns
        )
        self.traces = tuple(
            Trace(
                score.column,
                statistic,
                np.sqrt(1 / max(score.answers, 1) + 1 / score.gaps),
            )
            for score in scores
            if score.gaps
            for statistic in ("mean", "association")
        )

    def pilot_correlations(self, codes: Codes) -> NDArray[np.float32]:
        """Cross-products of observed answers alone, so that every chain picks the same reference items."""
        tables = [np.r_[score.values, 0].astype(np.float32) for score in self.scores]
        total = np.zeros((len(self.traced) + 1, len(tables)), np.float32)
        for start in range(0, codes.shape[1], TILE):
            part = codes[:, start : start + TILE].clip(-1)
            matrix = np.empty((len(tables), part.shape[1]), np.float32)
            for values, table, score in zip(matrix, tables, self.scores, strict=True):
                values[:] = table[part[score.source]]
            total += np.vstack([matrix[self.traced] @ matrix.T, np.einsum("ij,ij->i", matrix, matrix)])
        return total

    def references(self, pilot: NDArray[np.floating]) -> Indices:
        closeness = np.abs(pilot[:-1]) / np.sqrt(pilot[-1] + 1e-9)
        return np.where(self._eligible, closeness, -1).argmax(1) if len(self.traced) else self.traced

    @staticmethod
    def values(sums: Doubles) -> Doubles:
        """[traced score, (mean, association)]"""
        cells, *totals = sums.T
        own, other, own2, other2, both = totals / np.maximum(cells, 1)
        spread = np.maximum(own2 - own**2, 0) * np.maximum(other2 - other**2, 0)
        association = np.where(spread > 1e-12, both - own * other, 0) / np.sqrt(np.maximum(spread, 1e-12))
        return np.stack([own, association], axis=1)


class CodeTracer(Tracer):
    """For methods whose state is a table of codes."""

    def __init__(self, plan: Plan) -> None:
        usable = [(k, column) for k, column in enumerate(plan.columns) if column.role != "fixed"]
        super().__init__(
            plan,
            [
                Score(k, k, _scores(each), each.counts.sum(), each.missing * (each.role == "imputed"))
                for k, each in usable
            ],
        )

    def start(self, cells: Cells) -> Arrays:
        return {"pilot": self.pilot_correlations(cells.codes)}

    def draw(self, statistics: Arrays, previous: Arrays | None) -> Arrays:
        return {"references": self.references(statistics["pilot"]) if previous is None else previous["references"]}

    def tally(self, cells: Cells, codes: Codes, parameters: Arrays) -> Doubles:
        sums, wanted = np.zeros((len(self.traced), 6)), cells.wanted
        for t, (k, reference) in enumerate(zip(self.traced.tolist(), parameters["references"], strict=True)):
            own, other = self.scores[k], self.scores[reference]
            rows = np.flatnonzero(wanted[own.source])
            asked = wanted[other.source, rows] | (cells.codes[other.source, rows] >= 0)
            v, w = own.values[codes[own.source, rows]], asked * other.values[codes[other.source, rows].clip(0)]
            sums[t] = len(rows), v.sum(), w.sum(), v @ v, w @ w, v @ w
        return sums


def _scores(column: Column) -> Doubles:
    """Ranks, which one huge answer cannot sway; for unordered levels, whether it is the commonest."""
    counts = column.counts
    commonest = np.arange(len(counts)) == counts.argmax()
    return standardised(
        commonest * 1.0 if column.item.kind == "categorical" else np.cumsum(counts) - counts / 2, counts
    )
