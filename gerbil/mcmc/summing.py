"""The order in which chunks' statistics are added.

Rounding makes a sum depend on its order, so the order is a tree that the number of chunks alone decides: a run of
chunks is the sum of its two halves. Workers add up whole branches, and whoever adds the branches gets the same bits.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise

from ..methods.interface import Arrays, Method

FINENESS = 8  # branches for each worker, at least, from which the shares are made up


def _halves(chunks: range) -> tuple[range, range]:
    return chunks[: len(chunks) // 2], chunks[len(chunks) // 2 :]


def add_chunks(method: Method, chunks: range, statistics_of: Callable[[int], Arrays]) -> Arrays:
    """The sum of a branch. Its chunks are asked for in order, and only one sum for each level is held."""
    if len(chunks) == 1:
        return statistics_of(chunks[0])
    return method.combine(*(add_chunks(method, half, statistics_of) for half in _halves(chunks)))


def add_branches(method: Method, chunks: range, sums: Mapping[range, Arrays]) -> Arrays:
    """The sum of `chunks`, from those of branches that cover them."""
    if chunks in sums or len(chunks) == 1:
        return sums[chunks]
    return method.combine(*(add_branches(method, half, sums) for half in _halves(chunks)))


def branches(chunks: range, share: range) -> Iterator[range]:
    """The fewest branches of `chunks` that make up a share of them."""
    if share.start <= chunks.start and chunks.stop <= share.stop:
        yield chunks
    elif share.start < chunks.stop and chunks.start < share.stop:
        for half in _halves(chunks):
            yield from branches(half, share)


def share_out(count: int, workers: int) -> list[range]:
    """A run of chunks for each worker that can have one. Each is a few branches, however many chunks there are."""
    parts, workers = [range(count)], min(workers, count)
    while len(parts) < min(FINENESS * workers, count):
        parts = [half for part in parts for half in _halves(part) if half]
    starts = [parts[k * len(parts) // workers].start for k in range(workers)]
    return [range(*ends) for ends in pairwise([*starts, count])]
