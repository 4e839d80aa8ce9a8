"""The sweep's batches, and the rows that each of their precision-weighted sums is taken over.

With the equations as A x = noise of variance D, the sums are W x, for the precision matrix W = A' D^-1 A. In a
cross-section that is the cheapest way to them. A panel's A is sparse but its W is not, as each item's own series ties
all waves together. There the tile also holds the weighted residuals q = D^-1 A x, the sums are A'q, and q follows each
batch's changes: three passes over A.

The latents of a block with indicators are `private`: they appear in no equation but their own.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.blocks import LatentBlock
from ..model.system import System
from ..numerics.registers import Flags, Indices
from ..numerics.tables import Concatenation, Table, tabulate

STRIP = 6  # rows whose sums fit in the registers together
RESIDUAL_COST = 3.5  # of a coefficient, in entries of W: three passes, in strips that are less full
PROBES = 64  # rows of W whose entries are counted, to judge its size


class Batch(NamedTuple):
    """A few blocks that follow each other."""

    forward: int  # 1 to draw from their own equations alone, 0 to draw given all other rows
    first_block: int
    end_block: int
    first_strip: int
    first_update: int  # the strips from here on add the batch's changes to the residuals
    end_strip: int
    first_line: int
    end_line: int
    first_product: int  # those of which it is a factor
    end_product: int


class Sum(NamedTuple):
    """Of entries times the rows `terms[first_term:end_term]`."""

    first_term: int
    end_term: int
    entries_at: int


class Line(NamedTuple):
    """A row of a batch, with its `Sum` over the batch's earlier blocks and its products."""

    first_term: int
    end_term: int
    entries_at: int
    row: int
    own_entries_at: int  # where the square of entries among its block's own rows begins
    place: int  # among those rows
    width: int  # their number


class Schedule(NamedTuple):
    """A tile has the rows of the matrix. With residuals, it goes on with one for each equation, and from `saved` with
    a copy of the rows that a batch is about to change: its lines, and then its products."""

    batches: Table  # of Batch
    strips: Table  # of Sum: for STRIP rows of a batch, over the rows outside it or later in it
    targets: Indices  # [strip, STRIP]: those rows, counted within the batch; of an update, rows of the tile
    lines: Table  # of Line
    products: Indices  # rows
    terms: NDArray[np.uint32]  # rows of the tile
    block_of: Indices  # by row of the matrix, or -1
    equation_of: Indices  # likewise
    size: int  # of the matrix
    saved: int  # equal to `size` if there are no residuals
    tile_rows: int  # the last takes what an update that is not full writes
    height: int  # of the tallest batch. Strips that are not full write one row further.
    most_changing: int  # lines and products of one batch
    entries: int


def make_schedule(system: System, product_starts: Indices, product_rows: Indices) -> Schedule:
    """`product_starts` cuts `product_rows` into a list for each block: the products of which it is a factor."""
    builder = _Builder(system)
    late = 0 if builder.by_residuals else int(np.searchsorted(system.equation_blocks.of_block, 1))
    for forward, begin in ((1, late), (0, 0)):
        for first, end in _batches(system.blocks, begin, forward, builder.by_residuals):
            builder.add_batch(forward, first, end, np.unique(product_rows[product_starts[first] : product_starts[end]]))
    return builder.schedule()


