"""GERBIL (Robbins 2024): data augmentation on a latent normal model, built as a sequence of regressions."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...cells import Cells, Codes
from ...errors import InputError
from ...plan import Plan
from ...table.coarsening import weigh_blanks
from ...table.limits import untangle
from ..seam import Arrays, Key, Method
from . import blocks, thresholds
from .decoding import Decoder
from .following import Follower
from .onsets import absorbing_series, with_onsets
from .priors import make_priors
from .products import Products, informative
from .registers import Floats
from .regressions import draw_equations
from .sweep import sweep
from .system import make_system

APPLY_SWEEPS = 40


class LatentNormal(Method):
    """A chunk's state is one float32 matrix, [row, respondent]; system.py says what the rows are."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        for item in plan.items:
            if item.method:
                raise InputError(
                    f"Column {item.name!r} sets `method`, which only chained equations honour. "
                    "Remove it, or set `model.method: chained`."
                )
        if not plan.settings.bootstrap:
            raise InputError("`bootstrap: false` belongs to `method: hotdeck`. Remove it.")
        self.system = system = make_system(plan)
        self.series = absorbing_series(plan)
        cuts = [cut for unit in system.units for cut in unit.cuts()]
        self.cuts_at = np.zeros(system.size, np.intp)
        self.cuts_at[[equation.row for equation in system.equations]] = np.cumsum([0, *map(len, cuts)])[:-1]

        turns = thresholds.schedule(system, self.cuts_at)
        self.room = max(len(hats) for hats in turns)
        self.cuts = thresholds.Cuts(np.concatenate([np.zeros(0, np.float32), *cuts]), np.vstack(turns))
        self.products = Products(system, [hats[:, 0] for hats in turns])
        self.turns = [thresholds.locate(hats, self.products) for hats in turns]
        self.priors = make_priors(system, self.products)
        self.layout, self.sources = blocks.pack(system, self.cuts_at)
        # Where each equation, and each coefficient, stands in the square matrix of all equations.
        self.rows = self.priors.equations[:, 0]
        lengths = np.diff(self.priors.starts)[: len(self.rows)]
        self.places = np.repeat(self.rows * system.size, lengths) + self.priors.rows

        self.decoder, self.follower = Decoder(plan, system, self.cuts_at), Follower(plan, system, self.cuts_at)
        self.changes, self.traces = system.changes, self.follower.traces

    def start(self, cells: Cells, key: Key) -> tuple[Arrays, Arrays]:
        """Every latent from its own observed margin."""
        independent = self._weights(np.zeros(len(self.places)), np.ones(len(self.rows)))
        matrix, cells = self._blank(cells), self._extended(cells)
        self._sweep(matrix, cells, independent, self.cuts.start, key.generator())
        statistics = self._statistics(matrix, cells, self.cuts.start, key)
        return {"matrix": matrix}, statistics | {"scouted": self.follower.scout(cells.codes)}

    def draw(self, statistics: Arrays, previous: Arrays | None, key: Key) -> Arrays:
        priors, rng, products = (
            self.priors,
            key.generator(),
            self.products.squares(statistics["products"], key.step - 1),
        )
        now = {name: array.copy() for name, array in (previous or self._first(statistics)).items() if name != "weights"}
        if previous and self.room:
            cuts = self.cuts_of(previous)
            now["shifts"] = thresholds.shift_thresholds(
                products, self.products.starts, self.products.widths, self.room, self._turn(key.step - 1),
                statistics["under_hats"].copy(), priors, now["coefficients"], now["variances"], cuts, rng,
            )  # fmt: skip
            now["thresholds"] = cuts[self.cuts.sampled]
        draw_equations(products, priors, now["coefficients"], now["local"], now["spreads"], now["variances"], rng)
        return now | {"weights": self._weights(now["coefficients"], now["variances"])}

    def update(self, cells: Cells, state: Arrays, parameters: Arrays, key: Key) -> tuple[Arrays, Arrays]:
        matrix, cuts = state["matrix"].copy(), self.cuts_of(parameters)
        # The latents follow their thresholds.
        for hat, shift in enumerate(parameters["shifts"]):
            matrix[self._turn(key.step - 1).hats[hat, 0]] += np.float32(shift) * matrix[self.system.size + hat]
        rng = key.generator()
        cells = self._extended(self._limited(cells, matrix, cuts, key.step, rng))
        self._sweep(matrix, cells, parameters["weights"], cuts, rng)
        followed = self.follower.tally(matrix, cells.codes, cuts, parameters["partners"])
        return {"matrix": matrix}, self._statistics(matrix, cells, cuts, key) | {"followed": followed}

    def trace(self, statistics: Arrays) -> NDArray[np.float64]:
        return self.follower.values(statistics["followed"])

    def complete(self, cells: Cells, state: Arrays, parameters: Arrays) -> Codes:
        return self.decoder.codes(cells.codes, state["matrix"], self.cuts_of(parameters))

    def apply(self, cells: Cells, parameters: Arrays, key: Key) -> Codes:
        rng, cuts, matrix = key.generator(), self.cuts_of(parameters), self._blank(cells)
        # Not the saved weights: how those are packed is no part of the stored format.
        weights = self._weights(parameters["coefficients"], parameters["variances"])
        for step in range(APPLY_SWEEPS):
            now = self._limited(cells, matrix, cuts, step, rng) if step else cells
            self._sweep(matrix, self._extended(now), weights, cuts, rng)
        return self.decoder.codes(cells.codes, matrix, cuts)

    def footprint(self, respondents: int) -> tuple[int, int]:
        state = 4 * (self.system.size + self.room) * respondents
        square = 44 * self.system.size**2 + 24 * int(self.products.starts[-1]) + 64 * len(self.places)
        return state, 3 * state + square

    def cuts_of(self, parameters: Arrays) -> Floats:
        return self.cuts.given(parameters["thresholds"])

    def _first(self, statistics: Arrays) -> Arrays:
        return {
            "coefficients": np.zeros(len(self.priors.classes)),
            "local": np.ones(len(self.priors.classes)),
            "spreads": self.priors.scales,
            "variances": np.ones(len(self.rows)),
            "thresholds": self.cuts.start[self.cuts.sampled],
            "shifts": np.zeros(0),
            "partners": self.follower.partners(statistics["scouted"]),
        }

    def _turn(self, step: int) -> thresholds.Turn:
        return self.turns[step % len(self.turns)]

    def _weights(self, coefficients: NDArray[np.float64], variances: NDArray[np.float64]) -> Floats:
        size = self.system.size
        stacked, by_row = np.zeros((size, size)), np.ones(size)
        stacked.ravel()[self.places] = -coefficients[: len(self.places)]
        stacked[self.rows, self.rows], by_row[self.rows] = 1, variances
        return blocks.weights(stacked, by_row).take(self.sources).astype(np.float32)

    def _blank(self, cells: Cells) -> Floats:
        matrix = np.zeros((self.system.size + self.room, cells.codes.shape[1]), np.float32)
        matrix[0] = 1
        for column, row, terms in self.system.covariates:
            code = cells.codes[column]
            matrix[row : row + len(terms)] = terms.take(code, axis=1, mode="clip") * (code >= 0)
        return matrix

    def _limited(self, cells: Cells, matrix: Floats, cuts: Floats, turn: int, rng: np.random.Generator) -> Cells:
        """The limits of this sweep."""
        decoder, encoded = self.decoder, cells.codes
        cells = untangle(self.plan, cells, turn, lambda who: decoder.codes(encoded[:, who], matrix[:, who], cuts, True))
        return weigh_blanks(self.plan, cells, lambda at, who: decoder.column(at, who, matrix, cuts), rng, turn == 1)

    def _extended(self, cells: Cells) -> Cells:
        cells = with_onsets(self.plan, self.series, cells)
        return replace(cells, codes=_plain(cells.codes), allowed=_plain(cells.allowed))

    def _sweep(self, matrix: Floats, cells: Cells, weights: Floats, cuts: Floats, rng: np.random.Generator) -> None:
        system = self.system
        held = informative(system, system.stages, cells.codes)
        streams = rng.integers(1 << 62, size=(3, system.size))
        sweep(matrix[: system.size], cells.codes, cells.allowed, held, self.layout, _plain(weights), cuts, streams)

    def _statistics(self, matrix: Floats, cells: Cells, cuts: Floats, key: Key) -> Arrays:
        fitted, under_hats = informative(self.system, self.system.groups, cells.codes), np.zeros((self.room, 2))
        if self.room:
            hats = self._turn(key.step).hats
            thresholds.raise_hats(matrix, self.system.size, cells.codes, fitted, hats, cuts, under_hats)
        return {"products": self.products.of(matrix, fitted, key.step), "under_hats": under_hats}


def _plain(array: NDArray[Any]) -> NDArray[Any]:
    """Contiguous and writable, however it reached us, so that each kernel is compiled once."""
    return array if array.flags.c_contiguous and array.flags.writeable else np.array(array, order="C")
