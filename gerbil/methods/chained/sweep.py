"""A sweep through a set of equations, as rounds of `draw` and `update`.

Each block of columns takes one round, or two if it needs donors:

1. `draw` gives its equations new coefficients, from the statistics of the round before.
2. If it needs donors, the chunks score their answered rows, and the next `draw` pools them.
3. The chunks impute its columns, then sum up their answers for the next block's equations.

Arrays of equation e are named "e/...", in statistics and parameters alike.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ...constraints.edits.sweeping import EditSweep, Options
from ..interface import Arrays
from ..predictors import TILE, Indices, Predictors
from ..selection import cross_products, select_forward
from .choice import MOST_TERMS, choose_equations
from .chunk import Chunk
from .donors import KEPT_POOL, Donors, bootstrap, pool_size
from .equation import Equation
from .schedule import cut_blocks

PARAMETERS = ("terms", "fit", "scores", "donors")


class Round(NamedTuple):
    """The equations that do each thing in one round."""

    drawn: Sequence[int] = ()
    offering: Sequence[int] = ()
    imputing: Sequence[int] = ()


def share(arrays: Arrays, equation: int, names: Iterable[str] = PARAMETERS) -> Arrays:
    return {name: arrays[key] for name in names if (key := f"{equation}/{name}") in arrays}


def named(arrays: Arrays, equation: int) -> Arrays:
    return {f"{equation}/{name}": array for name, array in arrays.items()}


def combine(total: Arrays, statistics: Arrays) -> Arrays:
    """Donors are concatenated; all else adds."""
    return {
        name: np.concatenate([total[name], part]) if name.endswith(("/scores", "/donors")) else total[name] + part
        for name, part in statistics.items()
    }


class Sweep:
    def __init__(self, predictors: Predictors, columns: Sequence[int], blocks: int, idle: int = 0) -> None:
        """Imputes `columns` in at most so many blocks, after so many rounds in which it does nothing."""
        self.predictors = predictors
        chosen = {column: choose_equations(predictors, column) for column in columns}
        self.changes = tuple(dict.fromkeys(change for _, changes in chosen.values() for change in changes))
        self.equations: list[Equation] = []
        self.rounds: list[Round] = []
        for block in cut_blocks(predictors, columns, blocks):
            first = len(self.equations)
            self.equations += [equation for column in block for equation in chosen[column][0]]
            numbers = range(first, len(self.equations))
            offering = [e for e in numbers if self.equations[e].needs_donors]
            self.rounds += (
                [Round(numbers, offering), Round((), (), numbers)] if offering else [Round(numbers, (), numbers)]
            )
        self.before: Sequence[int] = ()  # columns that another model imputes, earlier in each sweep
        self.of_column: dict[int, list[int]] = {}
        for e, equation in enumerate(self.equations):
            self.of_column.setdefault(equation.column, []).append(e)
        self.selecting = [e for e, equation in enumerate(self.equations) if len(equation.candidates) > MOST_TERMS]
        # Choosing predictors takes a round before any can be summed up.
        self.rounds = [Round()] * max(idle, bool(self.selecting), not self.rounds) + self.rounds

    def round(self, step: int) -> Round:
        return self.rounds[(step - 1) % len(self.rounds)]

    def start(self, chunk: Chunk) -> Arrays:
        if self.selecting:
            return {"products": cross_products(self.predictors, chunk.cells.codes)}
        return self.summarise(chunk, {}, 0)

    def draw(self, statistics: Arrays, previous: Arrays, step: int, rng: np.random.Generator) -> Arrays:
        parameters = dict(previous)
        for e in self.selecting if step == 1 else ():
            equation = self.equations[e]
            targets = self.predictors.terms_of(equation.column)
            parameters[f"{e}/terms"] = select_forward(statistics["products"], targets, equation.candidates, MOST_TERMS)
        for e in self.round(step - 2).offering if step > 2 else ():
            pool = Donors(previous[f"{e}/scores"], previous[f"{e}/donors"])
            parameters[f"{e}/scores"], parameters[f"{e}/donors"] = pool.thinned()
        for e in self.round(step - 1).offering if step > 1 else ():
            pool = bootstrap(statistics[f"{e}/scores"], statistics[f"{e}/donors"], rng)
            parameters[f"{e}/scores"], parameters[f"{e}/donors"] = pool
        for e in self.round(step).drawn:
            own = share(statistics, e, ("information", "shift", "products"))
            parameters |= named(self.equations[e].draw(own, share(previous, e), rng), e)
        return parameters

    def update(self, chunk: Chunk, parameters: Arrays, step: int) -> Arrays:
        """Changes `chunk.codes`, and returns the statistics for the next round."""
        now = self.round(step)
        self.impute(chunk, parameters, now.imputing, (step - 1) // len(self.rounds))
        statistics = self.summarise(chunk, parameters, step)
        for e in now.offering:
            statistics |= named(
                self.equations[e].offer_donors(chunk, share(parameters, e), pool_size(len(now.offering))), e
            )
        return statistics

    def impute(self, chunk: Chunk, parameters: Arrays, equations: Sequence[int], sweep: int) -> None:
        columns = [self.equations[e].column for e in equations]
        chunk.restrict(columns, sweep)
        edits = None
        if equations:
            edits = chunk.under_edits([*self.before, *(each.column for each in self.equations[: equations[0]])])
        for e, column in zip(equations, columns, strict=True):
            with chunk.asking(column):
                self.equations[e].impute(chunk, share(parameters, e))
                if edits and e == self.of_column[column][-1]:
                    options = partial(self._options, chunk, parameters, column)
                    edits.redraw(column, chunk.cells, chunk.codes[column], options, chunk.rng, chunk.is_open(column))
        if edits and equations[-1] == len(self.equations) - 1:
            self._split_totals(chunk, parameters, edits)
        chunk.route()

    def _options(self, chunk: Chunk, parameters: Arrays, column: int, rows: Indices) -> Options:
        """Each row's by its own route. Those of a semicontinuous column are the mass, and then the amounts."""
        found = None
        for route, numbers in groupby(self.of_column[column], lambda e: self.equations[e].route):
            *mass, own = (self.equations[e].options(chunk, share(parameters, e), rows) for e in numbers)
            for codes, chances in mass:
                own = Options(np.vstack([codes[:1], own.codes]), np.vstack([chances[:1], chances[1] * own.weights]))
            served = np.broadcast_to(route.serves(chunk.encoded.codes, chunk.codes), chunk.codes.shape[1])[rows]
            found = Options(*(np.where(served, new, old) for new, old in zip(own, found or own, strict=True)))
        assert found is not None
        return found

    def _split_totals(self, chunk: Chunk, parameters: Arrays, edits: EditSweep) -> None:
        options = partial(self._options, chunk, parameters)
        for column, rows, codes in edits.split_by_options(chunk.as_if_asked(), options, chunk.rng):
            with chunk.asking(column):
                chunk.codes[column, rows] = codes

    def summarise(self, chunk: Chunk, parameters: Arrays, step: int) -> Arrays:
        statistics: Arrays = {}
        for e in self.round(step + 1).drawn:
            statistics |= named(self.equations[e].summarise(chunk, share(parameters, e)), e)
        return statistics

    def footprint(self) -> int:
        """Bytes at the peak of a round, other than those that grow with the chunk."""
        sizes = [equation.sizes(min(len(equation.candidates), MOST_TERMS)) for equation in self.equations]
        # Statistics exist as a chunk's part, the total so far and the new total, besides one's working copies.
        statistics = 24 * max(sum(sizes[e].statistics for e in each.drawn) for each in self.rounds)
        working = max((24 * size.statistics + 8 * TILE * (16 + size.working) for size in sizes), default=0)
        pools = [
            [min(self.equations[e].described.counts.sum(), pool_size(len(each.offering))) for e in each.offering]
            for each in self.rounds
        ]
        donors = max(18 * sum(each) + 48 * max(each, default=0) for each in pools)
        kept = sum(6 * KEPT_POOL + 64 * size.coefficients for size in sizes)
        terms = 1 + len(self.predictors.column)
        selection = 4 * terms * (3 * terms + TILE + 2 * MOST_TERMS) if self.selecting else 0
        return int(max(statistics + working + donors + 2 * kept, selection))
