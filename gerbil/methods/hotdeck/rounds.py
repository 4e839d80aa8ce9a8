"""What a chunk does for one target in each round of a sweep."""

from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from ...constraints.absorbing import never_revert
from ...constraints.edits.sweeping import DRAWS, EditSweep, Options, informed_cells
from ...data.cells import MISSING, RESTRICTED, SKIPPED, Cells, is_wanted
from ..interface import Arrays
from ..margins import margin_options
from ..predictors import Indices, Predictors
from .assignment import DonorOffset, assign
from .classes import Target, last_waves
from .partition import Partition, Predictions
from .pools import RECIPIENT, UNASKED, Pools, take_census

POOL = 2000  # respondents, on average, whose predicted values place the cells


class Chunk:
    """`codes` holds every cell as if it had been asked. `view` is what predicts: negative where it was not."""

    def __init__(self, predictors: Predictors, cells: Cells, state: Arrays, rng: np.random.Generator) -> None:
        self.predictors, self.plan, self.cells, self.rng = predictors, predictors.plan, cells, rng
        self.codes, self.view = state["codes"], state["view"]

    @cached_property
    def last_waves(self) -> NDArray[np.int16]:
        return last_waves(self.plan, self.cells)

    def present(self, target: Target) -> NDArray[np.bool_]:
        return self.last_waves >= (self.plan.columns[target.column].wave or 0)

    def recipients(self, target: Target) -> NDArray[np.bool_]:
        wanted = is_wanted(self.cells.codes[target.column]) & target.route.serves(self.cells.codes, self.view)
        return wanted if target.serves == "all" else wanted & (self.present(target) == (target.serves == "stayers"))

    def donors(self, target: Target) -> NDArray[np.bool_]:
        """Later waves reveal some missing answers in full and others in part, depending on the answer.

        Counting only the first kind would bias the donors. So by default the others give their present imputation.
        Follow-ups may reveal only one side of a gate, so there neither kind gives.
        """
        marks, asked = self.cells.codes[target.column], self.view[target.column] >= 0
        if target.serves == "leavers":
            return asked & self.present(target)
        revealed = self.plan.settings.bootstrap and target.column not in self.plan.follow_ups
        giving = (marks >= 0) | ((marks <= RESTRICTED) & asked & revealed)
        if len(self.cells.bounded):
            informed = informed_cells(self.plan, self.cells, target.column)
            giving[informed] |= asked[informed]
        return giving

    def predict(self, target: Target, parameters: Arrays, rows: Indices) -> Predictions:
        terms, coefficients = target.pick(parameters, ("terms", "coefficients"))
        predictions = np.empty((len(coefficients), len(rows)), np.float32)
        for part, design in self.predictors.tiles(self.view, terms, rows):
            predictions[:, part] = coefficients @ design
        return predictions

    def locate(self, target: Target, parameters: Arrays, rows: Indices) -> Indices:
        return Partition(*target.pick(parameters, Partition._fields)).locate(self.predict(target, parameters, rows))

    def sum_products(self, target: Target, parameters: Arrays, weights: NDArray[np.float32]) -> Arrays:
        """Round 1: the donors' cross-products of a constant, the shortlisted terms and the targets."""
        terms = np.concatenate([*target.pick(parameters, ["shortlist"]), target.responses])
        rows = np.flatnonzero(self.donors(target))
        products, roots = np.zeros((1 + len(terms),) * 2), np.sqrt(weights[rows])
        for part, design in self.predictors.tiles(self.view, terms, rows):
            design *= roots[part]
            products += design @ design.T
        return {"products": products, "donors": np.array([len(rows)])}

    def sample_predictions(self, target: Target, parameters: Arrays) -> Arrays:
        """Round 2: this chunk's part of a random pool of predicted values."""
        column = self.plan.columns[target.column]
        rows = np.flatnonzero((self.view[target.column] >= 0) | (self.cells.codes[target.column] >= 0))
        size = self.rng.binomial(len(rows), min(1, POOL / (column.counts.sum() + column.missing)))
        return {"pool": self.predict(target, parameters, np.sort(self.rng.choice(rows, size, replace=False)))}

    def count(self, target: Target, parameters: Arrays, weights: NDArray[np.float32]) -> Arrays:
        """Round 3: the census of each cell."""
        view = self.view[target.column]
        donors, recipients = self.donors(target), self.recipients(target) & (view >= 0)
        rows = np.flatnonzero(donors | recipients)
        unasked = np.flatnonzero(view == SKIPPED) if target.controllers else rows[:0]
        cells = np.r_[self.locate(target, parameters, rows), np.zeros_like(unasked)]
        slots = np.r_[np.where(donors[rows], view[rows].astype(np.int64), RECIPIENT), np.full(len(unasked), UNASKED)]
        rows = np.r_[rows, unasked]
        return take_census(target.strata(self.view, rows), cells, slots, weights[rows])._asdict()

    def options(self, target: Target, parameters: Arrays, rows: Indices) -> Options:
        """Some donors' answers for each of these recipients, for the edits to draw from."""
        pools = Pools(*target.pick(parameters, Pools._fields))
        if not len(pools.codes):
            return margin_options(self.plan.columns[target.column], self.rng, rows)
        strata, cells = (
            np.tile(each, DRAWS) for each in (target.strata(self.view, rows), self.locate(target, parameters, rows))
        )
        free = np.full(len(cells), MISSING, np.int16)
        return Options.of_draws(
            assign(pools, strata, cells, free, self.cells.admissible, None, self.rng).reshape(DRAWS, -1)
        )

    def impute(
        self, target: Target, parameters: Arrays, restricted: Cells, offset: DonorOffset | None, edits: EditSweep | None
    ) -> None:
        """Round 4: new answers for the recipients, written to `codes` and `view`."""
        rows, column = np.flatnonzero(self.recipients(target)), self.plan.columns[target.column]
        pools = Pools(*target.pick(parameters, Pools._fields))
        if not len(rows) or not len(pools.codes):
            return
        strata, cells = target.strata(self.view, rows), self.locate(target, parameters, rows)
        codes = assign(
            pools, strata, cells, restricted.codes[target.column, rows], restricted.admissible, offset, self.rng
        )
        if column.item.absorbing is not None:
            positions = np.array(self.plan.indices[column.item.name])
            waves = np.ix_(positions[positions <= target.column], rows)
            series = self.codes[waves]
            series[-1] = codes
            codes = never_revert(column.item.absorbing, self.cells.codes[waves], series)[-1]
        self.codes[target.column, rows] = codes
        if edits:
            options, own = partial(self.options, target, parameters), self.codes[target.column]
            edits.redraw(target.column, restricted, own, options, self.rng, self.recipients(target))
            codes = own[rows]
        # The strata tell who is asked without running the skip rules again after every gate.
        self.view[target.column, rows] = np.where(np.isin(strata, pools.unasked), SKIPPED, codes)
