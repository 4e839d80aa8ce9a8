"""GERBIL (Robbins 2024): data augmentation on a latent normal model, built as a sequence of regressions."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...constraints.edits.system import ground
from ...constraints.restricting import Imputations, restrict_sweep
from ...data.cells import Cells, Codes
from ...data.plan import Plan
from ..interface import Arrays, Key, Method, Sizes
from .edits import LatentEdits
from .fixed_point import FixedPointCheck
from .i_step.inputs import Chunk, Given, Streams
from .i_step.links import Graph
from .i_step.packing import pack
from .i_step.precision import Precision
from .i_step.sweep import sweep
from .inheritance import Inheritance
from .labelling import Labels, label_parameters
from .model.decoding import Decoder
from .model.informative import Informative
from .model.onsets import absorbing_series, with_onsets
from .model.system import System, make_system
from .model.terms import INTERCEPT, PRODUCT
from .model.thresholds import Cuts, threshold_blocks
from .momentum import Momentum
from .monitor import TraceMonitor
from .numerics.patches import SLAB
from .numerics.registers import Doubles, Flags, Floats
from .p_step.cross_products import CrossProducts
from .p_step.groups import FamilyGroups
from .p_step.priors import make_priors
from .p_step.regressions import Estimates
from .p_step.start import AvailableCases
from .p_step.thresholds import ThresholdBlock, draw_thresholds, locate, write_bases
from .parameters import Parameters, StartStatistics, Statistics
from .sharing import adopt, disperse
from .transitions import Transitions

START_SWEEPS = 4
APPLY_SWEEPS = 40
SPARE = (2**29, 2**29 + 1)  # numbers that no chunk has, for their random numbers


class LatentNormal(Method):
    """A chunk's state is its latents, as float32 [equation, respondent]."""

    can_share = True

    def __init__(self, plan: Plan, system: System | None = None) -> None:
        super().__init__(plan)
        self.system = system = system or make_system(plan)
        self.series = absorbing_series(plan)
        ruled = {index for name in plan.logic.columns for index in plan.indices.get(name, ())}
        moved = threshold_blocks(system, ruled | ground(plan).slot_of.keys())
        self.thresholds = np.concatenate(moved)
        self.cuts = Cuts(system, self.thresholds)
        self.products = CrossProducts(system, [each["row"] for each in moved])
        self.threshold_blocks = [locate(each, self.products) for each in moved]
        self.priors = make_priors(system, self.products)
        self._families = FamilyGroups(self.priors)
        self.packing = pack(system)
        self._precision = Precision(system, self.priors, self.packing.schedule).entries
        self.informing_blocks = Informative(system, system.equation_blocks)
        self.informing_subsamples = Informative(system, system.subsamples)
        self.decoder, self.monitor = Decoder(plan, system), TraceMonitor(plan, system)
        self.edits, self.available = LatentEdits(plan, system, self.decoder), AvailableCases(system, self.priors)
        self.graph, self.momentum = Graph(system, self.priors), Momentum.of(self.priors, plan.settings.iterations)
        self.check = FixedPointCheck(system, self.priors, plan.respondents, self.edits.selective)
        self.transitions = Transitions(plan, system, self.priors, self.graph.unlinked.equation_of)
        self.changes, self.traces = system.changes + self.transitions.changes, self.monitor.traces + self.check.traces
        self.final_passes = int(bool(self.transitions))
        self._inheritance: Inheritance | None = None

    @cached_property
    def labels(self) -> Labels:
        return label_parameters(self.plan, self.system, self.priors, self.thresholds)

    def inherit(self, base: Method, parameters: Sequence[Arrays], waves: Mapping[int, int]) -> bool:
        if not isinstance(base, LatentNormal):
            return False
        self._inherited = [Parameters.from_arrays(each) for each in parameters]
        self._inheritance = Inheritance(self.labels, base.labels, self._inherited[0], waves)
        self.warm = self._inheritance.is_nearly_whole
        return True

    def start(self, cells: Cells, key: Key) -> tuple[Arrays, Arrays]:
        """Every latent from its own observed margin, and the sums behind the first parameters."""
        independent = self._given(np.zeros(len(self.priors.rows)), np.ones(len(self.priors.equations)), self.cuts.start)
        cells = self._with_onsets(cells)
        latents, matrix = self._sweep(self._zeros(cells), cells, independent, key.generator())
        informative = self._informative(matrix, cells.codes)
        scores, weights = (
            self.products.of(self.available.write(cells.codes, matrix, weights), informative, 0)
            for weights in (False, True)
        )
        pilot = self.monitor.pilot_correlations(cells.codes)
        return {"latents": latents}, StartStatistics(scores, weights, pilot).to_arrays()

    def draw(self, statistics: Arrays, previous: Arrays | None, key: Key) -> Arrays:
        if previous is None:
            first = self.first_parameters(StartStatistics.from_arrays(statistics), key).to_arrays()
            # The centring of clusters' effects changes what their coefficients mean from one step to the next.
            return first if self.warm or self.plan.clusters else self.momentum.begun(first)
        drawn = self.p_step(Statistics.from_arrays(statistics), Parameters.from_arrays(previous), key).to_arrays()
        if not self.momentum.lasts(previous, key.step):
            return drawn
        drawn = self.momentum.carried_on(drawn, previous, key.step)
        return drawn | {"weights": self._precision(drawn["coefficients"], drawn["variances"])}

    def update(self, cells: Cells, state: Arrays, parameters: Arrays, key: Key) -> tuple[Arrays, Arrays]:
        latents, statistics = self.i_step(cells, state["latents"], Parameters.from_arrays(parameters), key)
        return {"latents": latents}, statistics.to_arrays()

    def start_passes(self, adopts: bool) -> int:
        return START_SWEEPS * (1 + bool(self.system.products and (adopts or self._inheritance)))

    def adopt(self, first: Arrays, settled: Arrays, share: float) -> Arrays:
        now = Parameters.from_arrays({name: array.copy() for name, array in first.items()})
        now.transitions[:] = settled["transitions"]
        adopt(now, Parameters.from_arrays(settled), self.system, self.priors, self.thresholds, share)
        adopted = replace(now, precision=self._precision(now.coefficients, now.variances)).to_arrays()
        return self.momentum.begun(adopted) if self.momentum.lasts(first, 1) else adopted

    def disperse(self, statistics: Arrays, previous: Arrays, key: Key) -> Arrays:
        drawn, given = self.draw(statistics, previous, key), Statistics.from_arrays(statistics)
        first, second = (self.p_step(given, Parameters.from_arrays(previous), key._replace(chunk=k)) for k in SPARE)
        disperse(now := Parameters.from_arrays(drawn), first, second, self.system, self.priors)
        return drawn | replace(now, precision=self._precision(now.coefficients, now.variances)).to_arrays()

    def first_parameters(self, statistics: StartStatistics, key: Key) -> Parameters:
        sums, weights = (self.products.squares(each, 0) for each in (statistics.scores, statistics.weights))
        now, thresholds = self.available.estimates(sums, weights, key.generator()), self.cuts.start[self.cuts.sampled]
        del sums, weights
        former = thresholds.copy()
        if self._inheritance:
            base = self._inherited[key.chain % len(self._inherited)]
            self._inheritance.overwrite(now, base)
            # The bounds move with the answers, and no draw would bring a scale back within them.
            scales, floors, caps = (
                each[:, INTERCEPT + 1 :] for each in (now.group_scales, self.priors.floors, self.priors.caps)
            )
            scales.clip(1.01 * floors, 0.99 * caps, out=scales)
            self._inheritance.overwrite_thresholds(thresholds, base, self.cuts, self.thresholds)
        references = self.monitor.references(statistics.pilot_correlations)
        precision = self._precision(now.coefficients, now.variances)
        return Parameters(*now, thresholds, former, references, precision, self.transitions.start)

    def p_step(self, statistics: Statistics, before: Parameters, key: Key) -> Parameters:
        """The thresholds, and then the regressions."""
        products, rng = self.products.squares(statistics.cross_products, key.step - 1), key.generator()
        now = Estimates(*(getattr(before, name).copy() for name in Estimates._fields))
        cuts, block = self.cuts.given(before.thresholds), self._threshold_block(key.step - 1)
        draw_thresholds(products, block, _plain(statistics.beside_thresholds), self.priors, now, cuts, rng)
        self._families.draw(products, now, rng)
        del products
        precision = self._precision(now.coefficients, now.variances)
        transitions = self.transitions.draw(statistics.transitions, before.transitions, rng)
        return Parameters(*now, cuts[self.cuts.sampled], before.thresholds, before.references, precision, transitions)

    def i_step(self, cells: Cells, latents: Floats, parameters: Parameters, key: Key) -> tuple[Floats, Statistics]:
        """A sweep, and then the sums for the next P step.

        The first has several sweeps: latents that were still independent would undo the start.
        """
        cuts, former = self.cuts.given(parameters.thresholds), self.cuts.given(parameters.former_thresholds)
        moved = self._threshold_block(key.step - 1).thresholds if key.step > 1 else self.thresholds
        links = self.graph.links(parameters.coefficients, parameters.variances)
        given, last = Given(_plain(parameters.precision), cuts, former, moved, links), START_SWEEPS + key.step - 1
        sweeps, rng = range(last if key.step > 1 else 1, last + 1), key.generator()
        if key.step == 1 and parameters.coefficients[self.priors.groups == PRODUCT].any():
            # Metropolis's rule would hold a factor at a far-off start, so the first sweeps leave the products out.
            additive = np.where(self.priors.groups == PRODUCT, 0, parameters.coefficients)
            first = self._given(additive, parameters.variances, cuts)._replace(former=former, moved=moved)
            latents = self._sweeps(cells, latents, first, sweeps, rng)[0]
            given = given._replace(former=cuts, moved=moved[:0])
        latents, matrix, cells = self._sweeps(cells, latents, given, sweeps, rng)

        informative, beside = self._informative(matrix, cells.codes), np.zeros((self.products.bases, 2))
        thresholds = self._threshold_block(key.step).thresholds
        write_bases(matrix, self.system.size, cells.codes, informative, thresholds, cuts, beside)
        return latents, Statistics(
            cross_products=self.products.of(matrix, informative, key.step),
            beside_thresholds=beside,
            traced=self.monitor.tally(matrix, cells.codes, cuts, parameters.references),
            residuals=self.check.tally(matrix, cells.codes, parameters.coefficients, parameters.variances),
            transitions=self.transitions.tally(matrix, cells.codes, cuts, parameters, rng),
        )

    def trace(self, statistics: Arrays) -> Doubles:
        sums = Statistics.from_arrays(statistics)
        return np.r_[self.monitor.standardised(sums.traced), self.check.values(sums.residuals)]

    def complete(self, cells: Cells, state: Arrays, parameters: Arrays) -> Codes:
        fitted, latents = Parameters.from_arrays(parameters), state["latents"]
        cuts = self.cuts.given(fitted.thresholds)
        if not self.transitions:
            return self.decoder.codes(cells.codes, latents, cuts)
        # The latents tell the chain and the chunk, as a key would. One more sweep gives their whole matrix.
        rng = np.random.default_rng(zlib.crc32(latents.tobytes()))
        given = self._given(fitted.coefficients, fitted.variances, cuts)
        latents, matrix, _ = self._sweeps(cells, latents, given, range(2, 3), rng)
        return self.transitions.redraw(cells, self.decoder.codes(cells.codes, latents, cuts), matrix, cuts, fitted, rng)

    def apply(self, cells: Cells, parameters: Arrays, key: Key) -> Codes:
        return self.complete(cells, {"latents": self.draw_latents(cells, parameters, key, APPLY_SWEEPS)[0]}, parameters)

    def draw_latents(self, cells: Cells, parameters: Arrays, key: Key, sweeps: int) -> tuple[Floats, Floats]:
        """The latents and the whole matrix, drawn afresh under fixed parameters."""
        rng, fitted = key.generator(), Parameters.from_arrays(parameters)
        # Not the saved precision: how that is packed is no part of the stored format.
        given = self._given(fitted.coefficients, fitted.variances, self.cuts.given(fitted.thresholds))
        latents = self._sweep(self._zeros(cells), self._with_onsets(cells), given, rng)[0]
        return self._sweeps(cells, latents, given, range(1, sweeps), rng)[:2]

    def footprint(self, respondents: int) -> tuple[int, int]:
        """The first draw holds two sets of squares. An update holds its sums twice, and at the start its pilot's."""
        size, terms, products = self.system.size, len(self.priors.rows), self.products
        state, matrix = (4 * rows * respondents for rows in (len(self.priors.equations), size + products.bases))
        drawing = 8 * int(products.starts[-1]) + 16 * terms
        updating = state + 2 * matrix + 12 * products.count + 8 * len(self.monitor.scores) ** 2 + 8 * SLAB * size
        dense = 16 * size**2 * bool(ground(self.plan).parts)  # for `stacked`
        return state, max(drawing, updating + dense, 40 * terms + 8 * self.packing.schedule.entries)

    def sizes(self) -> Sizes:
        terms, columns = len(self.priors.rows), len(self.plan.columns)
        parameters = 16 * len(self.priors.groups) + 4 * self.packing.schedule.entries
        return Sizes(85 * terms + 2 * columns**2, 4 * self.products.count, parameters)

    def stacked(self, coefficients: Doubles | Floats, variances: Doubles | Floats) -> tuple[Doubles, Doubles]:
        """The equations as A x = noise: the square matrix A, and the variance of each of its rows."""
        size, priors, rows = self.system.size, self.priors, self.priors.equations["row"]
        stacked, by_row = np.zeros((size, size)), np.ones(size)
        stacked[rows.repeat(np.diff(priors.starts)[: len(rows)]), priors.rows] = -coefficients[: len(priors.rows)]
        stacked[rows, rows], by_row[rows] = 1, variances
        return stacked, by_row

    def _threshold_block(self, step: int) -> ThresholdBlock:
        return self.threshold_blocks[step % len(self.threshold_blocks)]

    def _zeros(self, cells: Cells) -> Floats:
        return np.zeros((len(self.priors.equations), cells.codes.shape[1]), np.float32)

    def _given(self, coefficients: Doubles, variances: Doubles, cuts: Floats) -> Given:
        """With no threshold on the move."""
        precision, links = self._precision(coefficients, variances), self.graph.links(coefficients, variances)
        return Given(precision, cuts, cuts, self.thresholds[:0], links)

    def _sweeps(
        self, cells: Cells, latents: Floats, given: Given, sweeps: range, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Cells]:
        """Each under its own restrictions. Returns what the last one gave, and its cells."""
        for number in sweeps:
            restricted = self._with_onsets(self._restricted(cells, latents, given.former, number, rng))
            latents, matrix = self._sweep(latents, restricted, given, rng)
            given = given._replace(former=given.cuts, moved=self.thresholds[:0])
        return latents, matrix, restricted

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
        limits = self.edits.limits(cells, latents, given.former, chunk.informative)
        latents = sweep(chunk, self.packing, given, Streams(keys[:2], keys[2], keys[0, 0]), matrix[:size], limits)
        equations = partial(self.stacked, given.links.coefficients.astype(float), given.links.sd.astype(float) ** 2)
        self.edits.split(cells, latents, matrix, given.cuts, equations, rng)
        return latents, matrix

    def _informative(self, matrix: Floats, codes: Codes) -> Flags:
        """[subsample, respondent]"""
        parents = self.informing_subsamples.respondents(codes)
        at_risk = (parents[each.parent] & ~matrix[each.first_row : each.end_row].any(0) for each in self.system.at_risk)
        return np.vstack([parents, *at_risk]) if self.system.at_risk else parents


def _plain(array: NDArray[Any]) -> NDArray[Any]:
    """Contiguous and writable, however it reached us, so that each kernel is compiled once."""
    return array if array.flags.c_contiguous and array.flags.writeable else np.array(array, order="C")
