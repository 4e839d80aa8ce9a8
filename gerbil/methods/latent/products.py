"""The cross-products that a chunk sends to the P step: one matrix for each group of equations."""

import numpy as np
from numpy.typing import NDArray

from ...cells import LIMITED, Codes
from .normal import Floats, kernel
from .system import Indices, Partition, System


def informative(system: System, partition: Partition, codes: Codes) -> NDArray[np.bool_]:
    """[part, respondent]: who has an answer, or a limit on one, in that part or in any that it predicts."""
    known = np.zeros((len(partition.feeds), codes.shape[1]), dtype=bool)
    known[0] = True
    for unit, part in zip(system.units, partition.of_unit, strict=True):
        if part:
            code = codes[unit.source]
            known[part] |= (code >= 0) & (code != unit.states.argmin()) if unit.part == "amount" else code >= 0
            known[part] |= code <= LIMITED
    for part in range(1, len(known)):
        known[part] = known[partition.feeds[part]].any(0)
    return known


class Products:
    def __init__(self, system: System, hats: int) -> None:
        """`hats` more rows follow the system's own; see thresholds.py."""
        used = np.zeros((len(system.groups.feeds), system.size + hats), dtype=bool)
        used[:, 0] = True
        for equation in system.equations:
            group = system.groups.of_unit[equation.unit]
            used[group, equation.predictors] = used[group, equation.row] = True
        stretched = [row for unit, row in zip(system.units, system.unit_rows, strict=True) if unit.sampled_cuts]
        used[used[:, stretched].any(1), system.size :] = True
        # Multiplying a few idle rows is cheaper than copying the others.
        used[0] |= used[0].mean() > 0.9
        self.rows: list[Indices] = [np.flatnonzero(group) for group in used]
        self.widths = used.sum(1)
        self.starts = np.cumsum([0, *self.widths**2])

    def of(self, matrix: Floats, fitted: NDArray[np.bool_]) -> NDArray[np.float64]:
        products = np.empty(self.starts[-1])
        for group, rows in enumerate(self.rows):
            part = _select(matrix, rows, fitted[group]) if group or len(rows) < len(matrix) else matrix
            products[self.starts[group] : self.starts[group + 1]] = (part @ part.T).ravel()
        return products


def _select(matrix: Floats, rows: Indices, respondents: NDArray[np.bool_]) -> Floats:
    chosen = np.flatnonzero(respondents)
    part = np.empty((len(rows), len(chosen)), np.float32)
    _gather(matrix, rows, chosen, part)
    return part


@kernel
def _gather(matrix: Floats, rows: Indices, respondents: Indices, part: Floats) -> None:
    for k in range(len(rows)):
        source, target = matrix[rows[k]], part[k]
        for i in range(len(respondents)):
            target[i] = source[np.uintp(respondents[i])]
