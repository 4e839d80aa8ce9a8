"""Imputation from a linear regression.

1. Draw the residual variance, then the coefficients, from their posterior on the answered rows of all chunks.
2. Score each missing cell with the drawn coefficients.
3. `normal` adds a normal deviate and `residual` a donor's residual; the cell takes the nearest observed value.
   `pmm` takes the answer of a donor with a nearby score. Where donors are too sparse for that, as in the tails,
   their answers would pull towards the middle, so the answer of one of many donors is moved by the gap between scores.
"""

import numpy as np
from numpy.typing import NDArray

from ...constraints.edits.sweeping import DRAWS, Options
from ...data.admissible import admissible_codes
from ...data.cells import MISSING, RESTRICTED
from ..interface import Arrays
from ..predictors import Indices, Predictors, standardised
from .chunk import Chunk
from .donors import Donors, match, match_widely
from .equation import Equation, Sizes, last_fit
from .logits import Doubles
from .posterior import Approximation, draw_linear

CALIPER = 0.2  # the largest gap between scores that counts as a match, in residual standard deviations
ATTEMPTS = 50  # draws for a restricted cell, before it takes the nearest value allowed


class Numeric(Equation):
    def __init__(self, predictors: Predictors, column: int, candidates: Indices, method: str, amounts: bool) -> None:
        """With `amounts`, it is the second part of a semicontinuous column, and leaves the mass out."""
        super().__init__(predictors, column, candidates)
        self.method, self.amounts, self.needs_donors = method, amounts, method != "normal"
        self.possible = np.ones(len(self.fitted), bool)
        if amounts:
            self.possible[self.described.mass_code] = False
        self.fitted &= self.possible
        self.values = standardised(self.described.scale, self.described.counts * self.fitted)

    def _groups(self, terms: Indices) -> Indices:
        term = np.arange(1 + len(terms))[None]
        return self.groups(terms, term, term[0, :0], term)

    def summarise(self, chunk: Chunk, parameters: Arrays) -> Arrays:
        terms, rows = self.terms(parameters), self.informants(chunk)
        products = np.zeros((len(terms) + 2,) * 2)
        for part, design in self.predictors.tiles(chunk.codes, terms, rows):
            # Double precision: a near-perfect fit is a small difference of these sums.
            table = np.vstack([design, self.values[chunk.codes[self.column, rows[part]]]])
            products += table @ table.T
        return {"products": products}

    def draw(self, statistics: Arrays, parameters: Arrays, rng: np.random.Generator) -> Arrays:
        groups = self._groups(self.terms(parameters))
        return {"fit": np.array(draw_linear(statistics["products"], groups, last_fit(parameters), rng))}

    def offer_donors(self, chunk: Chunk, parameters: Arrays, pool: int) -> Arrays:
        if not self.needs_donors:
            return {}
        rows, fit = self.informants(chunk), Approximation(*parameters["fit"])
        share = pool / self.described.counts[self.fitted].sum()
        if share < 1:
            rows = rows[chunk.rng.random(len(rows)) < share]
        weights = fit.drawn if self.method == "pmm" else fit.mode
        scores = self.predictors.score(chunk.codes, self.terms(parameters), rows, weights[0])
        return {"scores": scores, "donors": chunk.codes[self.column, rows]}

    def recipients(self, chunk: Chunk) -> Indices:
        return np.flatnonzero(chunk.codes[self.column] == MISSING) if self.amounts else super().recipients(chunk)

    def impute(self, chunk: Chunk, parameters: Arrays) -> None:
        rows, fit = self.recipients(chunk), Approximation(*parameters["fit"])
        scores = self.predictors.score(chunk.codes, self.terms(parameters), rows, fit.drawn[0])
        marks = chunk.cells.codes[self.column, rows]
        for mark in (MISSING, *np.unique(marks[marks <= RESTRICTED])):
            admissible = self.possible
            if mark != MISSING:
                admissible = admissible & admissible_codes(np.array([mark]), chunk.cells.admissible, len(admissible))[0]
            alike = np.flatnonzero(marks == mark)
            draw = self._match if self.method == "pmm" else self._add_noise
            chunk.codes[self.column, rows[alike]] = draw(scores[alike], admissible, parameters, chunk.rng)

    def options(self, chunk: Chunk, parameters: Arrays, rows: Indices) -> Options:
        drawn = Approximation(*parameters["fit"]).drawn[0]
        scores = np.tile(self.predictors.score(chunk.codes, self.terms(parameters), rows, drawn), DRAWS)
        if self.method == "pmm" and not self.described.item.discrete and len(parameters["donors"]):
            # The few nearest donors would give too narrow a conditional.
            matched = match_widely(Donors(parameters["scores"], parameters["donors"]), scores, chunk.rng)
            codes = self._nearest(self.values[matched.codes] + scores - matched.scores, self.possible)
            return Options.of_draws(codes.reshape(DRAWS, -1))
        draw = self._match if self.method == "pmm" else self._add_noise
        return Options.of_draws(draw(scores, self.possible, parameters, chunk.rng).reshape(DRAWS, -1))

    def _match(
        self, scores: NDArray[np.float32], admissible: NDArray[np.bool_], parameters: Arrays, rng: np.random.Generator
    ) -> NDArray[np.integer]:
        donors = Donors(parameters["scores"], parameters["donors"])
        if admissible is not self.possible:
            donors = donors.where(admissible[donors.codes])
        if not len(donors.codes):
            return self._nearest(scores, admissible)
        matched = match(donors, scores, rng)
        if admissible is self.possible and not self.described.item.discrete:
            far = np.abs(scores - matched.scores) > CALIPER * Approximation(*parameters["fit"]).spread[0, 0]
            matched.scores[far], matched.codes[far] = match_widely(donors, scores[far], rng)
            gaps = scores - matched.scores
            matched.codes[far] = self._nearest(self.values[matched.codes[far]] + gaps[far], admissible)
        return matched.codes

    def _add_noise(
        self, scores: NDArray[np.float32], admissible: NDArray[np.bool_], parameters: Arrays, rng: np.random.Generator
    ) -> NDArray[np.integer]:
        residuals = None
        if self.method == "residual":
            residuals = self.values[parameters["donors"]] - parameters["scores"]
            residuals = (residuals - residuals.mean()) / (residuals.std() or 1)
        spread = Approximation(*parameters["fit"]).spread[0, 0]
        values, pending = np.empty(len(scores)), np.arange(len(scores))
        for _ in range(ATTEMPTS):
            noise = rng.standard_normal(len(pending)) if residuals is None else rng.choice(residuals, len(pending))
            values[pending] = scores[pending] + spread * noise
            if admissible is self.possible:
                break
            pending = pending[~admissible[self._nearest(values[pending], self.possible)]]
            if not len(pending):
                break
        return self._nearest(values, admissible)

    def _nearest(self, values: Doubles | NDArray[np.float32], admissible: NDArray[np.bool_]) -> Indices:
        codes = np.flatnonzero(admissible)
        known = self.values[codes]
        return codes[np.searchsorted((known[1:] + known[:-1]) / 2, values)]

    def sizes(self, terms: int) -> Sizes:
        return Sizes((terms + 2) ** 2, terms + 1, 3 * terms)
