"""The cross-products that a chunk sends to the P step: those that some equation needs, for each group of equations."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...cells import LIMITED, Codes
from .blocks import crossed
from .compiling import LANES, Doubles, Floats, Indices, aligned, copy, fused, kernel, load, repeat, total
from .normal import ZERO
from .states import Flags
from .system import Partition, System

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
            part[i] |= (code[i] >= 0) & (code[i] != idle) | (code[i] <= LIMITED)
    for early in range(1, len(known)):
        for late in range(early + 1, len(known)):
            part, fed = known[early], known[late]
            for i in range(len(part) if feeds[early, late] else 0):
                part[i] |= fed[i]


class Patches(NamedTuple):
    groups: Indices  # [group + 1, (where its `rows` begin, where its `corners` begin)]
    rows: Indices  # of the chunk's matrix, in the order in which a group's slab holds them
    corners: Indices  # [patch, (first of DOWN rows of the slab, first of ACROSS rows)]


class Products:
    """The P step sees a square matrix for each group, over its `rows`, with the pairs that it needs filled in."""

    def __init__(self, system: System, turns: list[Indices]) -> None:
        """`turns` lists the latent under each hat. Hats follow the system's own rows; see thresholds.py."""
        hats, groups = max(map(len, turns)), len(system.groups.feeds)
        used = np.zeros((len(system.equations) + 1, system.size + hats), bool)
        for k, equation in enumerate(system.equations):
            used[k, equation.predictors] = used[k, equation.row] = True
        for latents in turns:
            used[:, system.size : system.size + len(latents)] |= used[:, latents]
        used[-1, 0] = True  # so that a table with nothing to impute has a group too
        group_of = np.r_[system.groups.of_unit[[equation.unit for equation in system.equations]], 0]

        # Rows that pair alike lie together: predictors as the equations take them up, hats, and then the other latents.
        kind = np.r_[2 * (used[:, : system.size].sum(0) == 1), np.ones(hats)]
        order = np.lexsort((used.argmax(0), kind))
        self.rows: list[Indices] = []
        slabs, corners, places, start = [], [], [], 0
        for group in range(groups):
            own = used[group_of == group]
            slab = order[own.any(0)[order]]
            all_hats = np.arange(hats * (slab >= system.size).any()) + system.size
            self.rows.append(rows := np.union1d(slab, np.r_[0, all_hats]))
            corners.append(_cover(crossed(own[:, slab].astype(np.float32)) > 0))
            place = np.r_[rows.searchsorted(slab), [-1] * DOWN]
            down = place[corners[-1][:, 0, None, None] + np.arange(DOWN)[:, None]]
            across = place[corners[-1][:, 1, None, None] + np.arange(ACROSS)]
            both = start + np.array([down * len(rows) + across, across * len(rows) + down])
            places.append(np.where((down >= 0) & (across >= 0), both, -1).reshape(2, -1))
            slabs.append(slab)
            start += len(rows) ** 2
        self.widths = np.array([len(rows) for rows in self.rows])
        self.starts = np.cumsum([0, *self.widths**2])
        ends = np.cumsum([(0, 0), *zip(map(len, slabs), map(len, corners), strict=True)], axis=0)
        self._patches, self._places = Patches(ends, np.concatenate(slabs), np.vstack(corners)), np.hstack(places)
        self.size = self._places.shape[1]

    def of(self, matrix: Floats, fitted: Flags) -> Doubles:
        """One chunk's sums, patch by patch. `fitted` is [group, respondent]."""
        sums = np.zeros((len(self._patches.corners), DOWN, ACROSS))
        # One more cache line to a row spreads the rows over the cache's sets.
        slab = aligned(self.widths.max() + DOWN, SLAB + 16)
        _add_products(matrix, fitted, self._patches, slab, np.empty(SLAB + 1, np.uint32), sums)
        return sums.ravel()

    def squares(self, sums: Doubles) -> Doubles:
        """The groups' square matrices, end to end."""
        squares = np.zeros(self.starts[-1] + 1)
        squares[self._places[0]] = squares[self._places[1]] = sums
        return squares[:-1]


def _cover(needed: Flags) -> Indices:
    """The corners of patches that cover one triangle's needed pairs, in an order that reuses cached rows."""
    rows = len(needed)
    padded = np.pad(np.tril(needed), ((0, -rows % DOWN), (0, -rows % ACROSS)))
    corners = np.argwhere(padded.reshape(-(-rows // DOWN), DOWN, -(-rows // ACROSS), ACROSS).any((1, 3))) * [
        DOWN,
        ACROSS,
    ]
    return corners[np.argsort(corners[:, 1] // NEAR, kind="stable")].astype(np.intp)


@kernel
def _add_products(
    matrix: Floats, fitted: Flags, patches: Patches, slab: Floats, chosen: NDArray[np.uint32], sums: Doubles
) -> None:
    for first in range(0, matrix.shape[1], SLAB):
        for group in range(len(fitted)):
            wanted, n = fitted[group, first : first + SLAB], 0
            for i in range(len(wanted)):
                chosen[n] = first + i
                n += wanted[i]
            if n == 0:
                continue
            rows = patches.rows[patches.groups[group, 0] : patches.groups[group + 1, 0]]
            for k in range(len(rows)):
                source, target = matrix[rows[k]], slab[k]
                if chosen[n - 1] - chosen[0] == n - 1:
                    copy(source[chosen[0] : chosen[0] + n], target)
                else:
                    for i in range(n):
                        target[i] = source[chosen[i]]
                for i in range(n, n + -n % LANES):
                    target[i] = ZERO
            for patch in range(patches.groups[group, 1], patches.groups[group + 1, 1]):
                _add_patch(slab[patches.corners[patch, 0] :], slab[patches.corners[patch, 1] :], n, sums[patch])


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
