"""The cross-products that a chunk sends to the P step: those that some equation needs, in each subsample."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.system import System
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
    inner,
    kernel,
    load,
    repeat,
    total,
)
from ..numerics.sparse import crossed
from ..numerics.tables import Table, tabulate

DOWN, ACROSS = 4, 3  # a patch of cross-products, whose sums fit in the registers together
SLAB = 1024  # respondents summed in float32, before a sum goes on in float64
NEAR = 48  # rows of a slab that stay in a core's own cache


class Corner(NamedTuple):
    """Of a patch: the first of its DOWN rows of the slab, and the first of its ACROSS rows."""

    down: int
    across: int


class Patches(NamedTuple):
    """Some rows of each subsample's slab, and their products with those rows and the ones before."""

    row_starts: Indices  # where each subsample's `rows` begin
    corner_starts: Indices
    rows: Indices  # of the chunk's matrix
    corners: Table  # of Corner
    positions: Indices  # [2, product]: in the squares, on both sides of the diagonal; -1 beyond the edge


class CrossProducts:
    """The P step sees a square matrix for each subsample, over its `rows`, with the pairs that it needs filled in."""

    def __init__(self, system: System, moved: list[Indices]) -> None:
        """`moved` lists each threshold block's latents. The bases of their shifts follow the system's own rows."""
        size, bases = system.size, max(map(len, moved))
        self.bases = bases
        used = np.zeros((len(system.equations) + 1, size), bool)
        for k, equation in enumerate(system.equations):
            used[k, equation.predictors] = used[k, equation.row] = True
        used[-1, 0] = True  # so that a table with nothing to impute has a subsample too
        subsample_of = np.array([*(equation.subsample for equation in system.equations), 0])
        # Rows that pair alike lie together: predictors as the equations take them up, then the other latents.
        order, stretched = np.lexsort((used.argmax(0), used.sum(0) == 1)), np.concatenate(moved)

        self.rows: list[Indices] = []
        parts: list[list[tuple[Indices, ...]]] = [[] for _ in range(1 + len(moved))]
        start, position = 0, np.empty(size, np.intp)
        for subsample in range(len(system.subsamples.feeds) + len(system.at_risk)):
            own = used[subsample_of == subsample]
            slab = order[own.any(0)[order]]
            position[:], position[slab] = -1, np.arange(len(slab))
            rows = np.r_[np.union1d(slab, [0]), size + np.arange(bases * (position[stretched] >= 0).any())]
            paired = crossed(own[:, slab].astype(np.float32)) > 0
            parts[0].append((slab, *_cover(paired, rows.searchsorted(slab), len(rows), start)))
            for part, latents in zip(parts[1:], moved, strict=True):
                # A basis pairs with all that its latent does.
                shifted = np.flatnonzero(position[latents] >= 0)
                under, longer = position[latents[shifted]], np.r_[slab, size + shifted]
                needed = np.c_[paired[under], paired[under][:, under]]
                part.append((size + shifted, *_cover(needed, rows.searchsorted(longer), len(rows), start)))
            self.rows.append(rows)
            start += len(rows) ** 2
        self.widths = np.array([len(rows) for rows in self.rows])
        self.starts = np.cumsum([0, *self.widths**2])
        self._own, *self._bases = map(_joined, parts)

    def of(self, matrix: Floats, informative: Flags, step: int) -> Doubles:
        """One chunk's sums, patch by patch. `informative` is [subsample, respondent]."""
        parts = self._own, self._bases[step % len(self._bases)]
        sums = np.zeros((sum(len(part.corners) for part in parts), DOWN, ACROSS))
        # One more cache line to a row spreads the rows over the cache's sets.
        slab = aligned(self.widths.max() + DOWN, SLAB + 16)
        _add_products(matrix, informative, parts, slab, np.empty(SLAB + 1, np.uint32), sums)
        return sums.ravel()

    def squares(self, sums: Doubles, step: int) -> Doubles:
        """The subsamples' square matrices, end to end, from the sums of that step."""
        squares, parts = np.zeros(self.starts[-1] + 1), (self._own, self._bases[step % len(self._bases)])
        for part, values in zip(parts, np.split(sums, [self._own.positions.shape[1]]), strict=True):
            squares[part.positions[0]] = squares[part.positions[1]] = values
        return squares[:-1]


def _cover(needed: Flags, positions: Indices, width: int, start: int) -> tuple[Indices, Indices]:
    """The corners and positions of patches that cover the needed pairs of a slab's last rows with all of its rows."""
    rows, columns = needed.shape
    padded = np.pad(np.tril(needed, columns - rows), ((0, -rows % DOWN), (0, -columns % ACROSS)))
    patches = padded.reshape(-(-rows // DOWN), DOWN, -(-columns // ACROSS), ACROSS).any((1, 3))
    corners = np.argwhere(patches) * [DOWN, ACROSS] + [columns - rows, 0]
    corners = corners[np.argsort(corners[:, 1] // NEAR, kind="stable")]  # reuse rows while they are cached
    positions = np.r_[positions, [-1] * DOWN]
    down = positions[corners[:, 0, None, None] + np.arange(DOWN)[:, None]]
    across = positions[corners[:, 1, None, None] + np.arange(ACROSS)]
    both = start + np.array([down * width + across, across * width + down])
    return corners, np.where((down >= 0) & (across >= 0), both, -1).reshape(2, -1)


def _joined(subsamples: list[tuple[Indices, ...]]) -> Patches:
    rows, corners, positions = zip(*subsamples, strict=True)
    row_starts, corner_starts = (np.cumsum([0, *map(len, parts)]) for parts in (rows, corners))
    table = tabulate(Corner, np.vstack(corners).tolist())
    return Patches(row_starts, corner_starts, np.concatenate(rows), table, np.ascontiguousarray(np.hstack(positions)))


@kernel
def _add_products(
    matrix: Floats,
    informative: Flags,
    parts: tuple[Patches, ...],
    slab: Floats,
    chosen: NDArray[np.uint32],
    sums: Doubles,
) -> None:
    for first in range(0, matrix.shape[1], SLAB):
        for subsample in range(len(informative)):
            wanted, n, filled, done = informative[subsample, first : first + SLAB], 0, 0, 0
            for i in range(len(wanted)):
                chosen[n] = first + i
                n += wanted[i]
            if n == 0:
                continue
            for part in parts:
                for row in part.rows[part.row_starts[subsample] : part.row_starts[subsample + 1]]:
                    _gather(matrix[row], chosen[:n], slab[filled])
                    filled += 1
                for patch in range(part.corner_starts[subsample], part.corner_starts[subsample + 1]):
                    corner = part.corners[patch]
                    _add_patch(slab[corner.down :], slab[corner.across :], n, sums[done + patch])
                done += len(part.corners)


@inner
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


@inner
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
