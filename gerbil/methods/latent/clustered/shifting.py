"""A move of a cluster's effect on one latent, which takes its members' latents along.

Where no member answered, their latents and the effect hold each other in place. So do they for a discrete item that has
one value in a cluster. The move goes along the direction h in the space of (f, v) that changes that latent's total
alone. The standard normal s = h'(f, v) gets the proposal s cos(angle) + noise sin(angle), which keeps its prior. The
latent's own residuals stay as they are, so Metropolis's rule accepts with probability

    exp(-sum of (new residual^2 - old residual^2) / (2 sigma^2))

over the members' later equations, provided that every answer stays what it is.
"""

from dataclasses import dataclass

import numpy as np

from ....data.cells import RESTRICTED, Codes
from ..model.blocks import FEW_LEVELS, LatentBlock
from ..model.interactions import Product
from ..model.system import System
from ..numerics.registers import Doubles, Flags, Floats, Indices
from .effects import Effects, Loadings

LEAST_LOADING = 1e-6


@dataclass(frozen=True, eq=False)
class SweptChunk:
    """A chunk after a sweep. Equations are in the system's order."""

    codes: Codes
    cuts: Floats
    matrix: Floats
    coefficients: Floats  # [equation, row]
    residuals: Floats  # [equation, respondent]
    weights: Floats  # likewise: 1 / sigma^2 for the respondents on whom it is fitted, else 0


class Shifts:
    """Of one level. Latents must be moved in the order of their equations."""

    def __init__(self, system: System, fit: SweptChunk, loadings: Loadings, effects: Effects) -> None:
        self.system, self.fit, self.effects = system, fit, effects
        self._own = np.where(np.abs(loadings.own) < LEAST_LOADING, LEAST_LOADING, loadings.own)[:, 0]
        self._scaled = loadings.factors / self._own[:, None]
        self._solved = np.linalg.solve(np.eye(self._scaled.shape[1]) + self._scaled.T @ self._scaled, self._scaled.T)

    def move(self, e: int, clusters: Indices, is_shared: bool, pinned: Flags, rng: np.random.Generator) -> None:
        """`pinned` marks the respondents who must keep their state, although they gave no answer."""
        fit, equation = self.fit, self.system.equations[e]
        block, first = self.system.blocks[equation.block], self.system.first_rows[equation.block]
        code = fit.codes[block.source]
        answered = (code >= 0) & (block.states[code.clip(0)] >= 0)
        chosen = np.bincount(clusters, fit.weights[e]) > 0
        if not is_shared or block.cuts_each > FEW_LEVELS + 1:
            chosen &= np.bincount(clusters, answered) == 0
        if not len(who := np.flatnonzero(chosen[clusters])):
            return
        moving, position = np.flatnonzero(chosen), (np.cumsum(chosen) - 1)[clusters[who]]

        along_factors, along_own, total = self._direction(e)
        present = along_factors @ self.effects.factors[:, moving] + along_own @ self.effects.own[:, moving]
        angle = np.pi / 2 * rng.uniform(0, 2, len(moving)).clip(max=1) ** 2  # half are fresh draws; others are smaller
        step = present * (np.cos(angle) - 1) + np.sin(angle) * rng.standard_normal(len(moving))
        products = self._products_of(equation.block)
        rows = np.r_[first : first + block.width, np.array([each.row for each in products], np.intp)]
        before = fit.matrix[np.ix_(rows, who)]
        after = before.copy()
        after[equation.row - first] += total * step[position]
        states = self._states(block, first, after)
        if block.indicators is not None:
            after[block.latents : block.width] = block.indicators[states].T
        for values, product in zip(after[block.width :], products, strict=True):
            one, other = (self._factor(k, who, equation.block, states) for k in (product.first, product.second))
            values[:] = one * other

        later = np.flatnonzero(fit.coefficients[:, rows].any(1))
        cells = np.ix_(later, who)
        change = fit.coefficients[np.ix_(later, rows)] @ (before - after)
        energy = (fit.weights[cells] * change * (fit.residuals[cells] + change / 2)).sum(0)
        breaks = (answered | pinned | (code <= RESTRICTED))[who] & (states != self._states(block, first, before))
        accepted = np.bincount(position, energy) < rng.standard_exponential(len(moving))
        accepted &= np.bincount(position, breaks) == 0
        fit.matrix[np.ix_(rows, who)] = np.where(accepted[position], after, before)
        fit.residuals[cells] += change * accepted[position]
        self.effects.factors[:, moving] += np.outer(along_factors, step * accepted)
        self.effects.own[:, moving] += np.outer(along_own, step * accepted)

    def _products_of(self, block: int) -> list[Product]:
        factors = self.system.factors
        return [
            each for each in self.system.products if block in (factors[each.first].block, factors[each.second].block)
        ]

    def _factor(self, k: int, who: Indices, moved: int, states: Indices) -> Doubles:
        """One side of a product, with the `moved` block in these states."""
        factor = self.system.factors[k]
        if factor.block < 0:
            states = self.fit.codes[factor.column, who].astype(np.intp)
        elif factor.block != moved:
            block, first = self.system.blocks[factor.block], self.system.first_rows[factor.block]
            states = self._states(block, first, self.fit.matrix[first : first + block.latents, who])
        return factor.by_state[states]

    def _direction(self, e: int) -> tuple[Doubles, Doubles, float]:
        """h, which is the shortest (f, v) with Lambda f + D v = t e[j], scaled to length 1; and that t."""
        factors = self._solved[:, e] / self._own[e]
        own = (np.arange(len(self._own)) == e) / self._own - self._scaled @ factors
        length = np.sqrt(factors @ factors + own @ own)
        return factors / length, own / length, 1 / length

    def _states(self, block: LatentBlock, first: int, rows: Floats) -> Indices:
        inner = self.system.cuts_at[first : first + block.latents] + 1
        if block.nested and block.indicators is not None:
            above = rows[: block.latents] > self.fit.cuts[inner, None]
            return np.where(above.any(0), above.argmax(0), block.latents)
        return self.fit.cuts[inner[0] :][: block.cuts_each - 2].searchsorted(rows[0])
