"""A check that does not rest on chains disagreeing.

An equation that is fitted mostly on its own imputations moves too slowly for a drift to show. But at the posterior, the
residuals of those who answered have mean zero and are uncorrelated with the linear predictor, and short of it they are
not. These two are traced for the equations whose answers are the smallest share of their subsample.
"""

from collections.abc import Container

import numpy as np

from ...data.cells import Codes
from ..interface import Trace
from ..tracing import Tracer
from .model.system import System
from .numerics.registers import Doubles, Floats
from .p_step.priors import Priors, in_families

FEW = 0.25  # of its subsample. With more answers, an equation that has not arrived drifts fast enough to show.
MOST_EQUATIONS = 32
MOST_NESTED = 4  # of a categorical item. Its first category alone may depend on nothing.
FEWEST_ANSWERS = 50


class FixedPointCheck:
    def __init__(self, system: System, priors: Priors, respondents: int, selective: Container[int] = ()) -> None:
        """In the `selective` columns, who answered depends on the value, so the check does not hold."""
        parts = system.subsamples
        answers = np.zeros(len(parts.feeds))
        np.maximum.at(answers, parts.of_block, [block.counts.sum() for block in system.blocks])
        informing = np.r_[respondents, np.minimum(parts.feeds @ answers, respondents)[1:]]  # at most
        equations = in_families(system)
        shares = {
            e: system.blocks[each.block].counts.sum() / informing[parts.of_block[each.block]]
            for e, each in enumerate(equations)
            if each.row - system.first_rows[each.block] < MOST_NESTED and each.margin.sum() >= FEWEST_ANSWERS
            if not system.blocks[each.block].series and system.blocks[each.block].column not in selective
        }
        checked = sorted((e for e in shares if shares[e] < FEW), key=shares.__getitem__)[:MOST_EQUATIONS]
        self._priors, self._checked = priors, []
        for e in checked:
            block, position = (
                system.blocks[equations[e].block],
                equations[e].row - system.first_rows[equations[e].block],
            )
            self._checked.append((e, block, block.nested[position] if block.nested else 0))
        self.traces = tuple(
            Trace(block.column, statistic, block.counts[lowest:].sum() ** -0.5)
            for _, block, lowest in self._checked
            for statistic in ("mean residual", "residual correlation")
        )

    def tally(self, matrix: Floats, codes: Codes, coefficients: Doubles, variances: Doubles) -> Doubles:
        """The sums of `Tracer`, for the standardised residual and the linear predictor."""
        sums, priors = np.zeros((len(self._checked), 6)), self._priors
        for k, (e, block, lowest) in enumerate(self._checked):
            own, answered = slice(priors.starts[e], priors.starts[e + 1]), np.flatnonzero(codes[block.source] >= 0)
            answered = answered[block.states[codes[block.source, answered]] >= lowest]  # and in no earlier category
            w = coefficients[own] @ matrix[np.ix_(priors.rows[own], answered)]
            v = (matrix[priors.equations["row"][e], answered] - w) / np.sqrt(variances[e])
            sums[k] = len(answered), v.sum(), w.sum(), v @ v, w @ w, v @ w
        return sums

    @staticmethod
    def values(sums: Doubles) -> Doubles:
        return Tracer.values(sums).ravel()
