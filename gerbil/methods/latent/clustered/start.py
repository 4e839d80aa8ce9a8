"""Where the effects and their coefficients begin. From zero, neither would have a reason to leave."""

import numpy as np

from ....data.cells import Codes
from ....data.plan import Plan
from ..model.system import System
from ..model.terms import EFFECT
from ..numerics.registers import Floats, Indices
from ..p_step.priors import Priors
from ..p_step.regressions import Estimates
from ..p_step.start import AvailableCases
from .effects import Effects
from .layout import Tier, first_row, per_levels
from .members import Members

# The noise variance of an item that is `per` a cluster. Its answers would take it to zero, and its prior with it.
SHARED_NOISE = 0.01
LEAST_SHARE, MOST_SHARE = 0.03, 0.9  # of a variance, at one level and at all
ANCHORED = 0.8  # the share of its anchor's effect that a factor begins with


class ClusterStart(AvailableCases):
    """Each level begins with the share of a latent's variance that the intraclass correlation of its answers shows.

    Each factor begins as most of the effect on one latent, its anchor: one of those whose clusters differ most clearly.
    """

    def __init__(self, plan: Plan, system: System, priors: Priors, tiers: list[Tier], equation_of: Indices) -> None:
        super().__init__(system, priors)
        self.tiers, self._order, per = tiers, equation_of[system.latent_rows], per_levels(plan, system)
        columns = [system.blocks[each.block].column for each in system.equations]
        alike = np.array([level.resemblance for level in plan.clusters])[:, columns].clip(0, MOST_SHARE)
        levels, self._is_shared = np.arange(len(alike))[:, None], per < len(alike)
        shares = np.diff(np.where(levels < per, alike, 1), axis=0, prepend=0).clip(LEAST_SHARE) * (levels <= per)
        whole = np.where(self._is_shared, 1 - SHARED_NOISE, shares.sum(0).clip(max=MOST_SHARE))
        self._shares = shares * whole / shares.sum(0)  # [level, equation]
        answers = np.array([each.margin.sum() for each in system.equations])
        self._anchors = np.argsort(-self._shares * answers, axis=1, kind="stable")[:, : len(tiers[0].factors)]

    def write(self, codes: Codes, matrix: Floats, weights: bool) -> Floats:
        """The shared rows count as complete."""
        rows = slice(first_row(self.tiers), self.system.size)
        shared = 1 if weights else matrix[rows].copy()
        super().write(codes, matrix, weights)[rows] = shared
        return matrix

    def estimates(self, sums: Floats, weights: Floats, rng: np.random.Generator) -> Estimates:
        now, priors = super().estimates(sums, weights, rng), self.priors
        for e in self._order[self._is_shared]:
            now.coefficients[priors.starts[e] : priors.starts[e + 1]], now.variances[e] = 0, 1
            now.group_scales[e, EFFECT] = min(SHARED_NOISE**-0.5, priors.caps[e, EFFECT]) / 2
        for tier in self.tiers:
            for j, row in zip(tier.equations, tier.own, strict=True):
                e, anchored = self._order[j], self._anchors[tier.level] == j
                terms = np.arange(priors.starts[e], priors.starts[e + 1])
                if len(terms := terms[np.isin(priors.rows[terms], [*tier.factors, row])]):
                    parts = np.r_[ANCHORED * anchored, 1 - ANCHORED * anchored.any()]
                    now.coefficients[terms] = np.sqrt(parts * self._shares[tier.level, j] * now.variances[e])
        now.variances[self._order] *= 1 - self._shares.sum(0)
        return now

    def follow_answers(self, members: Members, latents: Floats, rng: np.random.Generator) -> None:
        """Draw the effects given the latents of each item's answers alone, outermost first."""
        left, effects = latents[: len(self._order)].copy(), []
        for level, count in enumerate(members.counts):
            own = np.empty((len(left), count))
            for tier in self.tiers[level :: len(members.counts)]:
                clusters = members.of(tier)
                for j in tier.equations:
                    code = members.codes[self.system.blocks[self.system.equations[j].block].column]
                    sd, weights = (
                        np.sqrt(self._shares[level, j]),
                        (code >= 0) / (1 - self._shares[: level + 1, j].sum()),
                    )
                    variance = 1 / (1 + sd**2 * np.bincount(clusters, weights, count))
                    own[j] = rng.normal(
                        variance * sd * np.bincount(clusters, weights * left[j], count), np.sqrt(variance)
                    )
                    left[j] -= sd * own[j, clusters]
            whole = own[self._anchors[level]]
            noise, most, rest = rng.standard_normal(whole.shape), ANCHORED**0.5, (1 - ANCHORED) ** 0.5
            own[self._anchors[level]] = rest * whole - most * noise
            effects.append(Effects(most * whole + rest * noise, own))
        members.write(latents, effects)
