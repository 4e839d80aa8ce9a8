"""What the other items' equations say of a series, for the respondents who have a gap in it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..model.interactions import CarriedFactor
from ..model.system import System
from ..numerics.registers import Doubles, Floats, Indices
from ..p_step.priors import Priors
from ..parameters import Parameters
from .layout import SeriesLayout
from .redrawing import Likelihood


class ProductTerm(NamedTuple):
    """A product in an equation, of which the series is a factor."""

    wave: int
    equation: int
    by_code: Doubles
    weights: Floats  # by respondent


class Fit:
    """A chunk's residuals, and the coefficients, both over their equations' sigma."""

    def __init__(self, system: System, priors: Priors, parameters: Parameters, matrix: Floats, cuts: Floats) -> None:
        self._system, self._matrix, self._cuts = system, matrix[: system.size], cuts
        self._scales = parameters.variances[:, None].astype(np.float32) ** -0.5
        starts = priors.starts[: len(self._scales) + 1]
        values = parameters.coefficients[: starts[-1]].astype(np.float32) * self._scales[:, 0].repeat(np.diff(starts))
        loadings = csr_array((values, priors.rows, starts), shape=(len(self._scales), system.size))
        self._residuals = matrix[priors.equations["row"]] * self._scales - loadings @ self._matrix
        self._loadings = loadings.tocsc()

    def likelihood_of(self, layout: SeriesLayout, who: Indices) -> Likelihood:
        slopes = self._loadings[:, layout.rows].toarray().astype(float) * (layout.blocks >= 0)
        slopes[layout.equations[layout.modelled]] = 0
        terms = sorted(self._product_terms(layout, who), key=lambda term: term.wave)
        curved, positions = np.unique(np.array([term.equation for term in terms], np.intp), return_inverse=True)
        linear = np.setdiff1d(np.flatnonzero(slopes.any(1)), curved)
        return Likelihood(
            gradient=(self._residuals[linear].T @ slopes[linear].astype(np.float32))[who].astype(float),
            curvature=slopes[linear].T @ slopes[linear],
            residuals=np.array(self._residuals[np.ix_(curved, who)].T, float, order="C"),
            slopes=np.array(slopes[curved].T, order="C"),
            term_starts=np.searchsorted([term.wave for term in terms], np.arange(len(layout.blocks) + 1)),
            term_equations=positions,
            term_values=np.array([term.by_code for term in terms]).reshape(-1, layout.width),
            term_weights=np.array(np.reshape([term.weights for term in terms], (-1, len(who))).T, float, order="C"),
        )

    def move(self, layout: SeriesLayout, who: Indices, changes: Doubles) -> None:
        """Add to the series' latents. `changes` is [wave, respondent]."""
        rows, equations = layout.rows[layout.modelled], layout.equations[layout.modelled]
        products = [each for each in self._system.products if self._own_factor(layout, each.first, each.second)]
        moved = np.r_[rows, [each.row for each in products]].astype(np.intp)
        before = self._matrix[moved]
        self._matrix[np.ix_(rows, who)] += changes[layout.modelled].astype(np.float32)
        for each in products:
            first, second = (self._factor_values(self._system.factors[k], who) for k in (each.first, each.second))
            self._matrix[each.row, who] = first * second
        shifts, loadings = self._matrix[moved] - before, self._loadings[:, moved]
        entered = np.unique(loadings.indices)
        self._residuals[entered] -= loadings[entered].toarray() @ shifts
        self._residuals[equations] += shifts[: len(rows)] * self._scales[equations]

    def _own_factor(self, layout: SeriesLayout, *pair: int) -> tuple[int, CarriedFactor, CarriedFactor] | None:
        """If one of these two factors is the series': its wave, that factor, and the other."""
        for own, other in (pair, pair[::-1]):
            if (block := self._system.factors[own].block) in layout.wave_of:
                return layout.wave_of[block], self._system.factors[own], self._system.factors[other]
        return None

    def _product_terms(self, layout: SeriesLayout, who: Indices) -> Iterator[ProductTerm]:
        for product in self._system.products:
            if found := self._own_factor(layout, product.first, product.second):
                (wave, own, other), held = found, self._loadings[:, [product.row]]
                states, is_square = self._system.blocks[own.block].states, product.first == product.second
                by_code = np.pad(own.by_state[states], (0, layout.width - len(states))) ** (1 + is_square)
                times = np.ones(len(who), np.float32) if is_square else self._factor_values(other, who)
                for equation, loading in zip(held.indices, held.data, strict=True):
                    yield ProductTerm(wave, equation, by_code, loading * times)

    def _factor_values(self, factor: CarriedFactor, who: Indices) -> Floats:
        row = self._matrix[factor.row, who]
        if factor.block < 0:
            return row
        if self._system.blocks[factor.block].nested:
            return row + factor.by_state.min()
        first = self._system.cuts_at[factor.row] + 1
        return factor.by_state[self._cuts[first : first + len(factor.by_state) - 1].searchsorted(row)].astype(
            np.float32
        )
