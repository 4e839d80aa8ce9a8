"""The sampler's tasks, and the chunks that a worker keeps between them.

A task moves chunks from step t to step t + 1 and checks that they stand at t. So a task that Dask runs twice, or on
another worker, cannot corrupt a chain: it raises LostError, and the chain goes back to its last checkpoint.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

from gerbil.cells import Cells
from gerbil.methods.seam import Arrays, Key

from ..cluster.client import LostError
from ..cluster.worker import give_back_memory
from ..products import Products
from ..store.arrays import read_group, write_group
from ..store.place import DamagedError, Place
from .position import Position

ABANDONED_SECONDS = 3600  # a scheduler's workers outlive a driver that was killed before it could clear their shelves


@dataclass(frozen=True)
class Leg:
    """A stretch of one chain, from a checkpoint on, with each chunk staying on one worker."""

    products: Products
    chain: int
    name: str  # never used twice
    origin: int  # the checkpoint's step
    resident: int  # chunks below this number stay in memory; the others stream through Zarr

    def checkpoint(self, step: int) -> Place:
        return self.products.checkpoints(self.chain) / step

    @property
    def scratch(self) -> Place:
        return self.products.sample / "streaming" / self.name


class Shelf:
    def __init__(self, leg: Leg) -> None:
        self.leg = leg
        self.used = time.monotonic()
        self._cells: dict[int, Cells] = {}
        self._states: dict[tuple[int, int], Arrays] = {}

    def cells(self, chunk: int) -> Cells:
        cells = self._cells.get(chunk) or self.leg.products.cells(chunk)
        if chunk < self.leg.resident:
            self._cells[chunk] = cells
        return cells

    def state(self, chunk: int, step: int) -> Arrays:
        if step == self.leg.origin:
            return read_group(self.leg.checkpoint(step) / chunk)
        try:
            if chunk < self.leg.resident:
                return self._states[chunk, step]
            return read_group(self.leg.scratch / f"{chunk}-{step}")
        except (KeyError, DamagedError):
            raise LostError(f"Chunk {chunk} of chain {self.leg.chain + 1} was lost.") from None

    def update(self, chunk: int, step: int, parameters: Arrays | None) -> Arrays:
        """Take a chunk through `step`, and return its statistics."""
        method, cells = self.leg.products.method(), self.cells(chunk)
        key = Key(method.plan.settings.seed, self.leg.chain, step, chunk)
        if parameters is None:
            state, statistics = method.start(cells, key)
        else:
            state, statistics = method.update(cells, self.state(chunk, step - 1), parameters, key)
        if chunk < self.leg.resident:
            self._states[chunk, step] = state
            self._states.pop((chunk, step - 1), None)
        else:
            write_group(self.leg.scratch / f"{chunk}-{step}", state)
            (self.leg.scratch / f"{chunk}-{step - 1}").remove()
        self.used = time.monotonic()
        return statistics


_SHELVES: dict[str, Shelf] = {}


def _shelf(leg: Leg) -> Shelf:
    for name, shelf in list(_SHELVES.items()):
        if name != leg.name and time.monotonic() - shelf.used > ABANDONED_SECONDS:
            _SHELVES.pop(name, None)
    return _SHELVES.setdefault(leg.name, Shelf(leg))


def update(leg: Leg, chunks: Sequence[int], step: int, parameters: Arrays | None) -> list[Arrays]:
    """One step for some chunks. Their statistics stay apart, because sums must be taken in chunk order."""
    return [_shelf(leg).update(chunk, step, parameters) for chunk in chunks]


def iterate(leg: Leg, chunks: int, position: Position, last: int, seconds: float) -> Position:
    """Whole steps for about `seconds`, by a worker that has all the chain's chunks to itself."""
    method, shelf, deadline = leg.products.method(), _shelf(leg), time.monotonic() + seconds
    while True:
        parameters = position.draw(method, leg.chain)
        parts: Iterator[Arrays] = (shelf.update(chunk, position.step + 1, parameters) for chunk in range(chunks))
        position = position.after(method, parameters, reduce(method.combine, parts))
        if position.step == last or time.monotonic() >= deadline:
            return position


def save(leg: Leg, chunks: Sequence[int], step: int) -> None:
    for chunk in chunks:
        write_group(leg.checkpoint(step) / chunk, _shelf(leg).state(chunk, step))
        (leg.checkpoint(step) / chunk).sync(up_to=leg.products.sample)


def complete(leg: Leg, chunks: Sequence[int], step: int, parameters: Arrays) -> None:
    for chunk in chunks:
        cells = _shelf(leg).cells(chunk)
        codes = leg.products.method().complete(cells, _shelf(leg).state(chunk, step), parameters)
        leg.products.write_codes(leg.chain, chunk, cells, codes)


def clear(products: Products) -> None:
    """Drop all that is held for this output, whichever attempt left it: only one at a time has the lock."""
    for name in [name for name, shelf in list(_SHELVES.items()) if shelf.leg.products.work == products.work]:
        _SHELVES.pop(name, None)
    give_back_memory()
