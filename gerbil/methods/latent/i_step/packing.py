"""The I step's schedule and weights, packed into flat arrays for the compiled sweep.

Only weights that can be nonzero are packed. A panel's equations reach few waves. The latents of a unit with
features are `quiet`: they appear in no equation but their own.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.blocks import Unit
from ..model.system import System
from ..numerics.registers import Floats, Indices
from ..numerics.sparse import crossed

STRIP = 6  # rows whose sums fit in the registers together


class Packing(NamedTuple):
    """The fields of `units` and `blocks` are named in sweep.py. A block is a few units that follow each other."""

    units: Indices
    latents: Indices  # their rows
    cuts_at: Indices  # by latent row: where its cuts begin
    states: NDArray[np.int16]
    recoded: NDArray[np.bool_]  # by unit: whether its states differ from its codes
    covariates: Indices  # [term, (column, row, where its value for each code begins, codes)]
    values: Floats  # of features and of covariates
    blocks: Indices
    # A sum is (first of its `terms`, last + 1, where its weights begin).
    strips: Indices  # [strip, (sum over the rows outside the block or later in it, STRIP places among the pulls)]
    lines: Indices  # [row of a block, (sum over the block's earlier units, where its unit's own weights begin)]
    terms: NDArray[np.uint32]  # rows of the matrix
    height: int  # of the tallest block. Strips that are not full write one row further.


def pack(system: System, cuts_at: Indices) -> tuple[Packing, NDArray[np.int32]]:
    """The layout, and where in the flattened result of `weights` each packed weight comes from."""
    units, size = system.units, system.size
    used, owner, quiet = np.zeros((size, size), np.float32), np.full(size, -1), np.zeros(size, bool)
    for equation in system.equations:
        used[equation.row, equation.predictors] = used[equation.row, equation.row] = 1
    for k, (unit, row) in enumerate(zip(units, system.unit_rows, strict=True)):
        owner[row : row + unit.width], quiet[row : row + unit.latents] = k, unit.features is not None

    terms, sources, zero = _Pile(), _Pile(), size * size  # the intercept has no equation
    blocks, strips, lines, height = [], [], [], 0  # type: ignore[var-annotated]
    late = int(np.searchsorted(system.stages.of_unit, 1))
    for forward, begin, nonzero in ((1, late, used > 0), (0, 0, crossed(used) > 0)):
        for first, last in _blocks(units, begin):
            rows = np.concatenate([system.unit_rows[k] + np.arange(units[k].width) for k in range(first, last)])
            place = (forward * size + rows[:, None]) * size
            inside = (owner >= first) & (owner <= owner[rows, None])
            outside, first_strip, first_line = nonzero[rows] & ~inside, len(strips), len(lines)
            for kind in np.flatnonzero(quiet[rows]), np.flatnonzero(~quiet[rows]):
                for members in (kind[k : k + STRIP] for k in range(0, len(kind), STRIP)):
                    across = np.flatnonzero(outside[members].any(0))
                    padded, targets = np.full((len(across), STRIP), zero), np.full(STRIP, len(rows))
                    padded[:, : len(members)] = np.where(outside[members][:, across], place[members] + across, zero).T
                    targets[: len(members)] = members
                    strips.append((terms.add(across), terms.size, sources.add(padded), *targets))
            for k in range(first, last):
                own = owner[rows] == k
                own_at = sources.add(place[own] + rows[own])
                for line in np.flatnonzero(own):
                    across = np.flatnonzero(nonzero[rows[line]] & inside[line] & (owner != k))
                    lines.append((terms.add(across), terms.size, sources.add(place[line] + across), own_at))
            blocks.append((forward, first, last, first_strip, len(strips), first_line))
            height = max(height, len(rows))

    states, values = _Pile(), _Pile()
    covariates = [
        (column, row, values.add(np.r_[term, 0]), len(term))
        for column, start, terms in system.covariates
        for row, term in enumerate(terms, start)
    ]
    table = [
        (unit.source, row, unit.latents, unit.width - unit.latents, unit.nested.start if unit.nested else -1,
         len(unit.counts), stage, states.add(unit.states), len(unit.states),
         0 if unit.features is None else values.add(unit.features))
        for unit, row, stage in zip(units, system.unit_rows, system.stages.of_unit, strict=True)
    ]  # fmt: skip
    layout = Packing(
        np.array(table, np.intp).reshape(-1, 10),
        np.array([equation.row for equation in system.equations], np.intp),
        cuts_at,
        states.joined(np.int16),
        np.array([(unit.states != np.arange(len(unit.states))).any() for unit in units], bool),
        np.array(covariates, np.intp).reshape(-1, 4),
        values.joined(np.float32),
        np.array(blocks, np.intp).reshape(-1, 6),
        np.array(strips, np.intp).reshape(-1, 3 + STRIP),
        np.array(lines, np.intp).reshape(-1, 4),
        terms.joined(np.uint32),
        height,
    )
    return layout, sources.joined(np.int32)


class _Pile:
    """Arrays laid end to end."""

    def __init__(self) -> None:
        self.parts: list[NDArray[Any]] = []
        self.size = 0

    def add(self, part: NDArray[Any]) -> int:
        """Returns where it begins."""
        self.parts.append(part.ravel())
        self.size += part.size
        return self.size - part.size

    def joined(self, kind: type) -> NDArray[Any]:
        return np.concatenate([np.zeros(0, kind), *self.parts]).astype(kind)


def _blocks(units: list[Unit], first: int) -> Iterator[tuple[int, int]]:
    """Runs of units whose two kinds of row each fill one or two strips as fully as possible."""
    while first < len(units):
        quiet = np.cumsum([unit.latents * (unit.features is not None) for unit in units[first : first + 2 * STRIP]])
        loud = np.cumsum([unit.width for unit in units[first : first + 2 * STRIP]]) - quiet
        # Quiet rows have about half as many terms.
        padded = -(-quiet // STRIP) / 2 - (-loud // STRIP)
        fullness = np.where(np.maximum(quiet, loud) <= 2 * STRIP, (quiet / 2 + loud) / padded, 0)
        last = first + 1 + int(fullness.argmax())
        yield first, last
        first = last


def weights(stacked: NDArray[np.float64], variances: NDArray[np.float64]) -> NDArray[np.float64]:
    """With the equations as A x = noise of variance D: the precision matrix A' D^-1 A, and D^-1 A.

    The first conditions a row on all others. The second conditions it on its predictors alone.
    """
    return np.stack([crossed(stacked / np.sqrt(variances)[:, None]), stacked / variances[:, None]])
