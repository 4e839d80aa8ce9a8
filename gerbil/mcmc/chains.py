"""A chain's loop, which both runners use; and the runner that holds every chunk in memory."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from ..data.cells import Cells
from ..methods.interface import Arrays, Key, Method

UNSTARTED = -1

# Takes every chunk through a step with these parameters, and gives their statistics in chunk order.
Updates = Callable[[int, Arrays | None], Iterable[Arrays]]


@dataclass(frozen=True, eq=False)
class ChainState:
    """How far a chain has come: all of it but its chunks' states."""

    step: int = UNSTARTED  # the last finished one, as in `Key`
    statistics: Arrays = field(default_factory=dict)
    parameters: Arrays | None = None
    traces: tuple[NDArray[np.float64], ...] = ()  # one per finished iteration

    def draw(self, method: Method, chain: int) -> Arrays | None:
        """The parameters of the next step; the start has none."""
        if self.step == UNSTARTED:
            return None
        return method.draw(self.statistics, self.parameters, Key(method.plan.settings.seed, chain, self.step + 1))

    def after(self, method: Method, parameters: Arrays | None, statistics: Arrays) -> "ChainState":
        step = self.step + 1
        traced = (method.trace(statistics),) if step and step % method.steps == 0 else ()
        return ChainState(step, statistics, parameters, self.traces + traced)

    def take_step(self, method: Method, chain: int, updates: Updates) -> "ChainState":
        parameters = self.draw(method, chain)
        return self.after(method, parameters, reduce(method.combine, updates(self.step + 1, parameters)))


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


def advance(method: Method, chunks: Sequence[Cells], chain: Chain, iterations: int) -> Chain:
    """Carry a chain on until it has finished `iterations` in all."""
    states = list(chain.states)

    def updates(step: int, parameters: Arrays | None) -> Iterable[Arrays]:
        for k, cells in enumerate(chunks):
            key = Key(method.plan.settings.seed, chain.number, step, k)
            states[k], statistics = update_chunk(method, cells, states[k], parameters, key)
            yield statistics

    now: ChainState = chain
    while now.step < iterations * method.steps:
        now = now.take_step(method, chain.number, updates)
    return Chain(now.step, now.statistics, now.parameters, now.traces, number=chain.number, states=states)
