"""What the other items' equations say of a series, for the respondents who have a gap in it."""

import numpy as np
from scipy.sparse import csc_array

from ..model.interactions import CarriedFactor
from ..model.system import System
from ..numerics.registers import Floats, Indices
from .layout import SeriesLayout
from .redrawing import Likelihood


def likelihood_of(
    layout: SeriesLayout, loadings: csc_array, residuals: Floats, matrix: Floats, cuts: Floats, who: Indices
) -> Likelihood:
    """`loadings` is [equation, row] and `residuals` is [equation, respondent], both over the equations' sigma."""
    system, waves = layout.system, len(layout.blocks)
    slopes = loadings[:, layout.rows].toarray().astype(float) * (layout.blocks >= 0)
    slopes[layout.equations[layout.modelled]] = 0
    wave_of = {int(layout.blocks[wave]): wave for wave in layout.modelled}
    terms = []
    for product in system.products:
        pair = system.factors[product.first], system.factors[product.second]
        own, other = pair if pair[0].block in wave_of else pair[::-1]
        if own.block in wave_of:
            states = system.blocks[own.block].states
            by_code = np.pad(own.by_state[states], (0, layout.width - len(states)))
            is_square, held = product.first == product.second, loadings[:, [product.row]]
            times = np.ones(len(who)) if is_square else factor_values(system, other, matrix[other.row, who], cuts)
            for e, coefficient in zip(held.indices, held.data, strict=True):
                terms.append((wave_of[own.block], e, by_code ** (1 + is_square), coefficient * times))
    terms.sort(key=lambda term: term[0])
    held_in, positions = np.unique(np.array([term[1] for term in terms], np.intp), return_inverse=True)
    linear = np.setdiff1d(np.flatnonzero(slopes.any(1)), held_in)
    return Likelihood(
        gradient=(residuals[np.ix_(linear, who)].T @ slopes[linear].astype(np.float32)).astype(float),
        curvature=slopes[linear].T @ slopes[linear],
        residuals=np.array(residuals[np.ix_(held_in, who)].T, float, order="C"),
        slopes=np.array(slopes[held_in].T, order="C"),
        term_starts=np.searchsorted([term[0] for term in terms], np.arange(waves + 1)),
        term_equations=positions,
        term_values=np.array([term[2] for term in terms]).reshape(-1, layout.width),
        term_weights=np.array(np.reshape([term[3] for term in terms], (-1, len(who))).T, float, order="C"),
    )


def factor_values(system: System, factor: CarriedFactor, row: Floats, cuts: Floats) -> Floats:
    """From the values of its row of the matrix."""
    if factor.block < 0:
        return row
    if system.blocks[factor.block].nested:
        return row + factor.by_state.min()
    first = system.cuts_at[factor.row] + 1
    return factor.by_state[cuts[first : first + len(factor.by_state) - 1].searchsorted(row)].astype(np.float32)
