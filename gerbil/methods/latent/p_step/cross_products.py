"""The cross-products that a chunk sends to the P step: those that some equation needs, for each group of equations."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....data.cells import RESTRICTED, Codes
from ..model.system import Partition, System
from ..numerics.normal import ZERO
from ..numerics.registers import (
    LANES,
    Doubles,
    Flags,
    Floats,
    Indices,
    aligned,
    copy,
    fused,
    kernel,
    load,
    repeat,
    total,
)
from ..numerics.sparse import crossed

DOWN, ACROSS = 4, 3  # a patch of cross-products, whose sums fit in the registers together
SLAB = 1024  # respondents summed in float32, before a sum goes on in float64
NEAR = 48  # rows of a slab that stay in a core's own cache


def informative(system: System, partition: Partition, codes: Codes) -> Flags:
    """[part, respondent]: who has an answer, or a limit on one, in that part or in any that it predicts."""
    known = np.zeros((len(partition.feeds), codes.shape[1]), dtype=bool)
    known[0] = True
    _mark(codes, system.evidence, partition.of_unit, partition.feeds, known)
    return known


@kernel
def _mark(codes: Codes, evidence: Indices, parts: Indices, feeds: Flags, known: Flags) -> None:
    for unit in range(len(parts)):
        code, idle, part = codes[evidence[unit, 0]], np.int16(evidence[unit, 1]), known[parts[unit]]
        for i in range(len(code) if parts[unit] else 0):
            part[i] |= (code[i] >= 0) & (code[i] != idle) | (code[i] <= RESTRICTED)
    for early in range(1, len(known)):
        for late in range(early + 1, len(known)):
            part, fed = known[early], known[late]
            for i in range(len(part) if feeds[early, late] else 0):
                part[i] |= fed[i]


class Patches(NamedTuple):
    """Some rows of each group's slab, and their products with those rows and the ones before."""

    groups: Indices  # [group + 1, (where its `rows` begin, where its `corners` begin)]
    rows: Indices  # of the chunk's matrix
    corners: Indices  # [patch, (first of DOWN rows of the slab, first of ACROSS rows)]
    places: Indices  # [2, product]: in the squares, on both sides of the diagonal; -1 beyond the edge


class CrossProducts:
    """The P step sees a square matrix for each group, over its `rows`, with the pairs that it needs filled in."""

    def __init__(self, system: System, turns: list[Indices]) -> None:
        """`turns` lists the latent under each hat. Hats follow the system's own rows; see thresholds.py."""
        size, hats = system.size, max(map(len, turns))
        used = np.zeros((len(system.equations) + 1, size), bool)
        for k, equation in enumerate(system.equations):
            used[k, equation.predictors] = used[k, equation.row] = True
        used[-1, 0] = True  # so that a table with nothing to impute has a group too
        group_of = np.r_[system.groups.of_unit[[equation.unit for equation in system.equations]], 0]
        # Rows that pair alike lie together: predictors as the equations take them up, then the other latents.
        order, stretched = np.lexsort((used.argmax(0), used.sum(0) == 1)), np.concatenate(turns)

        self.rows: list[Indices] = []
        parts: list[list[tuple[Indices, ...]]] = [[] for _ in range(1 + len(turns))]
        start, position = 0, np.empty(size, np.intp)
        for group in range(len(system.groups.feeds)):
            own = used[group_of == group]
            slab = order[own.any(0)[order]]
            position[:], position[slab] = -1, np.arange(len(slab))
            rows = np.r_[np.union1d(slab, [0]), size + np.arange(hats * (position[stretched] >= 0).any())]
            paired = crossed(own[:, slab].astype(np.float32)) > 0
            parts[0].append((slab, *_cover(paired, rows.searchsorted(slab), len(rows), start)))
            for part, latents in zip(parts[1:], turns, strict=True):
                # A hat pairs with all that its latent does.
                raised = np.flatnonzero(position[latents] >= 0)
                under, longer = position[latents[raised]], np.r_[slab, size + raised]
                needed = np.c_[paired[under], paired[under][:, under]]
                part.append((size + raised, *_cover(needed, rows.searchsorted(longer), len(rows), start)))
            self.rows.append(rows)
            start += len(rows) ** 2
        self.widths = np.array([len(rows) for rows in self.rows])
        self.starts = np.cumsum([0, *self.widths**2])
        self._own, *self._hats = map(_joined, parts)

    def of(self, matrix: Floats, fitted: Flags, step: int) -> Doubles:
        """One chunk's sums, patch by patch. `fitted` is [group, respondent]."""
        parts = self._own, self._hats[step % len(self._hats)]
        sums = np.zeros((sum(len(part.corners) for part in parts), DOWN, ACROSS))
        # One more cache line to a row spreads the rows over the cache's sets.
        slab = aligned(self.widths.max() + DOWN, SLAB + 16)
        _add_products(matrix, fitted, parts, slab, np.empty(SLAB + 1, np.uint32), sums)
        return sums.ravel()

    def squares(self, sums: Doubles, step: int) -> Doubles:
        """The groups' square matrices, end to end, from the sums of that step."""
        squares, parts = np.zeros(self.starts[-1] + 1), (self._own, self._hats[step % len(self._hats)])
        for part, values in zip(parts, np.split(sums, [self._own.places.shape[1]]), strict=True):
            squares[part.places[0]] = squares[part.places[1]] = values
        return squares[:-1]


