"""The sampler's further steps for clusters: effects after each sweep, and centring after each P step."""

from dataclasses import replace

import numpy as np

from ....constraints.edits.system import ground
from ....data.cells import Cells
from ....data.plan import Plan
from ...interface import Arrays, Key
from ..i_step.inputs import Given
from ..model.system import make_system
from ..numerics.registers import Doubles, Flags, Floats
from ..parameters import Parameters
from ..sampler import LatentNormal
from .centring import Centring
from .effects import Effects, Evidence, Loadings, draw_effects, sum_by
from .layout import first_row, per_levels, with_cluster_terms
from .members import Members
from .shifting import Shifts, SweptChunk
from .start import SHARED_NOISE, ClusterStart

LARGE = 5  # members, from which a cluster without answers needs the shift to move
CERTAIN = 1e15  # degrees of freedom of a prior that no data move


class ClusteredLatentNormal(LatentNormal):
    """A chunk's state is its latents, and below them the rows that members share. A sweep leaves those as they are."""

    def __init__(self, plan: Plan) -> None:
        system, self.tiers = with_cluster_terms(plan, make_system(plan))
        super().__init__(plan, system)
        self._first, self._per = first_row(self.tiers), per_levels(plan, system)
        stored = np.r_[system.latent_rows, self._first : system.size]
        self.packing = self.packing._replace(latent_rows=stored)
        priors, equation_of = self.priors, self.graph.unlinked.equation_of
        self._order = equation_of[system.latent_rows]  # from the system's to the parameters'
        self._owners = np.argsort(self._order).repeat(np.diff(priors.starts)[: len(self._order)])
        shared = self._order[self._per < len(plan.clusters)]
        priors.variance_freedom[shared], priors.variance_squares[shared] = CERTAIN, CERTAIN * SHARED_NOISE
        # Such an item is tied to others by loadings alone, which the start leaves at zero.
        self.steps = 2 if len(shared) and len(self.tiers[0].factors) else 1
        self.available = self._start = ClusterStart(plan, system, priors, self.tiers, equation_of)
        self.centring = Centring(system, priors, self.tiers, equation_of)
        self._subsamples = system.subsamples.of_block[[each.block for each in system.equations]]
        self._waves = np.zeros(len(self._order), np.intp)
        for tier in self.tiers:
            self._waves[tier.equations] = tier.wave
        self._shifted = [
            (e, k)
            for e, each in enumerate(system.equations)
            for k, level in enumerate(plan.clusters)
            if k == self._per[e] or (k < self._per[e] and level.size >= LARGE)
            if not system.blocks[each.block].series
        ]

    def start(self, cells: Cells, key: Key) -> tuple[Arrays, Arrays]:
        state, statistics = super().start(cells, key)
        self._start.follow_answers(Members(self.plan, self.tiers, cells), state["latents"], key.generator().spawn(1)[0])
        return state, statistics

    def draw(self, statistics: Arrays, previous: Arrays | None, key: Key) -> Arrays:
        drawn = super().draw(statistics, previous, key)
        if previous is None:
            return drawn
        now = Parameters.from_arrays(drawn)
        maps = self.centring.draw(statistics, now, key.generator().spawn(1)[0])
        return drawn | replace(now, precision=self._precision(now.coefficients, now.variances)).to_arrays() | maps

    def update(self, cells: Cells, state: Arrays, parameters: Arrays, key: Key) -> tuple[Arrays, Arrays]:
        members = Members(self.plan, self.tiers, cells)
        state = state | {"latents": self.centring.follow(members, state["latents"], parameters)}
        state, statistics = super().update(cells, state, parameters, key)
        return state, statistics | self.centring.sums(members, state["latents"])

    def footprint(self, respondents: int) -> tuple[int, int]:
        state, working = super().footprint(respondents)
        shared, equations = 4 * (self.system.size - self._first) * respondents, len(self._order)
        # A chunk may hold more than its share of the clusters.
        clusters = sum(2 * level.count for level in self.plan.clusters) * respondents // self.plan.respondents
        numbers = 24 * len(self.plan.clusters) * (self.tiers[-1].wave + 1) * respondents
        squares = sum(32 * ((tier.level + 1) * len(tier.own) + 200) ** 2 for tier in self.tiers)
        by_cluster = 48 * (equations + len(self.tiers[0].factors) ** 2 // 4) * clusters
        return (
            state + shared,
            working + 5 * state + 3 * shared + by_cluster + numbers + squares + 8 * equations * self.system.size,
        )

    def _sweep(self, latents: Floats, cells: Cells, given: Given, rng: np.random.Generator) -> tuple[Floats, Floats]:
        members = Members(self.plan, self.tiers, cells)
        if len(latents) == len(self._order):  # a first sweep, from nothing
            zeros = np.pad(latents, ((0, self.system.size - self._first), (0, 0)))
            latents, matrix = super()._sweep(zeros, cells, given, rng)
            members.write_first(latents, rng)
        else:
            latents, matrix = super()._sweep(latents, cells, given, rng)
            members.write(latents, self._draw_effects(members, cells, latents, matrix, given, rng))
        matrix[self._first : self.system.size] = latents[len(self._order) :]
        return latents, matrix

    def _draw_effects(
        self, members: Members, cells: Cells, latents: Floats, matrix: Floats, given: Given, rng: np.random.Generator
    ) -> list[Effects]:
        """Their shifts change `latents` and `matrix` too."""
        coefficients = np.zeros((len(self._order), self.system.size), np.float32)
        coefficients[self._owners, self.priors.rows] = given.links.coefficients
        precisions = 1 / given.links.sd[self._order, None].astype(float) ** 2
        loadings = [self._loadings(coefficients, level) for level in range(len(self.plan.clusters))]
        fitted = self.informing_subsamples.respondents(cells.codes)  # the others are integrated out, as in the P step
        residuals = self._residuals(coefficients, matrix)
        inner = range(1, len(loadings))
        effects, totals = draw_effects(
            self._evidence(members, residuals, precisions, fitted),
            loadings,
            [members.read_factors(latents, level) for level in inner],
            [members.parents(level) for level in inner],
            rng,
        )
        if self._shifted:
            for tier in self.tiers[len(loadings) - 1 :: len(loadings)]:
                residuals[tier.equations] -= totals[tier.equations].astype(np.float32).take(members.of(tier), axis=1)
            weights = fitted[self._subsamples] * precisions.astype(np.float32)
            fit = SweptChunk(cells.codes, given.cuts, matrix, coefficients, residuals, weights)
            self._shift(fit, cells, members, loadings, effects, rng)
            latents[: len(self._order)] = matrix[self.system.latent_rows]
        return effects

    def _loadings(self, coefficients: Floats, level: int) -> Loadings:
        """Moves them out of `coefficients`."""
        factors, own = np.zeros((len(coefficients), len(self.tiers[0].factors))), np.zeros((len(coefficients), 1))
        for tier in self.tiers[level :: len(self.plan.clusters)]:
            factors[tier.equations] = coefficients[np.ix_(tier.equations, tier.factors)]
            own[tier.equations, 0] = coefficients[tier.equations, tier.own]
            coefficients[:, np.r_[tier.factors, tier.own]] = 0
        return Loadings(factors, own)

    def _residuals(self, coefficients: Floats, matrix: Floats) -> Floats:
        residuals = matrix[self.system.latent_rows]
        for tier in self.tiers[:: len(self.plan.clusters)]:
            own = coefficients[tier.equations]
            used = np.flatnonzero(own.any(0))
            residuals[tier.equations] -= own[:, used] @ matrix[used]
        return residuals

    def _evidence(self, members: Members, residuals: Floats, precisions: Doubles, fitted: Flags) -> Evidence:
        levels, count = len(self.plan.clusters), members.counts[-1]
        sums, sizes = np.zeros((2, len(residuals), count))
        for tier in self.tiers[levels - 1 :: levels]:
            subsamples, position = np.unique(self._subsamples[tier.equations], return_inverse=True)
            counted = residuals[tier.equations] * fitted[subsamples][position]
            sums[tier.equations] = sum_by(members.of(tier), counted, count)
            sizes[tier.equations] = sum_by(members.of(tier), fitted[subsamples], count)[position]
        return Evidence(sums * precisions, sizes * precisions)

    def _shift(
        self,
        fit: SweptChunk,
        cells: Cells,
        members: Members,
        loadings: list[Loadings],
        effects: list[Effects],
        rng: np.random.Generator,
    ) -> None:
        shifts = [Shifts(self.system, fit, *each) for each in zip(loadings, effects, strict=True)]
        bounded, edited = np.isin(np.arange(fit.codes.shape[1]), cells.bounded), ground(self.plan).slot_of
        for e, level in self._shifted:
            pinned = bounded & (self.system.blocks[self.system.equations[e].block].column in edited)
            shifts[level].move(e, members.clusters[level, self._waves[e]], level == self._per[e], pinned, rng)
