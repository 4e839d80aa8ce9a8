"""A chain's loop, which both runners use; and one chain on chunks in memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ..data.cells import Cells
from ..methods.interface import Arrays, Key, Method
from ..table.thinning import ONE_IN
from ..threads import idle_cores, side_by_side
from .summing import add_branches, add_chunks, branches, share_out

UNSTARTED = -1

# Takes every chunk through a step with these parameters, and gives the sum of their statistics.
Updates = Callable[[int, Arrays | None], Arrays]


@dataclass(frozen=True, eq=False)
class ChainState:
    """How far a chain has come: all of it but its chunks' states."""

    step: int = UNSTARTED  # the last finished one, as in `Key`
    statistics: Arrays = field(default_factory=dict)
    parameters: Arrays | None = None  # before step 1, those of a sample from which it is to begin
    traces: tuple[NDArray[np.float64], ...] = ()  # one per finished iteration
    parting: bool = False  # whether this is where the shared chain ended, and the next step is the first of its own

    def draw(self, method: Method, chain: int) -> Arrays | None:
        """The parameters of the next step; the start has none."""
        if self.step == UNSTARTED:
            return None
        key = Key(method.plan.settings.seed, chain, self.step + 1)
        if self.parameters is None:
            return method.draw(self.statistics, None, key)
        if self.step == 0:
            return method.adopt(method.draw(self.statistics, None, key), self.parameters, 1 / ONE_IN)
        return (method.disperse if self.parting else method.draw)(self.statistics, self.parameters, key)

    def after(self, method: Method, parameters: Arrays | None, statistics: Arrays) -> "ChainState":
        step = self.step + 1
        traced = (method.trace(statistics),) if step and step % method.steps == 0 else ()
        return ChainState(step, statistics, parameters if step else self.parameters, self.traces + traced)

    def take_step(self, method: Method, chain: int, updates: Updates) -> "ChainState":
        parameters = self.draw(method, chain)
        return self.after(method, parameters, updates(self.step + 1, parameters))


def update_chunk(
    method: Method, cells: Cells, state: Arrays, parameters: Arrays | None, key: Key
) -> tuple[Arrays, Arrays]:
    """A chunk's next state and its statistics. The start has neither parameters nor a state."""
    return method.start(cells, key) if parameters is None else method.update(cells, state, parameters, key)


@dataclass(frozen=True, eq=False, kw_only=True)
class Chain(ChainState):
    number: int  # from 0; chain k gives imputation k + 1
    states: Sequence[Arrays]  # one per chunk


def start_chain(method: Method, chunks: Sequence[Cells], number: int) -> Chain:
    return advance(method, chunks, Chain(number=number, states=[{} for _ in chunks]), 0)


def advance(method: Method, chunks: Sequence[Cells], chain: Chain, iterations: int, threads: int = 1) -> Chain:
    """Carry a chain on until it has finished `iterations` in all."""
    states, everybody = list(chain.states), range(len(chunks))
    parts = [part for share in share_out(len(chunks), threads) for part in branches(everybody, share)]

    def updates(step: int, parameters: Arrays | None) -> Arrays:
        def update(k: int) -> Arrays:
            key = Key(method.plan.settings.seed, chain.number, step, k)
            states[k], statistics = update_chunk(method, chunks[k], states[k], parameters, key)
            return statistics

        sums = side_by_side(lambda part: add_chunks(method, part, update), parts)
        return add_branches(method, everybody, dict(zip(parts, sums, strict=True)))

    now: ChainState = chain
    while now.step < iterations * method.steps:
        with idle_cores(threads > 1):
            now = now.take_step(method, chain.number, updates)
    return Chain(now.step, now.statistics, now.parameters, now.traces, now.parting, number=chain.number, states=states)
