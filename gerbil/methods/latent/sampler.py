"""GERBIL (Robbins 2024): data augmentation on a latent normal model, built as a sequence of regressions."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...constraints.restricting import Imputations, restrict_sweep
from ...data.cells import Cells, Codes
from ...data.plan import Plan
from ..interface import Arrays, Key, Method
from .i_step import packing
from .i_step.sweep import Given, sweep
from .model.decoding import Decoder
from .model.onsets import absorbing_series, with_onsets
from .model.system import make_system
from .monitor import Follower
from .numerics.registers import Floats
from .p_step import thresholds
from .p_step.cross_products import SLAB, CrossProducts, informative
from .p_step.priors import make_priors
from .p_step.regressions import draw_equations

APPLY_SWEEPS = 40


class LatentNormal(Method):
    """A chunk's state is its latents, as float32 [equation, respondent]."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self.system = system = make_system(plan)
        self.series = absorbing_series(plan)
        cuts = [cut for unit in system.units for cut in unit.cuts()]
        self.cuts_at = np.zeros(system.size, np.intp)
        self.cuts_at[[equation.row for equation in system.equations]] = np.cumsum([0, *map(len, cuts)])[:-1]

        ruled = {place for name in plan.logic.columns for place in plan.indices.get(name, ())}
        turns = thresholds.schedule(system, self.cuts_at, ruled)
        self.room = max(len(hats) for hats in turns)
        self.cuts = thresholds.Cuts(np.concatenate([np.zeros(0, np.float32), *cuts]), np.vstack(turns))
        self.products = CrossProducts(system, [hats[:, 0] for hats in turns])
        self.turns = [thresholds.locate(hats, self.products) for hats in turns]
        self.priors = make_priors(system, self.products)
        self.layout, self.sources = packing.pack(system, self.cuts_at)
        # Where each equation, and each coefficient, stands in the square matrix of all equations.
        self.rows = self.priors.equations[:, 0]
        lengths = np.diff(self.priors.starts)[: len(self.rows)]
        self.places = np.repeat(self.rows * system.size, lengths) + self.priors.rows

        self.decoder, self.follower = Decoder(plan, system, self.cuts_at), Follower(plan, system, self.cuts_at)
        self.changes, self.traces = system.changes, self.follower.traces

    def start(self, cells: Cells, key: Key) -> tuple[Arrays, Arrays]:
        """Every latent from its own observed margin."""
        independent = self._unmoved(self._weights(np.zeros(len(self.places)), np.ones(len(self.rows))), self.cuts.start)
        cells = self._extended(cells)
        latents, matrix = self._sweep(self._zeros(cells), cells, independent, key.generator())
        statistics = self._statistics(matrix, cells, self.cuts.start, key)
        return {"latents": latents}, statistics | {"scouted": self.follower.scout(cells.codes)}

    def draw(self, statistics: Arrays, previous: Arrays | None, key: Key) -> Arrays:
        priors, rng, products = (
            self.priors,
            key.generator(),
            self.products.squares(statistics["products"], key.step - 1),
        )
        now = {name: array.copy() for name, array in (previous or self._first(statistics)).items() if name != "weights"}
        now["former thresholds"] = now["thresholds"]
        if previous and self.room:
            cuts = self.cuts_of(previous)
            thresholds.shift_thresholds(
                products, self.products.starts, self.products.widths, self.room, self._turn(key.step - 1),
                statistics["under_hats"].copy(), priors, now["coefficients"], now["variances"], cuts, rng,
            )  # fmt: skip
            now["thresholds"] = cuts[self.cuts.sampled]
        draw_equations(products, priors, now["coefficients"], now["local"], now["spreads"], now["variances"], rng)
        return now | {"weights": self._weights(now["coefficients"], now["variances"])}

    def update(self, cells: Cells, state: Arrays, parameters: Arrays, key: Key) -> tuple[Arrays, Arrays]:
        rng, cuts, former = key.generator(), self.cuts_of(parameters), self.cuts.given(parameters["former thresholds"])
        given = Given(_plain(parameters["weights"]), cuts, former, self._turn(key.step - 1).hats)
        cells = self._extended(self._restricted(cells, state["latents"], former, key.step, rng))
        latents, matrix = self._sweep(state["latents"], cells, given, rng)
        followed = self.follower.tally(matrix, cells.codes, cuts, parameters["partners"])
        return {"latents": latents}, self._statistics(matrix, cells, cuts, key) | {"followed": followed}

    def trace(self, statistics: Arrays) -> NDArray[np.float64]:
        return self.follower.values(statistics["followed"])

    def complete(self, cells: Cells, state: Arrays, parameters: Arrays) -> Codes:
        return self.decoder.codes(cells.codes, state["latents"], self.cuts_of(parameters))

    def apply(self, cells: Cells, parameters: Arrays, key: Key) -> Codes:
        rng, cuts, latents = key.generator(), self.cuts_of(parameters), self._zeros(cells)
        # Not the saved weights: how those are packed is no part of the stored format.
        given = self._unmoved(self._weights(parameters["coefficients"], parameters["variances"]), cuts)
        for step in range(APPLY_SWEEPS):
            now = self._restricted(cells, latents, cuts, step, rng) if step else cells
            latents = self._sweep(latents, self._extended(now), given, rng)[0]
        return self.decoder.codes(cells.codes, latents, cuts)

    def footprint(self, respondents: int) -> tuple[int, int]:
        state, matrix = (4 * rows * respondents for rows in (len(self.rows), self.system.size + self.room))
        square = 44 * self.system.size**2 + 24 * int(self.products.starts[-1]) + 64 * len(self.places)
        return state, state + 2 * matrix + square + 4 * SLAB * self.system.size

    def cuts_of(self, parameters: Arrays) -> Floats:
        return self.cuts.given(parameters["thresholds"])

    def _first(self, statistics: Arrays) -> Arrays:
        return {
            "coefficients": np.zeros(len(self.priors.classes)),
            "local": np.ones(len(self.priors.classes)),
            "spreads": self.priors.scales,
            "variances": np.ones(len(self.rows)),
            "thresholds": self.cuts.start[self.cuts.sampled],
            "partners": self.follower.partners(statistics["scouted"]),
        }

    def _turn(self, step: int) -> thresholds.Turn:
        return self.turns[step % len(self.turns)]

    def _weights(self, coefficients: NDArray[np.float64], variances: NDArray[np.float64]) -> Floats:
        size = self.system.size
        stacked, by_row = np.zeros((size, size)), np.ones(size)
        stacked.ravel()[self.places] = -coefficients[: len(self.places)]
        stacked[self.rows, self.rows], by_row[self.rows] = 1, variances
        return packing.weights(stacked, by_row).take(self.sources).astype(np.float32)

    def _zeros(self, cells: Cells) -> Floats:
        return np.zeros((len(self.rows), cells.codes.shape[1]), np.float32)

    def _unmoved(self, weights: Floats, cuts: Floats) -> Given:
        return Given(weights, cuts, cuts, self.turns[0].hats[:0])

    def _restricted(self, cells: Cells, latents: Floats, cuts: Floats, turn: int, rng: np.random.Generator) -> Cells:
        """The limits of this sweep."""
        decoder, codes = self.decoder, cells.codes
        present = Imputations(
            lambda who: decoder.codes(codes[:, who], latents[:, who], cuts, rules_only=True),
            lambda index, who: decoder.column(index, who, latents, cuts),
        )
        return restrict_sweep(self.plan, cells, present, turn, rng, turn == 1)

    def _extended(self, cells: Cells) -> Cells:
        cells = with_onsets(self.plan, self.series, cells)
        return replace(cells, codes=_plain(cells.codes), admissible=_plain(cells.admissible))

    def _sweep(self, latents: Floats, cells: Cells, given: Given, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The new latents, and the whole matrix, with room for hats."""
        system, codes = self.system, cells.codes
        held, streams = informative(system, system.stages, codes), rng.integers(1 << 62, size=(3, system.size))
        matrix = np.empty((system.size + self.room, codes.shape[1]), np.float32)
        drawn = sweep(
            _plain(latents), codes, cells.admissible, held, self.layout, given, streams, matrix[: system.size]
        )
        return drawn, matrix

    def _statistics(self, matrix: Floats, cells: Cells, cuts: Floats, key: Key) -> Arrays:
        fitted, under_hats = informative(self.system, self.system.groups, cells.codes), np.zeros((self.room, 2))
        if self.room:
            hats = self._turn(key.step).hats
            thresholds.raise_hats(matrix, self.system.size, cells.codes, fitted, hats, cuts, under_hats)
        return {"products": self.products.of(matrix, fitted, key.step), "under_hats": under_hats}


def _plain(array: NDArray[Any]) -> NDArray[Any]:
    """Contiguous and writable, however it reached us, so that each kernel is compiled once."""
    return array if array.flags.c_contiguous and array.flags.writeable else np.array(array, order="C")