def prefers_residuals(used: Flags) -> bool:
    """`used` is [equation, row]."""
    probes = np.arange(0, used.shape[1], -(-used.shape[1] // PROBES))
    entries = np.mean([used[used[:, row]].any(0).sum() for row in probes]) * used.shape[1]
    return bool(entries > RESIDUAL_COST * np.count_nonzero(used))


class _Builder:
    def __init__(self, system: System) -> None:
        self.system, size, count = system, system.size, len(system.equations)
        self.used = np.zeros((count, size), bool)
        for uses, equation in zip(self.used, system.equations, strict=True):
            uses[equation.predictors] = uses[equation.row] = True
        self.by_residuals = prefers_residuals(self.used)
        self.saved = size + count * self.by_residuals
        self.block_of, self.equation_of, self.private = np.full(size, -1), np.full(size, -1), np.zeros(size, bool)
        self.equation_of[system.latent_rows] = np.arange(count)
        for k, (block, row) in enumerate(zip(system.blocks, system.first_rows, strict=True)):
            self.block_of[row : row + block.width] = k
            self.private[row : row + block.latents] = block.indicators is not None
        self.terms, self.products, self.targets = Concatenation(), Concatenation(), Concatenation()
        self.batches: list[Batch] = []
        self.strips: list[tuple[int, int, int]] = []  # of Sum
        self.lines: list[Line] = []
        self.entries = self.height = self.most_changing = 0

    def schedule(self) -> Schedule:
        rows = self.saved + self.by_residuals * (self.most_changing + 1)
        targets = self.targets.joined(np.intp).reshape(-1, STRIP)
        return Schedule(
            batches=tabulate(Batch, self.batches),
            strips=tabulate(Sum, self.strips),
            targets=np.where(targets < 0, rows - 1, targets),
            lines=tabulate(Line, self.lines),
            products=self.products.joined(np.intp),
            terms=self.terms.joined(np.uint32),
            block_of=self.block_of,
            equation_of=self.equation_of,
            size=self.system.size,
            saved=self.saved,
            tile_rows=rows,
            height=self.height,
            most_changing=self.most_changing,
            entries=self.entries,
        )

    def add_batch(self, forward: int, first: int, end: int, products: Indices) -> None:
        system, first_strip, first_line = self.system, len(self.strips), len(self.lines)
        rows = np.concatenate([system.first_rows[k] + np.arange(system.blocks[k].width) for k in range(first, end)])
        # [equation, line]: whether the line's sum holds that equation's residual
        users = np.arange(len(self.used))[:, None] == self.equation_of[rows] if forward else self.used[:, rows]
        follows = self.by_residuals and not forward
        changing = np.r_[rows, products]
        kinds = self.equation_of[rows] < 0 if forward else self.private[rows]  # whose terms are few, or none
        for kind in np.flatnonzero(kinds), np.flatnonzero(~kinds):
            for members in (kind[k : k + STRIP] for k in range(0, len(kind), STRIP)):
                equations = np.flatnonzero(users[:, members].any(1))
                if follows:
                    terms = self._residual_terms(equations, rows, members, products)
                else:
                    done = (self.block_of >= first) & (self.block_of <= self.block_of[rows[members[0]]])
                    done[products] = True
                    terms = np.flatnonzero(self.used[equations].any(0) & ~done)
                self.strips.append(self._sum(terms, STRIP))
                self.targets.add(np.r_[members, np.full(STRIP - len(members), len(rows))])
        self._add_lines(rows, products, users)
        first_update = len(self.strips)
        if follows:
            moving, last = np.flatnonzero(~self.private[rows]), self.equation_of[rows].max()
            for places in moving, np.arange(len(rows), len(changing)):  # few equations hold the products
                self._add_updates(changing, places, last)
        spans = first_strip, first_update, len(self.strips), first_line, len(self.lines)
        self.batches.append(Batch(forward, first, end, *spans, self.products.add(products), self.products.size))
        self.height, self.most_changing = max(self.height, len(rows)), max(self.most_changing, len(changing))

    def _residual_terms(self, equations: Indices, rows: Indices, members: Indices, products: Indices) -> Indices:
        """A'q, less what it holds of the rows that are drawn by a member's turn, and of the batch's products."""
        drawn = np.flatnonzero(self.block_of[rows] <= self.block_of[rows[members[-1]]])
        saved = self.saved + np.r_[drawn, len(rows) + np.arange(len(products))]
        return np.r_[self.system.size + equations, saved]

    def _add_lines(self, rows: Indices, products: Indices, users: Flags) -> None:
        blocks, equations, changing = self.block_of[rows], np.flatnonzero(users.any(1)), np.r_[rows, products]
        shared = users[equations].T.astype(np.float32) @ self.used[np.ix_(equations, changing)].astype(np.float32)
        linked = (shared > 0) & (self.block_of[changing] < blocks[:, None])
        for own in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(blocks)) + 1):
            own_at = self.entries
            self.entries += len(own) ** 2
            for place, line in enumerate(own):
                self.lines.append(Line(*self._sum(changing[linked[line]], 1), rows[line], own_at, place, len(own)))

    def _add_updates(self, changing: Indices, moving: Indices, last: int) -> None:
        """Only the residuals of later equations are read again."""
        later = last + 1 + np.flatnonzero(self.used[last + 1 :, changing[moving]].any(1))
        first_term, count, step = self.terms.add(self.saved + moving), -(-len(later) // STRIP), STRIP * len(moving)
        self.strips += [(first_term, self.terms.size, self.entries + k * step) for k in range(count)]
        self.targets.add(np.r_[self.system.size + later, np.full(-len(later) % STRIP, -1)])
        self.entries += count * step

    def _sum(self, terms: Indices, each: int) -> Sum:
        self.entries += each * len(terms)
        return Sum(self.terms.add(terms), self.terms.size, self.entries - each * len(terms))


def _batches(blocks: list[LatentBlock], first: int, forward: int, by_residuals: bool) -> Iterator[tuple[int, int]]:
    """Runs of blocks whose two kinds of row each fill one or two strips as fully as possible."""
    while first < len(blocks):
        ahead = blocks[first : first + 2 * STRIP]
        latents = np.cumsum([block.latents for block in ahead])
        private = np.cumsum([block.latents * (block.indicators is not None) for block in ahead])
        others = np.cumsum([block.width for block in ahead]) - private
        if forward:
            fullness = np.where(latents <= 2 * STRIP, latents / -(-latents // STRIP), 0)
        else:
            # Private rows have about half as many terms, or next to none; and an update costs its own loads and stores.
            weight, overhead = (0, 0.2) if by_residuals else (0.5, 0)
            padded = weight * -(-private // STRIP) - (-others // STRIP) + overhead
            fullness = np.where(np.maximum(private, others) <= 2 * STRIP, (weight * private + others) / padded, 0)
        end = first + 1 + int(fullness.argmax())
        yield first, end
        first = end
