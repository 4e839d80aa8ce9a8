"""The entries of the sweep's sums, batch by batch, without a square matrix.

With the equations as A x = noise of variance D, a batch that is drawn given all other rows takes its entries from
W = A' D^-1 A, and a forward batch from D^-1 A.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.system import System
from ..numerics.registers import LANES, Doubles, Floats, Indices, fused, inner, kernel, load, repeat, store
from ..p_step.priors import Priors
from .schedule import STRIP, Schedule


class Sparse(NamedTuple):
    """Where A has entries. Equations are numbered as in the system."""

    row_starts: Indices  # by equation: where its coefficients begin, among the parameters
    row_ends: Indices
    rows: Indices  # by coefficient: of its predictor
    column_starts: Indices  # by row of the matrix; cuts the next two into lists
    equations: NDArray[np.int32]
    coefficients: NDArray[np.int32]  # -1 for the equation's own latent


class _Room(NamedTuple):
    loads: Doubles  # [equation, changing row]: its entry of A
    entries: Doubles  # [row, line]: of W or of D^-1 A
    known: Indices  # by row: the last batch for which it has them
    changing: Indices  # the batch's rows, and then its products


class Precision:
    def __init__(self, system: System, priors: Priors, schedule: Schedule) -> None:
        self._schedule, count = schedule, len(system.equations)
        numbers = schedule.equation_of[priors.equations["row"]]
        self._order = np.argsort(numbers)  # from the system's equations to the parameters'
        rows = np.r_[priors.rows, priors.equations["row"]].astype(np.int32)
        owners = np.r_[numbers.repeat(np.diff(priors.starts)[:count]), numbers].astype(np.int32)
        uses = np.argsort(rows.astype(np.min_scalar_type(system.size)), kind="stable").astype(np.int32)
        self._sparse = Sparse(
            priors.starts[self._order],
            priors.starts[self._order + 1],
            priors.rows,
            np.r_[0, np.bincount(rows, minlength=system.size).cumsum()],
            owners[uses],
            np.where(uses < len(priors.rows), uses, np.int32(-1)),
        )

    def entries(self, coefficients: Doubles, variances: Doubles) -> Floats:
        schedule, sparse = self._schedule, self._sparse
        width = schedule.most_changing + LANES
        loads, entries = np.zeros((len(variances), width)), np.zeros((schedule.size, schedule.height + LANES))
        room = _Room(loads, entries, np.full(schedule.size, -1), np.zeros(width, np.intp))
        packed, coefficients = np.zeros(schedule.entries, np.float32), np.require(coefficients, float, ["C", "W"])
        by_column = np.where(sparse.coefficients < 0, 1, -coefficients.take(sparse.coefficients))
        _write(schedule, sparse, coefficients, by_column, 1 / variances[self._order], room, packed)
        return packed


@kernel
def _write(
    schedule: Schedule,
    sparse: Sparse,
    coefficients: Doubles,
    by_column: Doubles,
    precisions: Doubles,
    room: _Room,
    packed: Floats,
) -> None:
    for number, batch in enumerate(schedule.batches):
        lines = schedule.lines[batch.first_line : batch.end_line]
        changing = room.changing[: len(lines) + batch.end_product - batch.first_product]
        for k in range(len(changing)):
            changing[k] = lines[k].row if k < len(lines) else schedule.products[batch.first_product + k - len(lines)]
        if batch.forward:
            _own_equations(schedule, sparse, lines, coefficients, precisions, 1.0, room.entries)
        else:
            _columns(sparse, changing, by_column, 1.0, room.loads)
            for row in changing:
                _precision_row(sparse, row, len(lines), by_column, precisions, number, room)
            for s in range(batch.first_strip, batch.first_update):
                for row in schedule.terms[schedule.strips[s].first_term : schedule.strips[s].end_term]:
                    if row < schedule.size:
                        _precision_row(sparse, np.intp(row), len(lines), by_column, precisions, number, room)
        _write_strips(schedule, batch, room, packed)
        _write_lines(schedule, lines, room.entries, packed)
        _write_updates(schedule, batch, precisions, room.loads, packed)
        if batch.forward:  # these come first, and leave zeros behind
            _own_equations(schedule, sparse, lines, coefficients, precisions, 0.0, room.entries)
        else:
            _columns(sparse, changing, by_column, 0.0, room.loads)


@inner
def _own_equations(
    schedule: Schedule, sparse: Sparse, lines: Any, beta: Doubles, precisions: Doubles, factor: float, entries: Doubles
) -> None:
    """entries[:, line] = factor * the line's row of D^-1 A. An indicator has none."""
    for line in range(len(lines)):
        e = schedule.equation_of[lines[line].row]
        if e >= 0:
            entries[lines[line].row, line] = factor * precisions[e]
            for k in range(sparse.row_starts[e], sparse.row_ends[e]):
                entries[sparse.rows[k], line] = -factor * precisions[e] * beta[k]


