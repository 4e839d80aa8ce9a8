"""The default method's traces. `methods.tracing` defines them; here they are read off the matrix.

A follow-up is traced only where its gates are known: the answer that somebody would have given, if asked, may wander
with no effect on any imputation.
"""

from typing import NamedTuple

import numpy as np
from numba import float32

from ...data.cells import MISSING, RESTRICTED, Codes
from ...data.plan import Plan
from ..tracing import Score, Tracer
from .model.blocks import LatentBlock
from .model.system import System
from .numerics.normal import ZERO
from .numerics.registers import Doubles, Flags, Floats, Indices, kernel
from .numerics.tables import Table, tabulate

ALWAYS = (0, 0, -1)  # the intercept, which lies between the first cut and the last


class Reading(NamedTuple):
    """An answer is read off one row of the matrix: as it is, or as the side of a cut that it lies on."""

    source: int  # the row of codes
    row: int
    cut: int  # or -1
    mass_row: int  # an amount or a position counts only where this row is between those cuts
    mass_cut: int
    upper_cut: int


class TraceMonitor(Tracer):
    def __init__(self, plan: Plan, system: System) -> None:
        blocks = list(zip(system.blocks, system.first_rows, strict=True))
        masses = {block.column: row for block, row in blocks if block.part in ("mass", "mode")}
        readings, scores, shares = [], [], []
        for block, first in blocks:
            if block.nested and block.nested.stop < len(block.counts) - 1:
                continue
            row, cut, side = _split(block, first, system.cuts_at)
            within = ALWAYS
            if block.part in ("amount", "position"):
                lower = system.cuts_at[masses[block.column]] + (1 if block.part == "amount" else block.mode)
                within = masses[block.column], lower, lower + 1
            readings.append(Reading(block.source, row, cut, *within))
            shares.append(np.average(side, weights=block.counts + 0.01))
            values = np.where(block.states < 0, 0, side[block.states] - shares[-1])
            gaps = max(plan.columns[k].missing for k in block.series or [block.column])
            scores.append(Score(block.column, block.source, values, block.counts.sum(), gaps))
        for column, row, terms in system.covariates:
            readings.append(Reading(column, row, -1, *ALWAYS))
            scores.append(Score(column, column, terms[0].astype(float), plan.respondents, 0))
        super().__init__(plan, scores)
        self._readings, self._shares = tabulate(Reading, readings), np.array(shares)[self.traced]
        gates = [_gates(plan, scores[k].column) for k in self.traced]
        self._gates = np.full((len(gates), max(map(len, gates), default=0)), -1, np.intp)
        for k, own in enumerate(gates):
            self._gates[k, : len(own)] = own

    def tally(self, matrix: Floats, codes: Codes, cuts: Floats, references: Indices) -> Doubles:
        sums, counted = np.zeros((len(references), 6)), np.empty(codes.shape[1], bool)
        _tally(matrix, codes, cuts, self._readings[self.traced], self._readings[references], self._gates, counted, sums)
        return sums

    def standardised(self, sums: Doubles) -> Doubles:
        """The traces, with shares in standard units."""
        shares, association = self.values(sums).T
        means = sums.any(1) * (shares - self._shares) / np.sqrt(self._shares * (1 - self._shares))
        return np.stack([means, association], axis=1).ravel()


def _split(block: LatentBlock, first: int, cuts_at: Indices) -> tuple[int, int, Flags]:
    """The row and the cut that part a block's answers in two, and the side of each state."""
    states = np.arange(len(block.counts))
    if block.nested:  # the second commonest category
        row = first + block.width - 1
        return row, cuts_at[row] + 1 if block.indicators is None else -1, states == len(states) - 2
    middle = int(np.abs(np.cumsum(block.counts)[:-1] / block.counts.sum() - 0.5).argmin())
    return first, cuts_at[first] + middle + 1, states > middle


def _gates(plan: Plan, column: int) -> list[int]:
    item, wave = plan.columns[column].item, plan.columns[column].wave
    indices = (index for name in item.gates for index in plan.indices.get(name, ()))
    return [k for k in indices if plan.columns[k].role == "imputed" and plan.columns[k].wave in (None, wave)]


@kernel
def _tally(
    matrix: Floats,
    codes: Codes,
    cuts: Floats,
    own: Table,
    other: Table,
    gates: Indices,
    counted: Flags,
    sums: Doubles,
) -> None:
    """Over each item's missing cells, the sums of 1, v, w, v^2, w^2 and v w: its answer and its reference item's."""
    for k in range(len(own)):
        code, first, second = codes[own[k].source], matrix[own[k].row], matrix[other[k].row]
        first_at, second_at = own[k].cut, other[k].cut
        first_cut, second_cut = cuts[first_at], cuts[second_at]
        away, mass_cut, upper_cut = matrix[own[k].mass_row], cuts[own[k].mass_cut], cuts[own[k].upper_cut]
        for i in range(len(code)):
            counted[i] = (code[i] == MISSING) | (code[i] <= RESTRICTED)
        for gate in gates[k]:
            answer = codes[gate]
            for i in range(len(code) if gate >= 0 else 0):
                counted[i] &= (answer[i] != MISSING) & (answer[i] > RESTRICTED)
        count = v1 = w1 = v2 = w2 = both = ZERO
        for i in range(len(code)):
            missing = float32(counted[i] & (away[i] > mass_cut) & (away[i] <= upper_cut))
            x, y = first[i], second[i]
            v = missing * (x if first_at < 0 else float32(x > first_cut))
            w = missing * (y if second_at < 0 else float32(y > second_cut))
            count, v1, w1, v2, w2, both = count + missing, v1 + v, w1 + w, v2 + v * v, w2 + w * w, both + v * w
        sums[k, 0], sums[k, 1], sums[k, 2], sums[k, 3], sums[k, 4], sums[k, 5] = count, v1, w1, v2, w2, both
