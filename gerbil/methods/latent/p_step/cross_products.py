"""The cross-products that a chunk sends to the P step: those that some equation needs, in each subsample."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.system import Equation, System
from ..numerics.patches import ACROSS, DOWN, SLAB, Slab, add_patch, blank_slab, gather_row
from ..numerics.registers import Doubles, Flags, Floats, Indices, kernel
from ..numerics.tables import Table, tabulate

NEAR = 16 * ACROSS  # rows of a slab that stay in a core's own cache


class Run(NamedTuple):
    """Patches side by side: DOWN rows of the slab, times its rows from `first` to `end`, ACROSS at a time."""

    down: int
    first: int
    end: int


class Patches(NamedTuple):
    """Some rows of each subsample's slab, and their products with those rows and the ones before."""

    row_starts: Indices  # where each subsample's `rows` begin
    run_starts: Indices
    rows: Indices  # of the chunk's matrix
    positions: Indices  # of those rows, in their subsample's square
    runs: Table  # of Run
    patches: int


class CrossProducts:
    """The P step sees a square matrix for each subsample, over its `rows`, with the pairs that it needs filled in.

    They are sums of float32 products, and chunks add them in a tree, so they lose next to nothing by being float32.
    """

    def __init__(self, system: System, moved: list[Indices]) -> None:
        """`moved` lists each threshold block's latents. The bases of their shifts follow the system's own rows."""
        size, order, stretched = system.size, _slab_order(system), np.concatenate(moved)
        self.size, self.bases = size, max(map(len, moved))
        members: list[list[Equation]] = [[] for _ in range(len(system.subsamples.feeds) + len(system.at_risk))]
        for equation in system.equations:
            members[equation.subsample].append(equation)

        self.rows: list[Indices] = []
        parts: list[list[tuple[Indices, ...]]] = [[] for _ in range(1 + len(moved))]
        for equations in members:
            used, position = np.arange(size) == 0, np.full(size, -1)
            for equation in equations:
                used[equation.predictors] = used[equation.row] = True
            slab = order[used[order]]
            position[slab] = np.arange(len(slab))
            paired = _paired([position[np.r_[each.predictors, each.row]] for each in equations], len(slab))
            parts[0].append((slab, position[slab], _cover(paired)))
            for part, latents in zip(parts[1:], moved, strict=True):
                # A basis pairs with all that its latent does.
                shifted = np.flatnonzero(position[latents] >= 0)
                under = position[latents[shifted]]
                part.append(
                    (size + shifted, len(slab) + shifted, _cover(np.c_[paired[under], paired[under][:, under]]))
                )
            self.rows.append(np.r_[slab, size + np.arange(self.bases * (position[stretched] >= 0).any())])
        self.widths = np.array([len(rows) for rows in self.rows])
        self.starts = np.cumsum([0, *self.widths**2])
        self._own, *self._bases = map(_joined, parts)
        self.count = DOWN * ACROSS * (self._own.patches + max(each.patches for each in self._bases))  # of sums, at most

    def positions(self, subsample: int) -> Indices:
        """By row of the matrix: its position in the subsample's square, or -1."""
        rows, found = self.rows[subsample], np.full(self.size + self.bases, -1)
        found[rows] = np.arange(len(rows))
        return found

    def of(self, matrix: Floats, informative: Flags, step: int) -> Floats:
        """One chunk's sums, patch by patch. `informative` is [subsample, respondent]."""
        parts = self._own, self._bases[step % len(self._bases)]
        sums = np.zeros((sum(part.patches for part in parts), DOWN, ACROSS))
        _add_products(matrix, informative, parts, blank_slab(self.widths.max()), np.empty(SLAB + 1, np.uint32), sums)
        return sums.astype(np.float32).ravel()

    def squares(self, sums: Floats, step: int) -> Floats:
        """The subsamples' square matrices, end to end, from the sums of that step."""
        squares, parts = np.zeros(self.starts[-1], np.float32), (self._own, self._bases[step % len(self._bases)])
        patches = np.require(sums, np.float32, ["C", "W"]).reshape(-1, DOWN, ACROSS)
        _spread(patches, parts, self.starts, self.widths, np.empty(self.widths.max(), np.intp), squares)
        return squares


