"""GERBIL (Robbins 2024): data augmentation on a latent normal model, built as a sequence of regressions."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...constraints.restricting import Imputations, restrict_sweep
from ...data.cells import Cells, Codes
from ...data.plan import Plan
from ..interface import Arrays, Key, Method
from .i_step.inputs import Chunk, Given, Streams
from .i_step.packing import pack, precision_matrices
from .i_step.sweep import sweep
from .labelling import Labels, label_parameters
from .model.decoding import Decoder
from .model.informative import Informative
from .model.onsets import absorbing_series, with_onsets
from .model.system import make_system
from .model.thresholds import Cuts, threshold_blocks
from .monitor import TraceMonitor
from .numerics.registers import Doubles, Floats
from .p_step.cross_products import SLAB, CrossProducts
from .p_step.priors import make_priors
from .p_step.regressions import Estimates, draw_equations
from .p_step.thresholds import ThresholdBlock, draw_thresholds, locate, write_bases
from .parameters import Parameters, Statistics

APPLY_SWEEPS = 40


class LatentNormal(Method):
    """A chunk's state is its latents, as float32 [equation, respondent]."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self.system = system = make_system(plan)
        self.series = absorbing_series(plan)
        ruled = {index for name in plan.logic.columns for index in plan.indices.get(name, ())}
        moved = threshold_blocks(system, ruled)
        self.thresholds = np.concatenate(moved)
        self.cuts = Cuts(system, self.thresholds)
        self.products = CrossProducts(system, [each["row"] for each in moved])
        self.threshold_blocks = [locate(each, self.products) for each in moved]
        self.priors = make_priors(system, self.products)
        self.packing, self._sources = pack(system)
        self.informing_blocks = Informative(system, system.equation_blocks)
        self.informing_subsamples = Informative(system, system.subsamples)
        self.decoder, self.monitor = Decoder(plan, system), TraceMonitor(plan, system)
        self.changes, self.traces = system.changes, self.monitor.traces

    @cached_property
    def labels(self) -> Labels:
        return label_parameters(self.plan, self.system, self.priors, self.thresholds)

    def start(self, cells: Cells, key: Key) -> tuple[Arrays, Arrays]:
        """Every latent from its own observed margin."""
        independent = self._precision(np.zeros(len(self.priors.rows)), np.ones(len(self.priors.equations)))
        cells, cuts = self._with_onsets(cells), self.cuts.start
        latents, matrix = self._sweep(self._zeros(cells), cells, self._unmoved(independent, cuts), key.generator())
        statistics = self._statistics(matrix, cells, cuts, key, self.monitor.pilot_correlations(cells.codes))
        return {"latents": latents}, statistics.to_arrays()

    def draw(self, statistics: Arrays, previous: Arrays | None, key: Key) -> Arrays:
        sums = Statistics.from_arrays(statistics)
        before = Parameters.from_arrays(previous) if previous else None
        return self.p_step(sums, before, key).to_arrays()

    def update(self, cells: Cells, state: Arrays, parameters: Arrays, key: Key) -> tuple[Arrays, Arrays]:
        latents, statistics = self.i_step(cells, state["latents"], Parameters.from_arrays(parameters), key)
        return {"latents": latents}, statistics.to_arrays()

    def p_step(self, statistics: Statistics, previous: Parameters | None, key: Key) -> Parameters:
        """The thresholds, and then the regressions."""
        before, rng = previous or self._first(statistics), key.generator()
        products = self.products.squares(statistics.cross_products, key.step - 1)
        now = Estimates(*(getattr(before, name).copy() for name in Estimates._fields))
        thresholds = before.thresholds
        if previous and len(thresholds):
            cuts, block = self.cuts.given(thresholds), self._threshold_block(key.step - 1)
            draw_thresholds(products, block, _plain(statistics.beside_thresholds), self.priors, now, cuts, rng)
            thresholds = cuts[self.cuts.sampled]
        draw_equations(products, self.priors, now, rng)
        precision = self._precision(now.coefficients, now.variances)
        return Parameters(*now, thresholds, before.thresholds, before.references, precision)

    def i_step(self, cells: Cells, latents: Floats, parameters: Parameters, key: Key) -> tuple[Floats, Statistics]:
        """The restrictions of this sweep, the sweep, and then the sums for the next P step."""
        rng, moved = key.generator(), self._threshold_block(key.step - 1).thresholds
        cuts, former = self.cuts.given(parameters.thresholds), self.cuts.given(parameters.former_thresholds)
        cells = self._with_onsets(self._restricted(cells, latents, former, key.step, rng))
        latents, matrix = self._sweep(latents, cells, Given(_plain(parameters.precision), cuts, former, moved), rng)
        traced = self.monitor.tally(matrix, cells.codes, cuts, parameters.references)
        return latents, self._statistics(matrix, cells, cuts, key, traced)

    def trace(self, statistics: Arrays) -> Doubles:
        return self.monitor.values(Statistics.from_arrays(statistics).monitored)

    def complete(self, cells: Cells, state: Arrays, parameters: Arrays) -> Codes:
        cuts = self.cuts.given(Parameters.from_arrays(parameters).thresholds)
        return self.decoder.codes(cells.codes, state["latents"], cuts)

    def apply(self, cells: Cells, parameters: Arrays, key: Key) -> Codes:
        rng, fitted, latents = key.generator(), Parameters.from_arrays(parameters), self._zeros(cells)
        # Not the saved precision: how that is packed is no part of the stored format.
        given = self._unmoved(
            self._precision(fitted.coefficients, fitted.variances), self.cuts.given(fitted.thresholds)
        )
        for step in range(APPLY_SWEEPS):
            now = self._restricted(cells, latents, given.cuts, step, rng) if step else cells
            latents = self._sweep(latents, self._with_onsets(now), given, rng)[0]
        return self.decoder.codes(cells.codes, latents, given.cuts)

    def footprint(self, respondents: int) -> tuple[int, int]:
        size = self.system.size
        state, matrix = (4 * rows * respondents for rows in (len(self.priors.equations), size + self.products.bases))
        square = 44 * size**2 + 24 * int(self.products.starts[-1]) + 64 * len(self.priors.rows)
        return state, state + 2 * matrix + square + 4 * SLAB * size

    def stacked(self, coefficients: Doubles, variances: Doubles) -> tuple[Doubles, Doubles]:
        """The equations as A x = noise: the square matrix A, and the variance of each of its rows."""
        size, priors, rows = self.system.size, self.priors, self.priors.equations["row"]
        stacked, by_row = np.zeros((size, size)), np.ones(size)
        stacked[rows.repeat(np.diff(priors.starts)[: len(rows)]), priors.rows] = -coefficients[: len(priors.rows)]
        stacked[rows, rows], by_row[rows] = 1, variances
        return stacked, by_row

    def _precision(self, coefficients: Doubles, variances: Doubles) -> Floats:
        return precision_matrices(*self.stacked(coefficients, variances)).take(self._sources).astype(np.float32)

    def _first(self, statistics: Statistics) -> Parameters:
        count, thresholds = len(self.priors.groups), self.cuts.start[self.cuts.sampled]
        now = Estimates(np.zeros(count), np.ones(count), self.priors.cauchy_scales, np.ones(len(self.priors.equations)))
        references = self.monitor.references(statistics.monitored)
        return Parameters(*now, thresholds, thresholds, references, np.zeros(0, np.float32))

    def _threshold_block(self, step: int) -> ThresholdBlock:
        return self.threshold_blocks[step % len(self.threshold_blocks)]

    def _zeros(self, cells: Cells) -> Floats:
        return np.zeros((len(self.priors.equations), cells.codes.shape[1]), np.float32)

    def _unmoved(self, precision: Floats, cuts: Floats) -> Given:
        return Given(precision, cuts, cuts, self.thresholds[:0])

    def _restricted(self, cells: Cells, latents: Floats, cuts: Floats, step: int, rng: np.random.Generator) -> Cells:
        decoder, codes = self.decoder, cells.codes
        present = Imputations(
            lambda who: decoder.codes(codes[:, who], latents[:, who], cuts, rules_only=True),
            lambda index, who: decoder.column(index, who, latents, cuts),
        )
        return restrict_sweep(self.plan, cells, present, step, rng, step == 1)

    def _with_onsets(self, cells: Cells) -> Cells:
        cells = with_onsets(self.plan, self.series, cells)
        return replace(cells, codes=_plain(cells.codes), admissible=_plain(cells.admissible))

    def _sweep(self, latents: Floats, cells: Cells, given: Given, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The new latents, and the whole matrix, with room for the bases of the thresholds' shifts."""
        size, keys = self.system.size, rng.integers(1 << 62, size=(3, self.system.size))
        chunk = Chunk(_plain(latents), cells.codes, cells.admissible, self.informing_blocks.respondents(cells.codes))
        matrix = np.empty((size + self.products.bases, cells.codes.shape[1]), np.float32)
        return sweep(chunk, self.packing, given, Streams(keys[:2], keys[2]), matrix[:size]), matrix

    def _statistics(self, matrix: Floats, cells: Cells, cuts: Floats, key: Key, monitored: Doubles) -> Statistics:
        informative, beside = self.informing_subsamples.respondents(cells.codes), np.zeros((self.products.bases, 2))
        thresholds = self._threshold_block(key.step).thresholds
        write_bases(matrix, self.system.size, cells.codes, informative, thresholds, cuts, beside)
        return Statistics(self.products.of(matrix, informative, key.step), beside, monitored)


def _plain(array: NDArray[Any]) -> NDArray[Any]:
    """Contiguous and writable, however it reached us, so that each kernel is compiled once."""
    return array if array.flags.c_contiguous and array.flags.writeable else np.array(array, order="C")
