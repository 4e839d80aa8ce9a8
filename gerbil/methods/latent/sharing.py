"""How a shared warm-up begins from a sample's parameters, and how the imputations' chains part from it.

Neither move leaves the posterior unchanged. Each only chooses the start of a chain, which then runs on everybody.
"""

import numpy as np

from .model.system import System
from .numerics.registers import Doubles, Flags
from .numerics.tables import Table
from .p_step.priors import Priors, in_families
from .parameters import Parameters

FEWEST_EVENTS = 25  # in the sample. With fewer, the fit to everybody's answers is the better start.
DISPERSION = 10.0  # the variance of a parting chain's first draw, over that of a P step
MOST_MISFIT = 0.02  # the share by which that may raise an equation's residual variance


def adopt(
    own: Parameters, settled: Parameters, system: System, priors: Priors, thresholds: Table, share: float
) -> None:
    """Overwrite `own` with the parameters of a sample, for each family of equations that has enough events in it."""
    equations = in_families(system)
    events = np.array([each.margin.sum() - each.margin.max() for each in equations]) * share
    taken: Flags = np.zeros(len(priors.starts) - 1, bool)
    for first, end, common in priors.families.tolist():
        taken[first:end] = events[first:end] >= FEWEST_EVENTS
        if common >= 0:
            taken[common] = taken[first:end].any()
    terms, fitted = taken.repeat(np.diff(priors.starts)), taken[: len(equations)]
    cuts = np.isin(thresholds["row"], priors.equations["row"][fitted])
    chosen = {"coefficients": terms, "local_scales": terms, "group_scales": taken, "variances": fitted}
    for name, where in (chosen | {"thresholds": cuts}).items():
        getattr(own, name)[where] = getattr(settled, name)[where]


def disperse(drawn: Parameters, first: Parameters, second: Parameters, system: System, priors: Priors) -> None:
    """Add to a draw's coefficients and log variances a multiple of the difference between two others.

    A P step's variance is that of complete data, V. In a direction with autocorrelation r, the posterior's is
    V / (1 - r), and chains that part from one state lack a share r^(2 t) of it after t iterations. A first draw of
    variance V / (1 - r) makes that up. DISPERSION suits r = 0.9; quicker directions forget the excess.
    """
    answers = np.array([each.margin.sum() for each in in_families(system)])
    terms = np.diff(priors.starts)[: len(answers)]
    factors: Doubles = np.sqrt(((MOST_MISFIT * answers / terms).clip(1, DISPERSION) - 1) / 2)
    own = slice(terms.sum())
    drawn.coefficients[own] += factors.repeat(terms) * (first.coefficients - second.coefficients)[own]
    drawn.variances[:] *= (first.variances / second.variances) ** factors