def _slab_order(system: System) -> Indices:
    """Rows that pair alike lie together: predictors as the equations take them up, then the other latents.

    Within each equation block the indicators come first, as their products are the cheaper.
    """
    count = len(system.equations)
    first_use, is_real = np.full(system.size, count), np.ones(system.size, bool)
    for k, equation in reversed(list(enumerate(system.equations))):
        first_use[equation.predictors] = k
    predicts = first_use < count
    first_use[system.latent_rows] = np.minimum(first_use[system.latent_rows], np.arange(count))
    for block, row in zip(system.blocks, system.first_rows, strict=True):
        is_real[row + block.latents : row + block.width] = False
    owners = system.equation_blocks.of_block[[each.block for each in system.equations]]
    keys = first_use, is_real, np.r_[owners, 0][first_use], ~predicts, np.arange(system.size) > 0
    return np.lexsort(keys)


def _paired(sets: list[Indices], size: int) -> Flags:
    """Whether two positions are in one set. Rows of bits are an eighth of the work."""
    bits = np.zeros((size, -(-size // 8)), np.uint8)
    for members in sets:
        flags = np.zeros(size, bool)
        flags[members] = True
        bits[members] |= np.packbits(flags)
    return np.unpackbits(bits, axis=1, count=size).view(bool)


def _cover(needed: Flags) -> Indices:
    """The runs of patches that cover the needed pairs of a slab's last rows with all of its rows."""
    (rows, columns), runs = needed.shape, [np.zeros((0, 3), np.intp)]
    for first in range(0, columns if rows else 0, NEAR):  # reuse those rows while they are cached
        panel = np.zeros((rows + -rows % DOWN, NEAR), bool)
        panel[:rows, : columns - first] = np.tril(needed[:, first : first + NEAR], columns - rows - first)
        patches = np.zeros((len(panel) // DOWN, NEAR // ACROSS + 2), bool)
        patches[:, 1:-1] = panel.reshape(-1, DOWN, NEAR).any(1).reshape(len(patches), -1, ACROSS).any(2)
        down, edges = np.diff(patches).nonzero()
        runs.append(np.c_[columns - rows + DOWN * down[::2], first + ACROSS * edges.reshape(-1, 2)])
    return np.vstack(runs)


def _joined(subsamples: list[tuple[Indices, ...]]) -> Patches:
    rows, positions, runs = zip(*subsamples, strict=True)
    row_starts, run_starts = (np.cumsum([0, *map(len, parts)]) for parts in (rows, runs))
    table = np.vstack(runs).view(tabulate(Run, []).dtype).ravel()
    patches = int((table["end"] - table["first"]).sum()) // ACROSS
    return Patches(row_starts, run_starts, np.concatenate(rows), np.concatenate(positions), table, patches)


@kernel
def _add_products(
    matrix: Floats,
    informative: Flags,
    parts: tuple[Patches, ...],
    slab: Slab,
    chosen: NDArray[np.uint32],
    sums: Doubles,
) -> None:
    for first in range(0, matrix.shape[1], SLAB):
        patch = 0
        for subsample in range(len(informative)):
            wanted, n, filled = informative[subsample, first : first + SLAB], 0, 0
            for i in range(len(wanted)):
                chosen[n] = first + i
                n += wanted[i]
            for part in parts:
                for row in part.rows[part.row_starts[subsample] : part.row_starts[subsample + 1] if n else 0]:
                    gather_row(matrix[row], chosen[:n], slab, filled)
                    filled += 1
                for run in part.runs[part.run_starts[subsample] : part.run_starts[subsample + 1]]:
                    for across in range(run.first, run.end if n else 0, ACROSS):
                        add_patch(slab, run.down, across, n, sums[patch + (across - run.first) // ACROSS])
                    patch += (run.end - run.first) // ACROSS


@kernel
def _spread(
    sums: Floats, parts: tuple[Patches, ...], starts: Indices, widths: Indices, positions: Indices, squares: Floats
) -> None:
    """On both sides of the diagonal. A patch may reach beyond the rows, or a little above the diagonal."""
    patch = 0
    for subsample, width in enumerate(widths):
        square, filled = squares[starts[subsample] : starts[subsample + 1]], 0
        for part in parts:
            for position in part.positions[part.row_starts[subsample] : part.row_starts[subsample + 1]]:
                positions[filled] = position
                filled += 1
            for run in part.runs[part.run_starts[subsample] : part.run_starts[subsample + 1]]:
                for across in range(run.first, run.end, ACROSS):
                    for i in range(run.down, min(run.down + DOWN, filled)):
                        for j in range(across, min(across + ACROSS, i + 1)):
                            value = sums[patch, i - run.down, j - across]
                            square[positions[i] * width + positions[j]] = value
                            square[positions[j] * width + positions[i]] = value
                    patch += 1
