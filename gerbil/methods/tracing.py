"""Traces for methods whose state is a table of codes."""

import numpy as np
from numpy.typing import NDArray

from ..data.cells import Cells, Codes
from ..data.plan import Plan
from .interface import Trace
from .predictors import standardised


class Tracer:
    """Follows the mean of each column's imputations, and their mean product with a partner, in standard units.

    The partner is the same item a wave earlier if there is one, else the nearest column that may predict this one.
    """

    def __init__(self, plan: Plan) -> None:
        usable = np.array([column.role != "fixed" for column in plan.columns], bool)
        names = np.array([column.item.name for column in plan.columns])
        self._scores = {
            int(k): standardised(plan.columns[k].scale, plan.columns[k].counts) for k in usable.nonzero()[0]
        }
        self._pairs: list[tuple[int, int | None]] = []
        for k, column in enumerate(plan.columns):
            if column.role == "imputed" and column.missing:
                self._pairs.append((k, None))
                others = [int(j) for j in np.flatnonzero(usable & plan.may_predict[k]) if j != k]
                if others:
                    closeness = [(names[j] != names[k], abs(j - k), j) for j in others]
                    self._pairs.append((k, min(closeness)[2]))
        self.traces = tuple(Trace(k, "mean" if partner is None else "association") for k, partner in self._pairs)

    def tally(self, cells: Cells, codes: Codes) -> NDArray[np.float64]:
        """[2, trace]: sums and counts, which add over chunks."""
        totals = np.zeros((2, len(self._pairs)))
        wanted = cells.wanted
        for t, (k, partner) in enumerate(self._pairs):
            rows = np.flatnonzero(wanted[k])
            values = self._scores[k][codes[k, rows]]
            if partner is not None:
                asked = wanted[partner, rows] | (cells.codes[partner, rows] >= 0)
                values = values[asked] * self._scores[partner][codes[partner, rows[asked]]]
            totals[:, t] = values.sum(), len(values)
        return totals

    @staticmethod
    def values(totals: NDArray[np.float64]) -> NDArray[np.float64]:
        return totals[0] / np.maximum(totals[1], 1)