@inner
def _columns(sparse: Sparse, rows: Indices, by_column: Doubles, factor: float, loads: Doubles) -> None:
    """loads = factor * A[:, rows]"""
    for k, row in enumerate(rows):
        for use in range(sparse.column_starts[row], sparse.column_starts[row + 1]):
            loads[sparse.equations[use], k] = factor * by_column[use]


@inner
def _precision_row(
    sparse: Sparse, row: int, lines: int, by_column: Doubles, precisions: Doubles, batch: int, room: _Room
) -> None:
    """entries[row] = A[:, row]' D^-1 loads, once for a batch."""
    uses = slice(sparse.column_starts[row], sparse.column_starts[row + 1])
    equations, values, loads = sparse.equations[uses], by_column[uses], room.loads
    for line in range(0, lines if room.known[row] != batch else 0, LANES):
        total = repeat(0.0, LANES)
        for k in range(len(equations)):
            e = np.uint32(equations[k])
            total = fused(repeat(values[k] * precisions[e], LANES), load(loads, e, line, LANES), total)
        store(room.entries, row, line, total)
    room.known[row] = batch


@inner
def _write_strips(schedule: Schedule, batch: Any, room: _Room, packed: Floats) -> None:
    """A line's sum leaves out its own block and the batch's earlier ones. Their rows are in the residuals, from where
    their saved copies take them out again, as they do the batch's products."""
    height, block_of = batch.end_line - batch.first_line, schedule.block_of
    for s in range(batch.first_strip, batch.first_update):
        strip = schedule.strips[s]
        terms, out = schedule.terms[strip.first_term : strip.end_term], packed[strip.entries_at :]
        for member, line in enumerate(schedule.targets[s]):
            own = block_of[room.changing[min(line, height - 1)]]
            for k in range(len(terms) if line < height else 0):
                term, entry = np.intp(terms[k]), 0.0
                if term < schedule.size:
                    entry = 0.0 if batch.first_block <= block_of[term] <= own else room.entries[term, line]
                elif term < schedule.saved:
                    entry = room.loads[term - schedule.size, line]
                elif block_of[room.changing[term - schedule.saved]] <= own:
                    entry = -room.entries[room.changing[term - schedule.saved], line]
                out[STRIP * k + member] = entry


@inner
def _write_lines(schedule: Schedule, lines: Any, entries: Doubles, packed: Floats) -> None:
    for number, line in enumerate(lines):
        for k, row in enumerate(schedule.terms[line.first_term : line.end_term]):
            packed[line.entries_at + k] = entries[row, number]
        for k in range(line.width):
            packed[line.own_entries_at + line.place * line.width + k] = entries[line.row - line.place + k, number]


@inner
def _write_updates(schedule: Schedule, batch: Any, precisions: Doubles, loads: Doubles, packed: Floats) -> None:
    """Entries of D^-1 A."""
    for s in range(batch.first_update, batch.end_strip):
        strip = schedule.strips[s]
        terms, out = schedule.terms[strip.first_term : strip.end_term], packed[strip.entries_at :]
        for member, target in enumerate(schedule.targets[s]):
            e = target - schedule.size
            for k in range(len(terms) if target < schedule.saved else 0):
                out[STRIP * k + member] = precisions[e] * loads[e, np.intp(terms[k]) - schedule.saved]
