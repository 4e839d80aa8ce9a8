"""The draw of an equation's cluster-level coefficients, given each cluster's total instead of its own effect.

Large clusters pin down the total a = beta' w + d v, where w holds the terms that members share. Given v, beta and d
barely move, nor v given them. Given a, they are a regression with one case for each cluster:

    a ~ N(beta' w, d^2)

The two draws interweave (Yu and Meng 2011). The new v = (a - beta' w) / d is linear in the old rows, so the P step
sends the chunks that map.
"""

from typing import NamedTuple

import numpy as np

from ...interface import Arrays
from ..model.system import System
from ..numerics.registers import Doubles, Floats, Indices
from ..p_step.priors import Priors
from ..parameters import Parameters
from .layout import Tier, rows_of
from .members import Members

ROUNDING = 1e-9  # added to each variance, so that collinear terms stay solvable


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

    def _shared_rows(self, t: int, members: Members, latents: Floats, who: Indices) -> Floats:
        uniform = (each.terms[:, members.codes[each.column, who]] for each in self.tiers[t].uniform)
        stored = latents[self._stored[t] + members.offset].take(who, axis=1)
        return np.vstack([np.ones(len(who), np.float32), *uniform, stored])

    def sums(self, members: Members, latents: Floats) -> Arrays:
        """The cross-products of the shared rows, over clusters."""
        sums = {}
        for t, tier in enumerate(self.tiers):
            rows = self._shared_rows(t, members, latents, members.one_of_each(tier)[0]).astype(float)
            sums[f"cluster products {t}"] = rows @ rows.T
        return sums

    def draw(self, statistics: Arrays, now: Parameters, rng: np.random.Generator) -> Arrays:
        """Update the coefficients in place, and return the maps. Inner levels come first: they read outer effects."""
        maps = {}
        for t, tier in reversed(list(enumerate(self.tiers))):
            gram = statistics[f"cluster products {t}"]
            mapping = np.eye(len(tier.own), len(gram), len(gram) - len(tier.own), dtype=np.float32)
            for terms in self._terms[t]:
                own = gram[terms.positions[:, None], terms.positions]
                mapping[terms.member, terms.positions] = self._draw_equation(terms, own, now, rng)
            maps[f"cluster map {t}"] = mapping
        return maps

    def _draw_equation(self, terms: SharedTerms, gram: Doubles, now: Parameters, rng: np.random.Generator) -> Doubles:
        """beta given d; then d^2 ~ |a - beta' w|^2 / chi-square(clusters - 1), accepted by its prior."""
        e, own = terms.equation, terms.coefficients
        prior = 1 / (now.variances[e] * now.group_scales[e, self.priors.groups[own]] ** 2 * now.local_scales[own])
        mu = now.coefficients[terms.common] if len(terms.common) else np.zeros(len(own))
        beta, d = now.coefficients[own[:-1]], now.coefficients[own[-1]]
        root = np.linalg.cholesky(gram[:-1, :-1] + np.diag(ROUNDING * np.diag(gram)[:-1] + d**2 * prior[:-1]))
        score = gram[:-1, -1] - d * prior[:-1] * (beta - mu[:-1])
        step = d * np.linalg.solve(root.T, np.linalg.solve(root, score) + rng.standard_normal(len(beta)))
        residual = np.r_[-step, d]
        proposed = np.sign(d) * np.sqrt(max(residual @ gram @ residual, 0) / rng.chisquare(max(gram[0, 0] - 1, 1)))
        if proposed and prior[-1] * ((proposed - mu[-1]) ** 2 - (d - mu[-1]) ** 2) < 2 * rng.standard_exponential():
            d = proposed
        now.coefficients[own] = np.r_[beta + step, d]
        mapped: Doubles = residual / d
        return mapped

    def follow(self, members: Members, latents: Floats, parameters: Arrays) -> Floats:
        """The latents, with the own effects that keep every total."""
        latents = latents.copy()
        for t, tier in reversed(list(enumerate(self.tiers))):
            if (mapping := parameters.get(f"cluster map {t}")) is not None:
                who, position = members.one_of_each(tier)
                own = mapping @ self._shared_rows(t, members, latents, who)
                latents[tier.own + members.offset] = own.take(position, axis=1)
        return latents
