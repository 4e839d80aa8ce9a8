"""The draw of an equation's cluster-level coefficients, given each cluster's total instead of its own effect.

Large clusters pin down the total a = beta' w + d v, where w holds the terms that members share. Given v, beta and d
barely move, nor v given them. Given a, they are a regression with one case for each cluster:

    a ~ N(beta' w, d^2)

The two draws interweave (Yu and Meng 2011). The new v = (a - beta' w) / d is linear in the old rows, so the P step
sends the chunks that map; and likewise the map of `expansion`, which gives the new factors.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from ...interface import Arrays
from ..model.system import System
from ..numerics.registers import Doubles, Floats, Indices
from ..p_step.priors import Priors
from ..parameters import Parameters
from .expansion import change_basis, draw_normal
from .layout import Tier, rows_of
from .members import Members


class SharedTerms(NamedTuple):
    """Of one equation in one tier. Its own effect is the last."""

    member: int  # among the tier's equations
    equation: int  # among the parameters
    coefficients: Indices
    common: Indices  # their common means, if they have any
    positions: Indices  # among the tier's shared rows


class Centring:
    def __init__(self, system: System, priors: Priors, tiers: list[Tier], equation_of: Indices) -> None:
        self.priors, self.tiers = priors, tiers
        common = priors.families["common"].repeat(priors.families["end"] - priors.families["first"])
        self._stored: list[Indices] = []  # by tier: the stored rows that its clusters' members share
        self._terms: list[list[SharedTerms]] = []
        for tier in tiers:
            outer = (each for each in tiers if each.wave == tier.wave and each.level <= tier.level)
            self._stored.append(np.concatenate([np.r_[each.means, each.factors, each.own] for each in outer]))
            rows, position = np.r_[0, rows_of(tier.uniform), self._stored[-1]], np.full(system.size, -1)
            position[rows] = np.arange(len(rows))
            self._terms.append([])
            for member, e in enumerate(equation_of[system.latent_rows[tier.equations]]):
                own = np.arange(priors.starts[e], priors.starts[e + 1])
                own = own[position[priors.rows[own]] >= 0]
                if priors.rows[own[-1]] == tier.own[member]:
                    means = priors.starts[common[e]] + priors.roles[own] if common[e] >= 0 else own[:0]
                    self._terms[-1].append(SharedTerms(member, e, own, means, position[priors.rows[own]]))
        levels = tiers[-1].level + 1
        self._levels = [range(level, len(tiers), levels) for level in range(levels)]  # the tiers of each
        self._bases = [self._basis(t, len(tiers) == levels) for t in range(len(tiers))]

    def _basis(self, t: int, has_one_wave: bool) -> Indices:
        """The positions of the terms that may be mixed into the factors: those in every equation that has them."""
        tier = self.tiers[t]
        if has_one_wave and self._terms[t]:
            return reduce(np.intersect1d, [each.positions[:-1] for each in self._terms[t]])
        return np.r_[0, 1 + len(rows_of(tier.uniform)) + np.flatnonzero(np.isin(self._stored[t], tier.factors))]

    def _shared_rows(self, t: int, members: Members, latents: Floats, who: Indices) -> Floats:
        uniform = (each.terms[:, members.codes[each.column, who]] for each in self.tiers[t].uniform)
        stored = latents[self._stored[t] + members.offset].take(who, axis=1)
        return np.vstack([np.ones(len(who), np.float32), *uniform, stored])

    def sums(self, members: Members, latents: Floats) -> Arrays:
        """Cross-products over clusters: of each tier's shared rows, and of each level's factors and their basis."""
        sums = {}
        for level, own in enumerate(self._levels):
            basis = np.zeros((len(self._bases[own[0]]), members.counts[level]))
            for t in own:
                who = members.one_of_each(self.tiers[t])[0]
                rows = self._shared_rows(t, members, latents, who).astype(float)
                sums[f"cluster products {t}"] = rows @ rows.T
                basis[:, members.of(self.tiers[t])[who]] = rows[self._bases[t]]
            sums[f"factor products {level}"] = basis @ basis.T
        return sums

    def draw(self, statistics: Arrays, now: Parameters, rng: np.random.Generator) -> Arrays:
        """Update the coefficients in place, and return the maps. Inner levels come first: they read outer effects."""
        maps = {}
        for level, own in reversed(list(enumerate(self._levels))):
            for t in own:
                gram, count = statistics[f"cluster products {t}"], len(self.tiers[t].own)
                maps[f"cluster map {t}"] = mapping = np.eye(count, len(gram), len(gram) - count, dtype=np.float32)
                for terms in self._terms[t]:
                    products = gram[terms.positions[:, None], terms.positions]
                    mapping[terms.member, terms.positions] = self._draw_equation(terms, products, now, rng)
            maps[f"factor map {level}"] = self._draw_basis(own, statistics[f"factor products {level}"], now, rng)
        return maps

    def _prior(self, terms: SharedTerms, now: Parameters) -> tuple[Doubles, Doubles]:
        """The means and the precisions."""
        e, own = terms.equation, terms.coefficients
        variances = now.variances[e] * now.group_scales[e, self.priors.groups[own]] ** 2 * now.local_scales[own]
        return now.coefficients[terms.common] if len(terms.common) else np.zeros(len(own)), 1 / variances

    def _draw_equation(self, terms: SharedTerms, gram: Doubles, now: Parameters, rng: np.random.Generator) -> Doubles:
        """beta given d; then d^2 ~ |a - beta' w|^2 / chi-square(clusters - 1), accepted by its prior."""
        own, (mu, prior) = terms.coefficients, self._prior(terms, now)
        beta, d = now.coefficients[own[:-1]], now.coefficients[own[-1]]
        score = gram[:-1, -1] - d * prior[:-1] * (beta - mu[:-1])
        step = d * draw_normal(gram[:-1, :-1], d**2 * prior[:-1], score, rng)
        residual = np.r_[-step, d]
        proposed = np.sign(d) * np.sqrt(max(residual @ gram @ residual, 0) / rng.chisquare(max(gram[0, 0] - 1, 1)))
        if proposed and prior[-1] * ((proposed - mu[-1]) ** 2 - (d - mu[-1]) ** 2) < 2 * rng.standard_exponential():
            d = proposed
        now.coefficients[own] = np.r_[beta + step, d]
        mapped: Doubles = residual / d
        return mapped

    def _draw_basis(self, tiers: range, gram: Doubles, now: Parameters, rng: np.random.Generator) -> Floats:
        chosen = [
            (each, (each.positions[:, None] == self._bases[t]).argmax(0)) for t in tiers for each in self._terms[t]
        ]
        where = np.array([each.coefficients[at] for each, at in chosen], np.intp).reshape(-1, len(gram))
        priors = np.array([np.array(self._prior(each, now))[:, at] for each, at in chosen]).reshape(-1, 2, len(gram))
        beta = now.coefficients[where]
        mapping = change_basis(gram, beta, priors[:, 0], priors[:, 1], len(self.tiers[0].factors), rng)
        now.coefficients[where] = beta
        return mapping.astype(np.float32)

    def follow(self, members: Members, latents: Floats, parameters: Arrays) -> Floats:
        """The latents, with the effects that keep every total."""
        latents = latents.copy()
        for t, tier in reversed(list(enumerate(self.tiers))):
            if (mapping := parameters.get(f"cluster map {t}")) is not None:
                who, position = members.one_of_each(tier)
                rows = self._shared_rows(t, members, latents, who)
                effects = np.vstack([parameters[f"factor map {tier.level}"] @ rows[self._bases[t]], mapping @ rows])
                latents[np.r_[tier.factors, tier.own] + members.offset] = effects.take(position, axis=1)
        return latents
