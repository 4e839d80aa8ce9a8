"""A chunk's clusters, and the rows that their members share. Those are stored below the chunk's latents."""

import numpy as np

from ....data.cells import Cells
from ....data.plan import Plan
from ..numerics.registers import Doubles, Floats, Indices
from .effects import Effects, sum_by
from .layout import Tier, first_row


class Members:
    def __init__(self, plan: Plan, tiers: list[Tier], cells: Cells) -> None:
        """Cells without clusters are a sample of respondents whose fellow members are unknown."""
        self.plan, self.tiers, self.codes, self.known = plan, tiers, cells.codes, bool(cells.clusters.size)
        depths, size = [level.depth for level in plan.clusters], cells.codes.shape[1]
        alone = np.broadcast_to(np.arange(size), (len(depths), tiers[-1].wave + 1, size))
        self.clusters: Indices = cells.clusters[depths].astype(np.intp) if self.known else alone
        self.counts: list[int] = (self.clusters.max((1, 2)) + 1).tolist()
        # A row of the matrix, plus this, is a row of the stored latents.
        self.offset = sum(len(tier.equations) for tier in tiers if not tier.level) - first_row(tiers)

    def of(self, tier: Tier) -> Indices:
        clusters: Indices = self.clusters[tier.level, tier.wave]
        return clusters

    def parents(self, level: int) -> Indices:
        parents = np.empty(self.counts[level], np.intp)
        parents[self.clusters[level]] = self.clusters[level - 1]
        return parents

    def one_of_each(self, tier: Tier) -> tuple[Indices, Indices]:
        """A member of each cluster that has any at the tier's wave, and each respondent's position among those."""
        clusters, member = self.of(tier), np.full(self.counts[tier.level], -1)
        member[clusters] = np.arange(len(clusters))
        return member[member >= 0], (np.cumsum(member >= 0) - 1)[clusters]

    def read_factors(self, latents: Floats, level: int) -> Doubles:
        factors = np.zeros((len(self.tiers[0].factors), self.counts[level]))
        for tier in (tier for tier in self.tiers if tier.level == level):
            factors[:, self.of(tier)] = latents[tier.factors + self.offset]
        return factors

    def write(self, latents: Floats, effects: list[Effects]) -> None:
        for tier in self.tiers:
            factors, own = effects[tier.level]
            values = np.vstack([factors, own[tier.equations]], dtype=np.float32)
            latents[np.r_[tier.factors, tier.own] + self.offset] = values.take(self.of(tier), axis=1)

    def write_first(self, latents: Floats, rng: np.random.Generator) -> None:
        """The means, and effects from their prior."""
        shapes = len(self.tiers[0].factors), first_row(self.tiers) + self.offset
        effects = [Effects(*(rng.standard_normal((rows, count)) for rows in shapes)) for count in self.counts]
        self.write(latents, effects)
        for tier in (tier for tier in self.tiers if tier.averaged):
            latents[tier.means + self.offset] = np.vstack(
                [self._means(tier, k, rng) for k in range(len(tier.averaged))]
            )

    def _means(self, tier: Tier, k: int, rng: np.random.Generator) -> Doubles:
        """sum / (1 + (members - 1) rho), for an intraclass correlation rho, on about the scale of the terms.

        That is proportional to the best estimate of the cluster's true mean, which a small one shows less surely.
        """
        (column, _, terms), level, clusters = tier.averaged[k], self.plan.clusters[tier.level], self.of(tier)
        rho, values = max(level.resemblance[column], 0), terms[:, self.codes[column]]
        variance = level.size / (1 + (level.size - 1) * rho)
        means = sum_by(clusters, values, clusters.max() + 1) / (1 + (np.bincount(clusters) - 1).clip(0) * rho)
        if not self.known:
            sd = np.sqrt(np.average(terms**2, 1, self.plan.columns[column].counts) * max(variance - 1, 0))
            means += sd[:, None] * rng.standard_normal(means.shape)
        scaled: Doubles = means[:, clusters] / np.sqrt(variance)
        return scaled
