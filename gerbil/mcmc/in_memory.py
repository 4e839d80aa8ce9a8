"""The runner that holds every chunk in memory."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..data.cells import Cells, Codes
from ..methods.interface import Arrays, Method
from ..threads import count_cores, side_by_side
from .chains import Chain, advance
from .convergence import Doubles, Traces
from .course import ON_SAMPLE, SHARED, Course, Stage, choose_course


class Ending(NamedTuple):
    codes: list[Codes]  # by chunk
    parameters: Arrays
    traces: tuple[Doubles, ...]


def run_chains(
    method: Method, chunks: Sequence[Cells], draw_sample: Callable[[], Sequence[Cells]]
) -> tuple[list[Ending], Course]:
    """Every chain's ending. Only the states of the pilots and of the shared chain are ever kept."""
    kept: dict[int, Chain] = {}
    sample: list[Cells] = []

    def begin(number: int, count: int) -> Chain:
        if number in kept:
            return kept.pop(number)
        if SHARED in kept:
            return replace(kept[SHARED], number=number, parting=True)
        settled = kept.pop(ON_SAMPLE).parameters if number == SHARED else None
        return Chain(parameters=None if method.warm else settled, number=number, states=[{}] * count)

    def carry_on(number: int, course: Course, threads: int = 1) -> Chain:
        own = sample if number == ON_SAMPLE else chunks
        return advance(method, own, begin(number, len(own)), course.length(number), threads)

    def run(stage: Stage) -> Traces:
        if ON_SAMPLE in stage.chains and not sample:
            sample.extend(draw_sample())
        threads = count_cores() if len(stage.chains) == 1 else 1
        chains = side_by_side(lambda number: carry_on(number, stage.course, threads), stage.chains)
        kept.update(zip(stage.chains, chains, strict=True))
        return np.array([chain.traces for chain in chains])

    def finish(number: int) -> Ending:
        chain = carry_on(number, course)
        assert chain.parameters is not None
        pairs = zip(chunks, chain.states, strict=True)
        return Ending([method.complete(*pair, chain.parameters) for pair in pairs], chain.parameters, chain.traces)

    course = choose_course(method, run)
    return side_by_side(finish, range(course.chains)), course
