"""Traces of a chain: the mean of each item's imputed answers, and their correlation with its closest partner.

They follow answers, not latents. A latent's scale is arbitrary, and behind a near-certain answer it wanders for ever
with no effect on any imputation. So does the answer that somebody would have given if asked, and so a follow-up is
traced only where its gates are known.
"""

import numpy as np
from numba import float32

from ...data.cells import MISSING, RESTRICTED, Codes
from ...data.plan import Plan
from ..interface import Trace
from .i_step.states import Flags
from .model.blocks import FEW_LEVELS
from .model.system import System
from .numerics.normal import ZERO
from .numerics.registers import Doubles, Floats, Indices, kernel

SCOUTS = 1024  # respondents of each chunk whose answers choose the partners
ALWAYS = (0, 0)  # the intercept, which lies above the first cut


class Follower:
    """An answer is read off one row of the matrix: as it is, or as the side of a cut that it lies on."""

    def __init__(self, plan: Plan, system: System, cuts_at: Indices) -> None:
        # The row of codes, the row of the matrix, its cut or -1, the column, and the row and cut of an amount's mass.
        readings: list[tuple[int, ...]] = []
        rows = zip(system.units, system.unit_rows, strict=True)
        masses = {unit.column: (row, cuts_at[row] + 1) for unit, row in rows if unit.part == "mass"}
        self.scores, followed = [], []
        for unit, row in zip(system.units, system.unit_rows, strict=True):
            levels, cut = len(unit.counts), -1
            if unit.nested:
                if unit.nested.stop < levels - 1:
                    continue
                row += unit.width - 1  # the second commonest category
                score = np.arange(levels) == levels - 2
                cut = cuts_at[row] + 1 if unit.features is None else -1
            elif levels <= FEW_LEVELS or unit.series:
                middle = int(np.abs(np.cumsum(unit.counts)[:-1] / unit.counts.sum() - 0.5).argmin())
                score, cut = np.arange(levels) > middle, cuts_at[row] + middle + 1
            else:
                score = np.cumsum(unit.counts) - unit.counts / 2
            centred = score - np.average(score, weights=unit.counts + 1e-9)
            if any(plan.columns[k].missing for k in unit.series or [unit.column]):
                followed.append(len(readings))
            mass = masses[unit.column] if unit.part == "amount" else ALWAYS
            readings.append((unit.source, row, cut, unit.column, *mass))
            self.scores.append(np.r_[np.where(unit.states < 0, 0, centred[unit.states]), 0].astype(np.float32))
        for column, row, terms in system.covariates:
            readings.append((column, row, -1, column, *ALWAYS))
            self.scores.append(np.r_[terms[0], 0].astype(np.float32))
        self.readings = np.array(readings, dtype=np.intp).reshape(-1, 6)
        self.followed = np.array(followed, dtype=np.intp)
        columns = self.readings[:, 3]
        self.eligible = plan.may_predict[np.ix_(columns[followed], columns)] & (columns[followed, None] != columns)
        gates = [_gates(plan, column) for column in columns[followed]]
        self.gates = np.full((len(gates), max(map(len, gates), default=0)), -1, np.intp)
        for k, own in enumerate(gates):
            self.gates[k, : len(own)] = own
        self.traces = tuple(Trace(int(k), kind) for k in columns[followed] for kind in ("mean", "association"))

    def scout(self, codes: Codes) -> Doubles:
        """Cross-products of observed answers alone, so that every chain picks the same partners."""
        sample = codes[:, :: -(-codes.shape[1] // SCOUTS)].clip(-1)
        values = [score[sample[source]] for score, source in zip(self.scores, self.readings[:, 0], strict=True)]
        matrix = np.array(values, np.float32).reshape(len(values), sample.shape[1])
        return (matrix @ matrix.T).astype(float)

    def partners(self, scouted: Doubles) -> Indices:
        closeness = np.abs(scouted[self.followed]) / np.sqrt(np.diag(scouted) + 1e-9)
        return np.where(self.eligible, closeness, -1).argmax(1) if len(self.followed) else self.followed

    def tally(self, matrix: Floats, codes: Codes, cuts: Floats, partners: Indices) -> Doubles:
        sums, counted = np.zeros((len(partners), 6)), np.empty(codes.shape[1], bool)
        _tally(matrix, codes, cuts, self.readings[self.followed], self.readings[partners], self.gates, counted, sums)
        return sums

    @staticmethod
    def values(sums: Doubles) -> Doubles:
        own, other, own2, other2, both = (sums[:, 1:] / np.maximum(sums[:, :1], 1)).T
        spread = np.maximum(own2 - own**2, 0) * np.maximum(other2 - other**2, 0)
        association = np.where(spread > 1e-12, both - own * other, 0) / np.sqrt(np.maximum(spread, 1e-12))
        return np.stack([own, association], axis=1).ravel()


def _gates(plan: Plan, column: int) -> list[int]:
    item, wave = plan.columns[column].item, plan.columns[column].wave
    places = (place for name in item.gates for place in plan.indices.get(name, ()))
    return [k for k in places if plan.columns[k].role == "imputed" and plan.columns[k].wave in (None, wave)]


@kernel
def _tally(
    matrix: Floats,
    codes: Codes,
    cuts: Floats,
    own: Indices,
    other: Indices,
    gates: Indices,
    counted: Flags,
    sums: Doubles,
) -> None:
    """Over each item's missing cells, the sums of 1, v, w, v^2, w^2 and v w: its answer and its partner's."""
    for k in range(len(own)):
        code, first, second = codes[own[k, 0]], matrix[own[k, 1]], matrix[other[k, 1]]
        first_at, second_at = own[k, 2], other[k, 2]
        first_cut, second_cut = cuts[first_at], cuts[second_at]
        away, mass_cut = matrix[own[k, 4]], cuts[own[k, 5]]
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
