"""The sampler's tasks, and the chunks that a worker keeps between them.

A task moves chunks from step t to step t + 1 and checks that they stand at t. So a task that Dask runs twice, or on
another worker, cannot corrupt a chain: it raises LostError, and the chain goes back to its last checkpoint.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass

from gerbil.data.cells import Cells
from gerbil.mcmc.chains import ChainState, update_chunk
from gerbil.mcmc.course import ON_SAMPLE
from gerbil.mcmc.summing import add_chunks, branches
from gerbil.methods.interface import Arrays, Key
from gerbil.table.thinning import encode_sample

from ..cluster.client import LostError
from ..cluster.worker import give_back_memory
from ..products import Products
from ..store.arrays import read_group, write_group
from ..store.path import DamagedError, StoragePath
from ..store.pieces import read_pieces
from ..workspace import Note

ABANDONED_SECONDS = 3600  # a scheduler's workers outlive a driver that was killed before it could clear their caches


@dataclass(frozen=True)
class Segment:
    """One worker's part in a segment of a chain, from a checkpoint on. Each chunk stays on one worker."""

    products: Products
    chain: int
    name: str  # never used twice
    origin: int  # the checkpoint's step
    source: int  # the chain whose checkpoint that is
    chunks: int  # of the whole chain
    own: range  # this worker's
    held: int  # so many of them stay in memory; the others stream through Zarr

    def keeps(self, chunk: int) -> bool:
        return chunk in self.own[: self.held]

    def cells(self, chunk: int) -> Cells:
        if self.chain == ON_SAMPLE:
            return Cells(**read_group(self.products.sample / "cells" / chunk))
        return self.products.cells(chunk)

    def checkpoint(self, step: int) -> StoragePath:
        return self.products.checkpoints(self.chain) / step

    @property
    def scratch(self) -> StoragePath:
        return self.products.sample / "streaming" / self.name


class ChunkCache:
    def __init__(self, segment: Segment) -> None:
        self.segment = segment
        self.used = time.monotonic()
        self._cells: dict[int, Cells] = {}
        self._states: dict[tuple[int, int], Arrays] = {}

    def cells(self, chunk: int) -> Cells:
        cells = self._cells.get(chunk) or self.segment.cells(chunk)
        if self.segment.keeps(chunk):
            self._cells[chunk] = cells
        return cells

    def state(self, chunk: int, step: int) -> Arrays:
        if step == self.segment.origin:
            return read_group(self.segment.products.checkpoints(self.segment.source) / step / chunk)
        try:
            if self.segment.keeps(chunk):
                return self._states[chunk, step]
            return read_group(self.segment.scratch / f"{chunk}-{step}")
        except (KeyError, DamagedError):
            raise LostError(f"Chunk {chunk} of chain {self.segment.chain + 1} was lost.") from None

    def update(self, chunk: int, step: int, parameters: Arrays | None) -> Arrays:
        """Take a chunk through `step`, and return its statistics."""
        method, cells = self.segment.products.method(), self.cells(chunk)
        key = Key(method.plan.settings.seed, self.segment.chain, step, chunk)
        before = {} if parameters is None else self.state(chunk, step - 1)
        state, statistics = update_chunk(method, cells, before, parameters, key)
        if self.segment.keeps(chunk):
            self._states[chunk, step] = state
            self._states.pop((chunk, step - 1), None)
        else:
            write_group(self.segment.scratch / f"{chunk}-{step}", state)
            (self.segment.scratch / f"{chunk}-{step - 1}").remove()
        self.used = time.monotonic()
        return statistics


_CACHES: dict[str, ChunkCache] = {}


def _cache(segment: Segment) -> ChunkCache:
    for name, cache in list(_CACHES.items()):
        if name != segment.name and time.monotonic() - cache.used > ABANDONED_SECONDS:
            _CACHES.pop(name, None)
    return _CACHES.setdefault(segment.name, ChunkCache(segment))


def draw_sample(products: Products, number: int, chunks: Sequence[Note]) -> None:
    """One chunk of the sample on which a shared warm-up begins."""
    frames = (read_pieces(products.read, chunk["pieces"]) for chunk in chunks)
    write_group(products.sample / "cells" / number, vars(encode_sample(frames, products.model())))


def update(segment: Segment, step: int, parameters: Arrays | None) -> dict[range, Arrays]:
    """One step for a worker's chunks, and the sums of their statistics, by branch."""
    method, cache = segment.products.method(), _cache(segment)
    return {
        branch: add_chunks(method, branch, lambda chunk: cache.update(chunk, step, parameters))
        for branch in branches(range(segment.chunks), segment.own)
    }


def iterate(segment: Segment, chain_state: ChainState, last: int, seconds: float) -> ChainState:
    """Whole steps for about `seconds`, by a worker that has all the chain's chunks to itself."""
    method, deadline = segment.products.method(), time.monotonic() + seconds

    def updates(step: int, parameters: Arrays | None) -> Arrays:
        return update(segment, step, parameters)[segment.own]

    while True:
        chain_state = chain_state.take_step(method, segment.chain, updates)
        if chain_state.step == last or time.monotonic() >= deadline:
            return chain_state


def save(segment: Segment, step: int) -> None:
    for chunk in segment.own:
        write_group(segment.checkpoint(step) / chunk, _cache(segment).state(chunk, step))
        (segment.checkpoint(step) / chunk).sync(up_to=segment.products.sample)


def complete(segment: Segment, step: int, parameters: Arrays) -> None:
    for chunk in segment.own:
        cells = _cache(segment).cells(chunk)
        codes = segment.products.method().complete(cells, _cache(segment).state(chunk, step), parameters)
        segment.products.write_codes(segment.chain, chunk, cells, codes)


def clear(products: Products) -> None:
    """Drop all that is held for this output, whichever attempt left it: only one at a time has the lock."""
    for name in [name for name, cache in list(_CACHES.items()) if cache.segment.products.work == products.work]:
        _CACHES.pop(name, None)
    give_back_memory()
