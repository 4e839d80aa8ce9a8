"""The I step's schedule and weights, packed into flat arrays for the compiled sweep."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from .normal import Floats
from .system import Indices, System

BLOCK = 64  # rows whose conditional means one matrix product gives
GAP = 24  # fewer zero columns than this are cheaper to multiply than to skip
SPARSE = 0.04  # share of nonzero coefficients below which a sparse product is the cheaper


class Layout(NamedTuple):
    """The fields of `units` and `blocks` are named in sweep.py."""

    units: Indices
    cuts_at: Indices  # by latent row: where its cuts begin
    states: NDArray[np.int16]
    features: Floats
    blocks: Indices
    spans: Indices  # [span, (first row, last row + 1, where its weights begin)]


def pack(system: System, cuts_at: Indices) -> tuple[Layout, NDArray[np.int32]]:
    """The layout, and where in the flattened result of `weights` each packed weight comes from."""
    units, size = system.units, system.size
    features = [np.zeros(0, np.float32) if unit.features is None else unit.features.ravel() for unit in units]
    states_at = np.cumsum([0] + [len(unit.states) for unit in units])
    features_at = np.cumsum([0] + [len(table) for table in features])
    table = [
        (unit.source, row, unit.latents, unit.width - unit.latents, unit.nested.start if unit.nested else -1,
         len(unit.counts), stage, states_at[k], len(unit.states), features_at[k])
        for k, (unit, row, stage) in enumerate(zip(units, system.unit_rows, system.stages.of_unit, strict=True))
    ]  # fmt: skip

    used = np.zeros((size, size), dtype=np.float32)
    for equation in system.equations:
        used[equation.row, equation.predictors] = used[equation.row, equation.row] = 1
    owner = np.full(size, -1)
    for k, (unit, row) in enumerate(zip(units, system.unit_rows, strict=True)):
        owner[row : row + unit.width] = k

    blocks, spans, sources, at = [], [], [], 0  # type: ignore[var-annotated]
    late = int(np.searchsorted(system.stages.of_unit, 1))
    for forward, first, nonzero in ((1, late, used > 0), (0, 0, used.T @ used > 0)):
        while first < len(units):
            last = first + max(
                1, int(np.searchsorted(np.cumsum([u.width for u in units[first:][:BLOCK]]), BLOCK, "right"))
            )
            rows = np.concatenate([system.unit_rows[k] + np.arange(units[k].width) for k in range(first, last)])
            place = (forward * size + rows[:, None]) * size
            columns = np.flatnonzero(nonzero[rows].any(0))
            runs = np.split(columns, np.flatnonzero(np.diff(columns) > GAP) + 1)
            blocks.append((forward, first, last, len(rows), len(spans), len(spans) + len(runs), at))
            sources.append((place + rows).ravel())
            at += len(rows) ** 2
            for run in runs:
                across = np.arange(run[0], run[-1] + 1)
                spans.append((run[0], run[-1] + 1, at))
                # A unit's own rows are left out of its product: they point at a zero.
                sources.append(np.where(owner[rows, None] == owner[across], size * size, place + across).ravel())
                at += len(sources[-1])
            first = last
    layout = Layout(
        np.array(table, dtype=np.intp).reshape(-1, 10),
        cuts_at,
        np.concatenate([np.zeros(0, np.int16), *(unit.states for unit in units)]),
        np.concatenate([np.zeros(0, np.float32), *features]),
        np.array(blocks, dtype=np.intp).reshape(-1, 7),
        np.array(spans, dtype=np.intp).reshape(-1, 3),
    )
    return layout, np.concatenate([np.zeros(0, int), *sources]).astype(np.int32)


def weights(stacked: NDArray[np.float64], variances: NDArray[np.float64]) -> NDArray[np.float64]:
    """With the equations as A x = noise of variance D: the precision matrix A' D^-1 A, and D^-1 A.

    The first conditions a row on all others. The second conditions it on its predictors alone.
    """
    result = np.empty((2, *stacked.shape))
    scaled = stacked / np.sqrt(variances)[:, None]
    if len(stacked) > 1000 and np.count_nonzero(stacked) < SPARSE * stacked.size:
        thin = csr_array(scaled)
        result[0] = (thin.T @ thin).toarray()
    else:
        np.matmul(scaled.T, scaled, out=result[0])
    np.divide(stacked, variances[:, None], out=result[1])
    return result
