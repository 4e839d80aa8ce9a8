"""The checks of chains that share their warm-up.

Such chains agree whether or not they have settled, so their differences prove nothing. Three other things are judged:

- whether their common path still drifts;
- how long they must run apart, by the autocorrelation of a chain on a sample;
- whether they then stand no further apart than draws from the posterior would.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri, ndtri

from ..methods.interface import Method, Trace
from . import convergence
from .convergence import DOUBTFUL, SHORTEST, Convergence, Doubles, Fault, Tolerance, Traces

SHARED_FROM = 250_000  # respondents
FEWEST_SHARED = 12  # iterations
# What two imputations may have in common: a share of a trace's squared posterior error or, where few cells are
# imputed, of the variance of an estimate from the whole column.
MOST_REMEMBERED, MOST_OF_ESTIMATE = 0.25, 0.06
# The variance of the change between two stretches of a settled trace: times that of its fresh noise over their
# length, and times its squared posterior error, for what moves too slowly to show from one iteration to the next.
FRESH, SLOW = 4.0, 0.15


def shares_warm_up(method: Method) -> bool:
    plan = method.plan
    wanted = plan.settings.iterations == "auto" and plan.respondents >= SHARED_FROM
    return wanted and method.can_share and bool(method.traces)


def count_shared(traces: Traces) -> int:
    """The iterations that all chains have in common. Traces that stand still are alike for another reason."""
    if not traces.size:
        return 0
    traces = np.nan_to_num(traces)
    shared = int((traces != traces[0]).any((0, 2)).argmax())
    moves = np.diff(traces[0, :shared], axis=0).any(1).sum()
    return shared if shared >= FEWEST_SHARED and moves > shared / 2 else 0


def _fresh_variance(traces: Traces) -> Doubles:
    """Half the variance of the change from one iteration to the next, to which a steady drift adds nothing."""
    halved: Doubles = np.diff(traces, axis=1).var(1).mean(0) / 2
    return halved


def find_drifts(traces: Traces, errors: Doubles, tolerance: Tolerance) -> tuple[NDArray[np.bool_], Doubles]:
    """Which traces move beyond chance from the second third of the run to the last, and by how much."""
    length = traces.shape[1] // 3
    kept = np.nan_to_num(traces[:, -2 * length :])
    drift = kept[:, length:].mean((0, 1)) - kept[:, :length].mean((0, 1))
    fresh = _fresh_variance(kept)
    noise = np.sqrt(FRESH * fresh / length + SLOW * np.maximum(errors**2, fresh))
    return np.abs(drift) > -ndtri(tolerance.false_alarms / len(errors) / 2) * noise, drift


def iterations_to_part(traces: Doubles, errors: Doubles, imputed: Doubles) -> int:
    """From one chain's [iteration, trace], and the share of each trace's column that is imputed.

    Two chains that part from one state have, t iterations later,

        covariance = variance * autocorrelation^(2 t)

    A short chain understates both, so its autocorrelation is raised by twice its bias, (1 + 3 r) / iterations, and the
    variance follows. That counts up to the squared posterior error.
    """
    kept = np.nan_to_num(traces[len(traces) // 3 :])
    fresh, seen = _fresh_variance(kept[None]), kept.var(0).clip(1e-30)
    renewed = fresh / seen  # 1 - r
    renewed -= 2 * (4 - 3 * renewed).clip(0) / len(kept)
    variance = np.maximum(seen, np.minimum(fresh / renewed.clip(1e-6), errors**2))
    correlation = (1 - fresh / variance).clip(1e-6, 1 - 1e-6)
    excess = (variance / errors**2).clip(max=1) / np.maximum(MOST_REMEMBERED, MOST_OF_ESTIMATE / imputed)
    return int(np.ceil((np.log(excess.clip(1)) / (-2 * np.log(correlation))).max()))


def errors_of(described: Sequence[Trace]) -> Doubles:
    return np.array([each.error for each in described])


def judged_part(traces: Traces, shared: int) -> Traces:
    """What R-hat is taken from: the chains' own iterations or, while those are too few, the first one's whole path."""
    return traces[:1] if shared and traces.shape[1] - shared < SHORTEST else traces[:, shared:]


def assess_shared(traces: Traces, described: Sequence[Trace], shared: int, tolerance: Tolerance) -> Convergence:
    chains, iterations, count = traces.shape
    errors, part = errors_of(described), judged_part(traces, shared)
    verdict = convergence.assess(part, described, tolerance)
    if len(part) < chains:
        within = np.maximum(np.nan_to_num(traces[0, shared // 3 : shared]).var(0), errors**2)
        between = np.nan_to_num(traces[:, -3:]).mean(1).var(0, ddof=1)
        found = between > within * chdtri(chains - 1, tolerance.false_alarms / count) / (chains - 1)
        verdict.faults[found], verdict.sizes[found] = Fault.DISAGREEING, (np.sqrt(between) / errors)[found]
    found, drift = find_drifts(traces, errors, tolerance)
    verdict.faults[found], verdict.sizes[found] = Fault.DRIFTING, np.abs(drift / errors)[found]
    return replace(verdict, iterations=iterations)


def judge(method: Method, traces: Traces) -> Convergence:
    """The verdict on a finished run, whether or not its chains shared a warm-up."""
    shared = count_shared(traces)
    if shared:
        return assess_shared(traces, method.traces, shared, DOUBTFUL)
    return convergence.assess(traces, method.traces, DOUBTFUL)
