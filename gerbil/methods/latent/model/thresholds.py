"""Which cuts are sampled, as thresholds, and how a latent moves when one of them shifts.

Each latent keeps its relative place between its two thresholds. So shifting a threshold by e adds e * basis(z) to the
latent z, where the basis is 1 at the threshold and falls linearly to 0 at its neighbours.

Two thresholds of each item stay put, because its equation's intercept and variance are free.

A continuous item has a cut between every two values. Only its extremes and quartiles move, and the other cuts go along
as the latents do. So its scale is learnt: one on which effects add up and the noise is even.
"""

from typing import NamedTuple

import numpy as np

from ..numerics.normal import ZERO, Float
from ..numerics.registers import Floats, Indices, scalar
from ..numerics.tables import Table, tabulate
from .blocks import LatentBlock
from .system import System

QUARTILES = (0.25, 0.5, 0.75)


class Threshold(NamedTuple):
    row: int  # of its latent, in the matrix
    latent: int  # and among the latents
    cut: int  # among all cuts
    below: int  # the thresholds or open ends beside it, likewise
    above: int
    source: int  # its row of codes
    subsample: int
    binds_missing: int  # 1 if missing cells move with it too


def _knots(block: LatentBlock) -> tuple[Indices, list[int]]:
    """The cuts that others keep their places between, with both open ends, and which of those are sampled."""
    levels, shares = len(block.counts), np.r_[0, np.cumsum(block.counts)] / block.counts.sum()
    knots = np.arange(levels + 1)
    if block.sampled == "none":
        return knots, []
    if block.sampled == "knots":
        lowest, highest = np.flatnonzero(block.counts)[[0, -1]]  # a knot needs answers on both sides
        quartiles = (1 + np.abs(shares[1:-1, None] - QUARTILES).argmin(0)).clip(lowest + 1, highest)
        knots = np.unique([0, lowest + 1, *quartiles, highest, levels])
    # Pin the thresholds that the data know best: the one near each quartile with the most answers around it.
    shares = shares[knots[1:-1]]
    low = int(np.abs(shares - 0.25).argmin())
    firmness = np.abs(shares - shares[low]) * shares * (1 - shares)
    high = int(np.where(np.arange(len(shares)) == low, -1, firmness).argmax())
    return knots, [k + 1 for k in range(len(shares)) if k not in (low, high)]


def threshold_blocks(system: System, ruled: set[int]) -> list[Table]:
    """The thresholds that move together in one iteration. Each costs a row, so a wide table has several such blocks.

    `ruled` has the columns that rules may restrict.
    """
    room = 16 + system.size // 32
    factors = {system.blocks[k].column for k in system.factor_blocks}
    found: list[list[Threshold]] = [[]]
    latent = {equation.row: k for k, equation in enumerate(system.equations)}
    for block, row, subsample in zip(system.blocks, system.first_rows, system.subsamples.of_block, strict=True):
        knots, free = _knots(block)
        at, binds = system.cuts_at[row] + knots, block.indicators is not None or block.column in ruled | factors
        if found[-1] and free and len(found[-1]) + len(free) > room:
            found.append([])
        found[-1] += [
            Threshold(row, latent[row], at[k], at[k - 1], at[k + 1], block.source, subsample, binds) for k in free
        ]
    return [tabulate(Threshold, each) for each in found]


class Cuts:
    """All latents' cuts, end to end, given the sampled ones."""

    def __init__(self, system: System, thresholds: Table) -> None:
        cuts = (cut for block in system.blocks for cut in block.cuts())
        self.start = start = np.concatenate([np.zeros(0, np.float32), *cuts])
        self.sampled = cut = thresholds["cut"]
        spans = np.unique(np.r_[np.c_[thresholds["below"], cut], np.c_[cut, thresholds["above"]]], axis=0)
        self._between = np.concatenate([np.zeros(0, np.intp), *(np.arange(low + 1, high) for low, high in spans)])
        self._low, self._high = spans.repeat(np.diff(spans).ravel() - 1, axis=0).T
        self._share = (start[self._between] - start[self._low]) / (start[self._high] - start[self._low])

    def given(self, thresholds: Floats) -> Floats:
        cuts = self.start.copy()
        cuts[self.sampled] = thresholds
        cuts[self._between] = cuts[self._low] + self._share * (cuts[self._high] - cuts[self._low])
        return cuts


@scalar
def is_bound(code: int, binds_missing: int) -> bool:
    """A missing cell's latent is bound to no threshold, unless later equations, products or rules see its level."""
    return (code >= 0) | (binds_missing == 1)


@scalar
def shift_basis(z: Float, low: Float, cut: Float, high: Float) -> Float:
    return max(min((z - low) / (cut - low), (high - z) / (high - cut)), ZERO)
