"""The cross-products that a chunk sends to the P step: one matrix for each group of equations."""

import numpy as np
from numpy.typing import NDArray

from ...cells import LIMITED, Codes
from .normal import Floats
from .system import Indices, System


class Products:
    def __init__(self, system: System, hats: int) -> None:
        """`hats` more rows follow the system's own; see thresholds.py."""
        self.system = system
        used = np.zeros((len(system.feeds), system.size + hats), dtype=bool)
        used[:, 0] = True
        for equation in system.equations:
            used[equation.group, equation.predictors] = used[equation.group, equation.row] = True
        used[
            used[:, [row for unit, row in zip(system.units, system.unit_rows, strict=True) if unit.sampled_cuts]].any(
                1
            ),
            system.size :,
        ] = True
        # Multiplying a few idle rows is cheaper than copying the others.
        used[0] |= used[0].mean() > 0.9
        self.rows: list[Indices] = [np.flatnonzero(group) for group in used]
        self.starts = np.cumsum([0] + [len(rows) ** 2 for rows in self.rows])

    def fitted(self, codes: Codes) -> NDArray[np.bool_]:
        """[group, respondent]: who has an answer, or a limit on one, in the group or in any that it predicts."""
        system = self.system
        known = np.zeros((len(self.rows), codes.shape[1]), dtype=bool)
        known[0] = True
        for unit, group in zip(system.units, system.unit_groups, strict=True):
            if group:
                code = codes[unit.source]
                known[group] |= (code >= 0) & (code != unit.states.argmin() if unit.part == "amount" else True)
                known[group] |= code <= LIMITED
        for group in range(1, len(known)):
            known[group] = known[system.feeds[group]].any(0)
        return known

    def of(self, matrix: Floats, fitted: NDArray[np.bool_]) -> NDArray[np.float64]:
        products = np.empty(self.starts[-1])
        for group, rows in enumerate(self.rows):
            part = matrix if len(rows) == len(matrix) else matrix[rows]
            if group:
                part = part.compress(fitted[group], axis=1)
            products[self.starts[group] : self.starts[group + 1]] = (part @ part.T).ravel()
        return products
