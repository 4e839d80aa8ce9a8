"""Chained equations as a method."""

import numpy as np
from numpy.typing import NDArray

from ...data.cells import Cells, Codes
from ...data.plan import Plan
from ..interface import Arrays, Key, Method
from ..predictors import Predictors
from ..tracing import CodeTracer
from .choice import check_method
from .chunk import Chunk
from .sweep import Sweep, combine

BLOCKS = 8
APPLY_SWEEPS = 20


class Chained(Method):
    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        for item in plan.items:
            check_method(item)
        self.sweep = self._plan_sweep([k for k, column in enumerate(plan.columns) if column.role == "imputed"])
        self.tracer = CodeTracer(plan)
        self.steps, self.traces = len(self.sweep.rounds), self.tracer.traces
        self.changes += self.sweep.changes

    def _plan_sweep(self, columns: list[int]) -> Sweep:
        return Sweep(Predictors(self.plan), columns, BLOCKS)

    def start(self, cells: Cells, key: Key) -> tuple[Arrays, Arrays]:
        chunk = Chunk.start(self.plan, cells, key.generator())
        return chunk.state, self.sweep.start(chunk) | self.tracer.start(cells)

    def draw(self, statistics: Arrays, previous: Arrays | None, key: Key) -> Arrays:
        return self._draw(statistics, previous, key) | self.tracer.draw(statistics, previous)

    def _draw(self, statistics: Arrays, previous: Arrays | None, key: Key) -> Arrays:
        return self.sweep.draw(statistics, previous or {}, key.step, key.generator())

    def update(self, cells: Cells, state: Arrays, parameters: Arrays, key: Key) -> tuple[Arrays, Arrays]:
        chunk = Chunk(self.plan, cells, state, key.generator())
        statistics = self._advance(chunk, parameters, key.step)
        if key.step % self.steps == 0:
            statistics["traces"] = self.tracer.tally(cells, chunk.as_if_asked(), parameters)
        return chunk.state, statistics

    def _advance(self, chunk: Chunk, parameters: Arrays, step: int) -> Arrays:
        return self.sweep.update(chunk, parameters, step)

    def combine(self, total: Arrays, statistics: Arrays) -> Arrays:
        return combine(total, statistics)

    def trace(self, statistics: Arrays) -> NDArray[np.float64]:
        return self.tracer.values(statistics["traces"]).ravel()

    def complete(self, cells: Cells, state: Arrays, parameters: Arrays) -> Codes:
        return Chunk(self.plan, cells, state, np.random.default_rng(0)).completed()

    def apply(self, cells: Cells, parameters: Arrays, key: Key) -> Codes:
        chunk = Chunk.start(self.plan, cells, key.generator())
        for sweep in range(APPLY_SWEEPS):
            self._repeat(chunk, parameters, sweep)
        return chunk.completed()

    def _repeat(self, chunk: Chunk, parameters: Arrays, sweep: int) -> None:
        """One sweep with the parameters held fixed."""
        for each in self.sweep.rounds:
            self.sweep.impute(chunk, parameters, each.imputing, sweep)

    def footprint(self, respondents: int) -> tuple[int, int]:
        columns = self.plan.columns
        # A closed cell takes its position and its value. A chunk may hold more than its share of them.
        closable = sum(min(2 * column.missing / self.plan.respondents, 1) for column in columns if column.item.gates)
        state = int((2 * len(columns) + 10 * closable) * respondents)
        return state, 4 * state + 96 * respondents + self.sweep.footprint()
