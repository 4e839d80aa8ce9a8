"""Nesterov's momentum in a chain's first iterations, which shortens the way from its start.

In a direction with autocorrelation r, a chain comes nearer to the posterior by the factor r in each iteration. If the
I step is given each draw x[t] carried on to

    x[t] + MOMENTUM (x[t] - x[t - 1])

the factor is about sqrt(MOMENTUM r), for r up to 0.94. This is part of the start: it ends before the iterations that
are judged, and a run too short for that has none. It widens the draws, so it is only for equations with ample events.
"""

from dataclasses import dataclass

import numpy as np

from ..interface import Arrays
from .model.terms import PRODUCT
from .numerics.registers import Doubles
from .p_step.priors import Priors

MOMENTUM = 0.6
FIRST_STEP, LAST_STEP = 3, 12  # the first P step leaves the start, by a jump that says nothing of the next
FEWEST_ITERATIONS = 20
# Of the last draw, beside the parameters for as long as the momentum lasts.
COEFFICIENTS, VARIANCES = "drawn coefficients", "drawn variances"


@dataclass(frozen=True, eq=False)
class Momentum:
    by_term: Doubles
    by_equation: Doubles

    @classmethod
    def of(cls, priors: Priors, iterations: int | str) -> "Momentum":
        ample = (priors.floors[:, PRODUCT] > 0) & (isinstance(iterations, str) or iterations >= FEWEST_ITERATIONS)
        by_entry = np.where(ample, MOMENTUM, 0.0)
        return cls(by_entry.repeat(np.diff(priors.starts)), by_entry[: len(priors.equations)])

    def begun(self, drawn: Arrays) -> Arrays:
        remembered = {COEFFICIENTS: drawn["coefficients"], VARIANCES: drawn["variances"]}
        return drawn | remembered if self.by_equation.any() else drawn

    @staticmethod
    def lasts(previous: Arrays, step: int) -> bool:
        return COEFFICIENTS in previous and step <= LAST_STEP

    def carried_on(self, drawn: Arrays, previous: Arrays, step: int) -> Arrays:
        """Variances move on the logarithmic scale. The precision entries are left to the caller."""
        beta, variances, share = drawn["coefficients"], drawn["variances"], step >= FIRST_STEP
        return self.begun(drawn) | {
            "coefficients": beta + share * self.by_term * (beta - previous[COEFFICIENTS]),
            "variances": variances * (variances / previous[VARIANCES]) ** (share * self.by_equation),
        }
