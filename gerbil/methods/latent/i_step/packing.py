"""The I step's schedule and the entries of its precision matrix, packed into flat arrays for the compiled sweep.

Only entries that can be nonzero are packed. A panel's equations reach few waves. The latents of a block with
indicators are `private`: they appear in no equation but their own.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.blocks import LatentBlock
from ..model.system import System
from ..numerics.registers import Doubles, Floats, Indices
from ..numerics.sparse import crossed
from ..numerics.tables import Table, tabulate
from .products import ProductPacking, pack_products

STRIP = 6  # rows whose sums fit in the registers together


class PackedBlock(NamedTuple):
    source: int  # its row of codes
    row: int  # its first, in the matrix
    latents: int
    indicators: int
    nested: int  # its first latent's rank among a categorical item's, or -1
    states: int
    equation_block: int
    states_at: int  # where the state of each of its codes begins
    codes: int
    recoded: int  # 1 if its states differ from its codes
    indicators_at: int  # where their values, [state, indicator], begin


class PackedTerm(NamedTuple):
    """Of a complete covariate."""

    source: int
    row: int
    values_at: int  # where its value for each code begins
    codes: int


class Batch(NamedTuple):
    """A few blocks that follow each other."""

    forward: int  # 1 to draw from their own equations alone, 0 to draw given all other rows
    first_block: int
    end_block: int
    first_strip: int
    end_strip: int
    first_line: int


class Sum(NamedTuple):
    """Of precision entries times the rows `terms[first_term:end_term]`."""

    first_term: int
    end_term: int
    entries_at: int


class Packing(NamedTuple):
    blocks: Table  # of PackedBlock
    covariates: Table  # of PackedTerm
    batches: Table  # of Batch
    strips: Table  # of Sum: for STRIP rows of a batch, over the rows outside it or later in it
    targets: Indices  # [strip, STRIP]: those rows, counted within the batch
    lines: Table  # of Sum: for each row of a batch, over the batch's earlier blocks
    own_entries_at: Indices  # likewise by row: where the entries among its block's own rows begin
    terms: NDArray[np.uint32]  # rows of the matrix
    latent_rows: Indices
    cuts_at: Indices
    states: NDArray[np.int16]
    values: Floats  # of indicators and of covariates
    products: ProductPacking
    height: int  # of the tallest batch. Strips that are not full write one row further.


def precision_matrices(stacked: Doubles, variances: Doubles) -> Doubles:
    """With the equations as A x = noise of variance D: the precision matrix A' D^-1 A, and D^-1 A.

    The first conditions a row on all others. The second conditions it on its predictors alone.
    """
    return np.stack([crossed(stacked / np.sqrt(variances)[:, None]), stacked / variances[:, None]])


def pack(system: System) -> tuple[Packing, NDArray[np.int32]]:
    """The packing, and where each packed entry lies in the flattened result of `precision_matrices`."""
    sums, states, values = _Sums(system), _Concatenation(), _Concatenation()
    used = np.zeros((system.size, system.size), np.float32)
    for equation in system.equations:
        used[equation.row, equation.predictors] = used[equation.row, equation.row] = 1
    late = int(np.searchsorted(system.equation_blocks.of_block, 1))
    for forward, begin, nonzero in ((1, late, used > 0), (0, 0, crossed(used) > 0)):
        for first, end in _batches(system.blocks, begin, system.factor_blocks):
            sums.add_batch(forward, first, end, nonzero)

    covariates = [
        PackedTerm(column, row, values.add(np.r_[term, 0]), len(term))
        for column, start, terms in system.covariates
        for row, term in enumerate(terms, start)
    ]
    blocks = [
        PackedBlock(
            source=block.source,
            row=row,
            latents=block.latents,
            indicators=block.width - block.latents,
            nested=block.nested.start if block.nested else -1,
            states=len(block.counts),
            equation_block=owner,
            states_at=states.add(block.states),
            codes=len(block.states),
            recoded=int((block.states != np.arange(len(block.states))).any()),
            indicators_at=0 if block.indicators is None else values.add(block.indicators),
        )
        for block, row, owner in zip(system.blocks, system.first_rows, system.equation_blocks.of_block, strict=True)
    ]
    packing = Packing(
        blocks=tabulate(PackedBlock, blocks),
        covariates=tabulate(PackedTerm, covariates),
        batches=tabulate(Batch, sums.batches),
        strips=tabulate(Sum, sums.strips),
        targets=np.array(sums.targets, np.intp).reshape(-1, STRIP),
        lines=tabulate(Sum, sums.lines),
        own_entries_at=np.array(sums.own_entries_at, np.intp),
        terms=sums.terms.joined(np.uint32),
        latent_rows=system.latent_rows,
        cuts_at=system.cuts_at,
        states=states.joined(np.int16),
        values=values.joined(np.float32),
        products=pack_products(system),
        height=sums.height,
    )
    return packing, sums.sources.joined(np.int32)


class _Concatenation:
    """Arrays laid end to end."""

    def __init__(self) -> None:
        self.parts: list[NDArray[Any]] = []
        self.size = 0

    def add(self, part: NDArray[Any]) -> int:
        """Returns where it begins."""
        self.parts.append(part.ravel())
        self.size += part.size
        return self.size - part.size

    def joined(self, kind: type) -> NDArray[Any]:
        return np.concatenate([np.zeros(0, kind), *self.parts]).astype(kind)


class _Sums:
    """The fields of `Packing` that describe its sums, batch by batch."""

    def __init__(self, system: System) -> None:
        self.system, self.terms, self.sources, self.height = system, _Concatenation(), _Concatenation(), 0
        self.owner, self.private = np.full(system.size, -1), np.zeros(system.size, bool)
        for k, (block, row) in enumerate(zip(system.blocks, system.first_rows, strict=True)):
            self.owner[row : row + block.width] = k
            self.private[row : row + block.latents] = block.indicators is not None
        self.batches: list[Batch] = []
        self.strips: list[Sum] = []
        self.targets: list[Indices] = []
        self.lines: list[Sum] = []
        self.own_entries_at: list[int] = []

    def add_batch(self, forward: int, first: int, end: int, nonzero: NDArray[np.bool_]) -> None:
        system, owner, size = self.system, self.owner, self.system.size
        rows = np.concatenate([system.first_rows[k] + np.arange(system.blocks[k].width) for k in range(first, end)])
        entry, zero = (forward * size + rows[:, None]) * size, size * size  # the intercept has no equation
        inside = (owner >= first) & (owner <= owner[rows, None])
        outside, first_strip, first_line = nonzero[rows] & ~inside, len(self.strips), len(self.lines)
        for kind in np.flatnonzero(self.private[rows]), np.flatnonzero(~self.private[rows]):
            for members in (kind[k : k + STRIP] for k in range(0, len(kind), STRIP)):
                across = np.flatnonzero(outside[members].any(0))
                padded = np.full((len(across), STRIP), zero)
                padded[:, : len(members)] = np.where(outside[members][:, across], entry[members] + across, zero).T
                self.strips.append(self._sum(across, padded))
                self.targets.append(np.r_[members, np.full(STRIP - len(members), len(rows))])
        for k in range(first, end):
            own = owner[rows] == k
            own_at = self.sources.add(entry[own] + rows[own])
            for line in np.flatnonzero(own):
                across = np.flatnonzero(nonzero[rows[line]] & inside[line] & (owner != k))
                self.lines.append(self._sum(across, entry[line] + across))
                self.own_entries_at.append(own_at)
        self.batches.append(Batch(forward, first, end, first_strip, len(self.strips), first_line))
        self.height = max(self.height, len(rows))

    def _sum(self, rows: Indices, entries: Indices) -> Sum:
        return Sum(self.terms.add(rows), self.terms.size, self.sources.add(entries))


def _batches(blocks: list[LatentBlock], first: int, alone: Indices) -> Iterator[tuple[int, int]]:
    """Runs of blocks whose two kinds of row each fill one or two strips as fully as possible. Some stand `alone`."""
    while first < len(blocks):
        ahead = blocks[first : max(alone[alone >= first].min(initial=first + 2 * STRIP), first + 1)]
        private = np.cumsum([block.latents * (block.indicators is not None) for block in ahead])
        others = np.cumsum([block.width for block in ahead]) - private
        # Private rows have about half as many terms.
        padded = -(-private // STRIP) / 2 - (-others // STRIP)
        fullness = np.where(np.maximum(private, others) <= 2 * STRIP, (private / 2 + others) / padded, 0)
        end = first + 1 + int(fullness.argmax())
        yield first, end
        first = end
