"""One link of the chain: the model of one column given the others."""

from typing import NamedTuple

import numpy as np

from ...constraints.edits.sweeping import Options
from ...data.cells import is_wanted
from ..interface import Arrays
from ..margins import margin_options, pick_admissible
from ..predictors import Indices, Predictors
from ..routes import Route
from .chunk import Chunk
from .posterior import Approximation


class Sizes(NamedTuple):
    """How many numbers an equation holds."""

    statistics: int
    coefficients: int
    working: int  # for each respondent of a tile


class Equation:
    """With no regression: draws from the column's own answers. That is all there is to do when they are all alike.

    An equation's `parameters` and `statistics` are its own share of the method's.
    """

    needs_donors = False

    def __init__(self, predictors: Predictors, column: int, candidates: Indices) -> None:
        self.predictors, self.column, self.candidates = predictors, column, candidates
        self.described = predictors.plan.columns[column]
        self.route = Route(predictors.plan)  # whom it imputes
        self.fitted = self.described.margin > 0  # by code: the answers that it learns from

    def summarise(self, chunk: Chunk, parameters: Arrays) -> Arrays:
        """Statistics of the chunk's answers, which add over chunks."""
        return {}

    def draw(self, statistics: Arrays, parameters: Arrays, rng: np.random.Generator) -> Arrays:
        """The parameters that change."""
        return {}

    def offer_donors(self, chunk: Chunk, parameters: Arrays, pool: int) -> Arrays:
        """The chunk's share of a pool of about the given size."""
        return {}

    def impute(self, chunk: Chunk, parameters: Arrays) -> None:
        """Redraw the column's missing cells in `chunk.codes`."""
        marks = chunk.cells.codes[self.column]
        rows = self.recipients(chunk)
        chances = np.broadcast_to(self.described.counts[:, None].astype(np.float64), (len(self.fitted), len(rows)))
        chunk.codes[self.column, rows] = pick_admissible(chances, marks[rows], chunk.cells.admissible, chunk.rng)

    def options(self, chunk: Chunk, parameters: Arrays, rows: Indices) -> Options:
        """The conditional of these cells, for the edits to draw from."""
        return margin_options(self.described, chunk.rng, rows)

    def sizes(self, terms: int) -> Sizes:
        """With so many terms."""
        return Sizes(0, 0, 2 * len(self.fitted))

    def terms(self, parameters: Arrays) -> Indices:
        return parameters.get("terms", self.candidates)

    def recipients(self, chunk: Chunk) -> Indices:
        served = self.route.serves(chunk.encoded.codes, chunk.codes)
        return np.flatnonzero(is_wanted(chunk.cells.codes[self.column]) & served)

    def informants(self, chunk: Chunk) -> Indices:
        """The respondents that it is fitted on."""
        answers = chunk.known(self.column)
        used = answers >= 0
        if not self.fitted.all():
            used &= self.fitted[answers.clip(0)]
        return np.flatnonzero(used)

    def groups(self, terms: Indices, term: Indices, order: Indices, favours: Indices) -> Indices:
        """The prior group of each coefficient, given its row of the design and the class that it favours.

        Other items share group 0. An item's own waves predict it far better, so they are grouped by whether they are
        adjacent, and by whether they show the favoured class or a later one. `order` is the class of each code.
        """
        columns, level = self.predictors.column[terms], self.predictors.level[terms]
        series = self.predictors.same_item(self.column)
        distance = np.abs(series.cumsum()[columns] - series[: self.column + 1].sum())
        own = np.r_[False, series[columns] & ~self.predictors.unasked[terms]][term]
        shown = np.r_[-1, np.r_[order, -1][np.where(series[columns], level, -1)]][term]
        role = np.select([shown < 0, shown == favours, shown > favours], [1, 3, 5], 0)
        return np.where(term <= 0, -1, np.where(own & (role > 0), role + np.r_[False, distance > 1][term], 0))


def last_fit(parameters: Arrays) -> Approximation | None:
    return Approximation(*parameters["fit"]) if "fit" in parameters else None
