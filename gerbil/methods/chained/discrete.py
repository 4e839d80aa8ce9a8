"""Logistic, ordinal and polytomous imputation.

1. Take a Newton step from the last sweep's mode, on the answered rows of all chunks.
2. Draw coefficients from the normal approximation there.
3. Draw each missing cell from its fitted chances, among the codes that it may take.
"""

from collections.abc import Iterator

import numpy as np

from ...constraints.edits.sweeping import Options
from ...data.admissible import admissible_codes
from ...data.cells import MISSING, RESTRICTED
from ..interface import Arrays
from ..margins import pick, pick_admissible
from ..predictors import Indices, Predictors
from .chunk import Chunk
from .equation import Equation, Sizes, last_fit
from .logits import Design, Doubles, Logit, Nested, Ordinal
from .posterior import Approximation, draw_logit, first_precision, newton_step
from .transitions import Departures

MOST_NEWTON_STEPS = 25


class Discrete(Equation):
    def __init__(self, predictors: Predictors, column: int, candidates: Indices, family: type[Logit]) -> None:
        super().__init__(predictors, column, candidates)
        self.family = family
        self.codes, self.classes = self._classify()
        self.counts = np.bincount(self.classes[self.fitted], self.described.counts[self.fitted]).astype(np.int64)
        self._logits: dict[int, Logit] = {}
        self._departures = Departures(predictors.plan, column, predictors.column[candidates])

    def _classify(self) -> tuple[Indices, Indices]:
        """The code of each class, and the class of each code. Unordered classes run from common to rare."""
        codes = np.flatnonzero(self.fitted)
        if self.family is not Ordinal:
            codes = codes[np.argsort(-self.described.counts[codes], kind="stable")]
        classes = np.full(len(self.fitted), -1)
        classes[codes] = np.arange(len(codes))
        return codes, classes

    def _logit(self, terms: Indices) -> Logit:
        if len(terms) not in self._logits:
            self._logits[len(terms)] = self.family(self.counts, 1 + len(terms))
        return self._logits[len(terms)]

    def _groups(self, terms: Indices) -> Indices:
        logit = self._logit(terms)
        return self.groups(terms, logit.term, self.classes, logit.favours)

    def summarise(self, chunk: Chunk, parameters: Arrays) -> Arrays:
        terms, rows, fit = self.terms(parameters), self.informants(chunk), last_fit(parameters)
        logit, classes = self._logit(terms), self.classes[chunk.codes[self.column, rows]]

        def expand(at: Doubles) -> tuple[Doubles, Doubles]:
            information, gradient = np.zeros((*at.shape, at.shape[1])), np.zeros(at.shape)
            for part, design in self.predictors.tiles(chunk.codes, terms, rows):
                curvature, slope = logit.derivatives(design, classes[part], at)
                information += curvature
                gradient += slope
            return information, gradient + (information @ at[..., None])[..., 0]

        at = fit.mode if fit else logit.start
        information, shift = expand(at)
        # In the first sweep there is no mode to start from, so each chunk climbs to its own.
        for _ in range(0 if fit else MOST_NEWTON_STEPS):
            mode = newton_step(information, shift, logit.start, first_precision(self._groups(terms)), at)
            if np.einsum("bi,bij,bj", mode - at, information, mode - at) < 1:
                break
            at = mode
            information, shift = expand(at)
        return {"information": information, "shift": shift}

    def draw(self, statistics: Arrays, parameters: Arrays, rng: np.random.Generator) -> Arrays:
        terms = self.terms(parameters)
        start, groups = self._logit(terms).start, self._groups(terms)
        fit = draw_logit(statistics["information"], statistics["shift"], start, groups, last_fit(parameters), rng)
        return {"fit": np.array(fit)}

    def _chances(self, chunk: Chunk, parameters: Arrays, rows: Indices) -> Iterator[tuple[Indices, Design]]:
        """The chances of each class for the missing cells.

        A rare class's chance is convex in the coefficients, so their normal noise would raise its total, where the
        true posterior lowers the constant to match. The rise is the same for the opposite draw, and so can be divided
        out, leaving the change that is proportional to the noise.
        """
        terms, fit = self.terms(parameters), Approximation(*parameters["fit"])
        logit = self._logit(terms)
        for part, design in self.predictors.tiles(chunk.codes, terms, rows):
            chances = logit.chances(design, fit.drawn)
            others = (logit.chances(design, each) for each in (2 * fit.mode - fit.drawn, fit.mode))
            drawn, opposite, usual = (each.sum(axis=1, dtype=np.float64) + 1e-9 for each in (chances, *others))
            chances *= (usual / np.sqrt(drawn * opposite))[:, None]
            yield (
                rows[part],
                self._departures.calibrate(chunk.codes, rows[part], self.codes, chances / chances.sum(axis=0)),
            )

    def impute(self, chunk: Chunk, parameters: Arrays) -> None:
        for rows, chances in self._chances(chunk, parameters, self.recipients(chunk)):
            by_code = np.zeros((len(self.classes), len(rows)), np.float32)
            by_code[self.codes] = chances
            marks = chunk.cells.codes[self.column, rows]
            chunk.codes[self.column, rows] = pick_admissible(by_code, marks, chunk.cells.admissible, chunk.rng)

    def options(self, chunk: Chunk, parameters: Arrays, rows: Indices) -> Options:
        chances = np.hstack([chances for _, chances in self._chances(chunk, parameters, rows)])
        return Options(np.broadcast_to(self.codes[:, None], chances.shape), chances)

    def sizes(self, terms: int) -> Sizes:
        blocks, width = self.family(self.counts, 1 + terms).start.shape
        return Sizes(blocks * width * (width + 1), blocks * width, 3 * terms + 8 * len(self.codes))


class AtMass(Discrete):
    """The first part of a semicontinuous column: at the mass or not. It leaves the other cells for the amounts."""

    def __init__(self, predictors: Predictors, column: int, candidates: Indices) -> None:
        super().__init__(predictors, column, candidates, Nested)

    def _classify(self) -> tuple[Indices, Indices]:
        mass = self.described.mass_code
        return np.array([mass, MISSING]), (np.arange(len(self.fitted)) != mass).astype(np.int64)

    def impute(self, chunk: Chunk, parameters: Arrays) -> None:
        for rows, chances in self._chances(chunk, parameters, self.recipients(chunk)):
            marks = chunk.cells.codes[self.column, rows]
            for mark in np.unique(marks[marks <= RESTRICTED]):
                admissible = admissible_codes(mark[None], chunk.cells.admissible, len(self.classes))[0]
                # The chance of an allowed amount, roughly: its share of the amounts given.
                shares = np.bincount(self.classes, admissible * (self.described.counts + 1e-9)) / self.counts
                chances[:, marks == mark] *= shares[:, None]
            chunk.codes[self.column, rows] = self.codes[pick(chances, chunk.rng)]