def _cover(needed: Flags, places: Indices, width: int, start: int) -> tuple[Indices, Indices]:
    """The corners and places of patches that cover the needed pairs of a slab's last rows with all of its rows."""
    rows, columns = needed.shape
    padded = np.pad(np.tril(needed, columns - rows), ((0, -rows % DOWN), (0, -columns % ACROSS)))
    patches = padded.reshape(-(-rows // DOWN), DOWN, -(-columns // ACROSS), ACROSS).any((1, 3))
    corners = np.argwhere(patches) * [DOWN, ACROSS] + [columns - rows, 0]
    corners = corners[np.argsort(corners[:, 1] // NEAR, kind="stable")]  # reuse rows while they are cached
    places = np.r_[places, [-1] * DOWN]
    down = places[corners[:, 0, None, None] + np.arange(DOWN)[:, None]]
    across = places[corners[:, 1, None, None] + np.arange(ACROSS)]
    both = start + np.array([down * width + across, across * width + down])
    return corners, np.where((down >= 0) & (across >= 0), both, -1).reshape(2, -1)


def _joined(groups: list[tuple[Indices, ...]]) -> Patches:
    rows, corners, places = zip(*groups, strict=True)
    ends = np.cumsum([(0, 0), *zip(map(len, rows), map(len, corners), strict=True)], axis=0)
    return Patches(*map(np.ascontiguousarray, (ends, np.concatenate(rows), np.vstack(corners), np.hstack(places))))


@kernel
def _add_products(
    matrix: Floats, fitted: Flags, parts: tuple[Patches, ...], slab: Floats, chosen: NDArray[np.uint32], sums: Doubles
) -> None:
    for first in range(0, matrix.shape[1], SLAB):
        for group in range(len(fitted)):
            wanted, n, filled, done = fitted[group, first : first + SLAB], 0, 0, 0
            for i in range(len(wanted)):
                chosen[n] = first + i
                n += wanted[i]
            if n == 0:
                continue
            for part in parts:
                for row in part.rows[part.groups[group, 0] : part.groups[group + 1, 0]]:
                    _gather(matrix[row], chosen[:n], slab[filled])
                    filled += 1
                for patch in range(part.groups[group, 1], part.groups[group + 1, 1]):
                    _add_patch(slab[part.corners[patch, 0] :], slab[part.corners[patch, 1] :], n, sums[done + patch])
                done += len(part.corners)


@kernel
def _gather(source: Floats, chosen: NDArray[np.uint32], target: Floats) -> None:
    """With zeros up to a whole register."""
    n = len(chosen)
    if chosen[n - 1] - chosen[0] == n - 1:
        copy(source[chosen[0] : chosen[0] + n], target)
    else:
        for i in range(n):
            target[i] = source[chosen[i]]
    for i in range(n, n + -n % LANES):
        target[i] = ZERO


@kernel
def _add_patch(down: Floats, across: Floats, n: int, sums: Doubles) -> None:
    """sums += down[:DOWN, :n] @ across[:ACROSS, :n].T"""
    ax = ay = az = bx = by = bz = cx = cy = cz = dx = dy = dz = repeat(ZERO, LANES)
    for i in range(0, n, LANES):
        x, y, z = load(across, 0, i, LANES), load(across, 1, i, LANES), load(across, 2, i, LANES)
        a = load(down, 0, i, LANES)
        ax, ay, az = fused(a, x, ax), fused(a, y, ay), fused(a, z, az)
        b = load(down, 1, i, LANES)
        bx, by, bz = fused(b, x, bx), fused(b, y, by), fused(b, z, bz)
        c = load(down, 2, i, LANES)
        cx, cy, cz = fused(c, x, cx), fused(c, y, cy), fused(c, z, cz)
        d = load(down, 3, i, LANES)
        dx, dy, dz = fused(d, x, dx), fused(d, y, dy), fused(d, z, dz)
    for k, (x, y, z) in enumerate(((ax, ay, az), (bx, by, bz), (cx, cy, cz), (dx, dy, dz))):
        sums[k, 0] += total(x)
        sums[k, 1] += total(y)
        sums[k, 2] += total(z)
