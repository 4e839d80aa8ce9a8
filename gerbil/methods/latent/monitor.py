"""Traces of a chain: the mean of each item's imputed answers, and their correlation with its reference item.

They follow answers, not latents. A latent's scale is arbitrary, and behind a near-certain answer it wanders for ever
with no effect on any imputation. So does the answer that somebody would have given if asked, and so a follow-up is
traced only where its gates are known.
"""

from typing import NamedTuple

import numpy as np
from numba import float32

from ...data.cells import MISSING, RESTRICTED, Codes
from ...data.plan import Plan
from ..interface import Trace
from .model.blocks import FEW_LEVELS
from .model.system import System
from .numerics.normal import ZERO
from .numerics.registers import Doubles, Flags, Floats, Indices, kernel
from .numerics.tables import Table, tabulate

PILOT = 1024  # respondents of each chunk whose answers choose the reference items
ALWAYS = (0, 0)  # the intercept, which lies above the first cut


class Reading(NamedTuple):
    source: int  # the row of codes
    row: int  # of the matrix
    cut: int  # or -1
    column: int
    mass_row: int  # an amount counts only where this row is above that cut
    mass_cut: int


class TraceMonitor:
    """An answer is read off one row of the matrix: as it is, or as the side of a cut that it lies on."""

    def __init__(self, plan: Plan, system: System) -> None:
        readings, cuts_at = list[Reading](), system.cuts_at
        rows = zip(system.blocks, system.first_rows, strict=True)
        masses = {block.column: (row, cuts_at[row] + 1) for block, row in rows if block.part == "mass"}
        self.scores, traced = [], []
        for block, row in zip(system.blocks, system.first_rows, strict=True):
            levels, cut = len(block.counts), -1
            if block.nested:
                if block.nested.stop < levels - 1:
                    continue
                row += block.width - 1  # the second commonest category
                score = np.arange(levels) == levels - 2
                cut = cuts_at[row] + 1 if block.indicators is None else -1
            elif levels <= FEW_LEVELS or block.series:
                middle = int(np.abs(np.cumsum(block.counts)[:-1] / block.counts.sum() - 0.5).argmin())
                score, cut = np.arange(levels) > middle, cuts_at[row] + middle + 1
            else:
                score = np.cumsum(block.counts) - block.counts / 2
            centred = score - np.average(score, weights=block.counts + 1e-9)
            if any(plan.columns[k].missing for k in block.series or [block.column]):
                traced.append(len(readings))
            mass = masses[block.column] if block.part == "amount" else ALWAYS
            readings.append(Reading(block.source, row, cut, block.column, *mass))
            self.scores.append(np.r_[np.where(block.states < 0, 0, centred[block.states]), 0].astype(np.float32))
        for column, row, terms in system.covariates:
            readings.append(Reading(column, row, -1, column, *ALWAYS))
            self.scores.append(np.r_[terms[0], 0].astype(np.float32))
        self.readings = tabulate(Reading, readings)
        self.traced = np.array(traced, dtype=np.intp)
        columns = self.readings["column"]
        self.eligible = plan.may_predict[np.ix_(columns[traced], columns)] & (columns[traced, None] != columns)
        gates = [_gates(plan, column) for column in columns[traced]]
        self.gates = np.full((len(gates), max(map(len, gates), default=0)), -1, np.intp)
        for k, own in enumerate(gates):
            self.gates[k, : len(own)] = own
        self.traces = tuple(Trace(int(k), kind) for k in columns[traced] for kind in ("mean", "association"))

    def pilot_correlations(self, codes: Codes) -> Doubles:
        """Cross-products of observed answers alone, so that every chain picks the same reference items."""
        sample = codes[:, :: -(-codes.shape[1] // PILOT)].clip(-1)
        values = [score[sample[source]] for score, source in zip(self.scores, self.readings["source"], strict=True)]
        matrix = np.array(values, np.float32).reshape(len(values), sample.shape[1])
        return (matrix @ matrix.T).astype(float)

    def references(self, pilot: Doubles) -> Indices:
        closeness = np.abs(pilot[self.traced]) / np.sqrt(np.diag(pilot) + 1e-9)
        return np.where(self.eligible, closeness, -1).argmax(1) if len(self.traced) else self.traced

    def tally(self, matrix: Floats, codes: Codes, cuts: Floats, references: Indices) -> Doubles:
        sums, counted = np.zeros((len(references), 6)), np.empty(codes.shape[1], bool)
        _tally(matrix, codes, cuts, self.readings[self.traced], self.readings[references], self.gates, counted, sums)
        return sums

    @staticmethod
    def values(sums: Doubles) -> Doubles:
        own, other, own2, other2, both = (sums[:, 1:] / np.maximum(sums[:, :1], 1)).T
        spread = np.maximum(own2 - own**2, 0) * np.maximum(other2 - other**2, 0)
        association = np.where(spread > 1e-12, both - own * other, 0) / np.sqrt(np.maximum(spread, 1e-12))
        return np.stack([own, association], axis=1).ravel()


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
        away, mass_cut = matrix[own[k].mass_row], cuts[own[k].mass_cut]
        for i in range(len(code)):
            counted[i] = (code[i] == MISSING) | (code[i] <= RESTRICTED)
        for gate in gates[k]:
            answer = codes[gate]
            for i in range(len(code) if gate >= 0 else 0):
                counted[i] &= (answer[i] != MISSING) & (answer[i] > RESTRICTED)
        count = v1 = w1 = v2 = w2 = both = ZERO
        for i in range(len(code)):
            missing = float32(counted[i] & (away[i] > mass_cut))
            x, y = first[i], second[i]
            v = missing * (x if first_at < 0 else float32(x > first_cut))
            w = missing * (y if second_at < 0 else float32(y > second_cut))
            count, v1, w1, v2, w2, both = count + missing, v1 + v, w1 + w, v2 + v * v, w2 + w * w, both + v * w
        sums[k, 0], sums[k, 1], sums[k, 2], sums[k, 3], sums[k, 4], sums[k, 5] = count, v1, w1, v2, w2, both
