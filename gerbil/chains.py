"""The in-memory host: a chain as a loop over chunks."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from .cells import Cells
from .methods.seam import Arrays, Key, Method


@dataclass(frozen=True, eq=False)
class Chain:
    number: int  # from 0; chain k gives imputation k + 1
    states: Sequence[Arrays]  # one per chunk
    statistics: Arrays
    parameters: Arrays | None = None
    traces: tuple[NDArray[np.float64], ...] = ()  # one per finished iteration


def start_chain(method: Method, chunks: Sequence[Cells], number: int) -> Chain:
    seed = method.plan.settings.seed
    started = [method.start(cells, Key(seed, number, 0, k)) for k, cells in enumerate(chunks)]
    return Chain(number, [state for state, _ in started], reduce(method.combine, (part for _, part in started)))


def advance(method: Method, chunks: Sequence[Cells], chain: Chain, iterations: int) -> Chain:
    """Carry a chain on until it has finished `iterations` in all."""
    states, statistics, parameters = list(chain.states), chain.statistics, chain.parameters
    traces = list(chain.traces)
    for step in range(len(traces) * method.steps + 1, iterations * method.steps + 1):
        key = Key(method.plan.settings.seed, chain.number, step)
        parameters = method.draw(statistics, parameters, key)
        for k, cells in enumerate(chunks):
            states[k], part = method.update(cells, states[k], parameters, key._replace(chunk=k))
            statistics = method.combine(statistics, part) if k else part
        if step % method.steps == 0:
            traces.append(method.trace(statistics))
    return Chain(chain.number, states, statistics, parameters, tuple(traces))
