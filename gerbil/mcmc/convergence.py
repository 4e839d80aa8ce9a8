"""When chains have run long enough.

An imputation needs a chain that has forgotten its start, not hundreds of effective draws. So each of three faults
counts only if it is both beyond chance and large against the trace's posterior error:

- the chains disagree, by the rank-normalised split R-hat (Vehtari et al. 2021);
- they drift together. R-hat misses a slow drift, which hides in the noise of the imputations and is the same in all;
- the residuals of those who answered are not yet zero on average.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri, fdtri, ndtri, stdtrit

from ..methods.interface import Method, Trace

Doubles = NDArray[np.float64]
Traces = NDArray[np.float64]  # [chain, iteration, trace]

# The same chains decide whatever the number of imputations, so that asking for more changes none of the first.
PILOT_CHAINS = 4
CHECKS = (30, 45, 70, 100, 140, 200)
WARM_CHECKS = (12, 20, *CHECKS)
SHORTEST = 20  # iterations from a fresh start, below which no check could tell
STUCK = 100.0  # the R-hat of chains that differ and stand still, in place of infinity
SATURATED = 1.65  # ranks saturate, so no limit may be higher than this
SMALLEST_DRIFT = 0.5  # posterior errors, from the third quarter of the run to the fourth
SMALLEST_RESIDUAL = 0.05


class Fault(IntEnum):
    NONE, DISAGREEING, DRIFTING, OFF_THE_ANSWERS = range(4)


class Tolerance(NamedTuple):
    typical: float  # a settled trace's variance between half-chains, as a share of that within them
    most: float  # the same for any trace, however many there are
    false_alarms: float  # the chance of one, over all traces
    false_drifts: float  # likewise. Running on costs only time.


SETTLED = Tolerance(0.45, 1.3, 0.05, 0.25)  # chains stop
DOUBTFUL = Tolerance(0.7, 1.7, 0.01, 0.01)  # chains draw a warning


@dataclass(frozen=True)
class Convergence:
    """The arrays have one entry for each trace."""

    iterations: int
    rhat: Doubles  # NaN where a trace does not move
    limit: float
    faults: NDArray[np.intp]
    sizes: Doubles  # of the faults, in posterior errors
    needed: Doubles  # iterations in which chains that disagree would meet

    @property
    def unsettled(self) -> NDArray[np.intp]:
        """The traces with a fault, worst first."""
        found = np.flatnonzero(self.faults)
        return found[np.argsort(-self.sizes[found], kind="stable")]


def normalised_halves(traces: Traces) -> Traces:
    """Drop the first half of each chain, split the rest in two, and replace values by their normal scores."""
    chains, iterations, count = traces.shape
    length = iterations // 4
    kept = np.nan_to_num(traces[:, iterations - 2 * length :]).reshape(2 * chains * length, count)
    scores = np.empty_like(kept)
    for k, (values, ordered) in enumerate(zip(kept.T, np.sort(kept.T), strict=True)):
        rank = (ordered.searchsorted(values, "left") + ordered.searchsorted(values, "right") + 1) / 2
        scores[:, k] = ndtri((rank - 3 / 8) / (len(kept) + 1 / 4))
    return scores.reshape(2 * chains, length, count)


def split_rhat(traces: Traces, tolerance: Tolerance) -> tuple[Doubles, float]:
    """R-hat of each trace, and a limit that allows for their number (Bonferroni, at 5%)."""
    halves = normalised_halves(traces)
    parts, length, count = halves.shape
    within, between = halves.var(1, ddof=1).mean(0), halves.mean(1).var(0, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        rhat = np.where(within + between > 1e-12, np.sqrt(1 - 1 / length + between / within).clip(0, STUCK), np.nan)
    settled = min(tolerance.typical * chdtri(parts - 1, 0.05 / count) / (parts - 1), tolerance.most)
    independent = fdtri(parts - 1, parts * (length - 1), 1 - 0.05 / count) / length  # the larger, in short chains
    return rhat, min(float(np.sqrt(1 - 1 / length + max(settled, independent))), SATURATED)


def _quarterly_changes(traces: Traces) -> Traces:
    """[chain, position, trace]: the change from the mean of one quarter of the run to that of the next, with the pair
    at every position after the first quarter."""
    length = traces.shape[1] // 4
    sums = np.pad(traces[:, -3 * length :].cumsum(1), ((0, 0), (1, 0), (0, 0)))
    means = (sums[:, length:] - sums[:, :-length]) / length
    return means[:, length:] - means[:, :-length]


def assess(traces: Traces, described: Sequence[Trace], tolerance: Tolerance) -> Convergence:
    chains, iterations, count = traces.shape
    faults, sizes = np.zeros(count, np.intp), np.zeros(count)
    if iterations < 8 or count == 0:
        return Convergence(iterations, np.full(count, np.nan), np.inf, faults, sizes, sizes)
    traces = np.nan_to_num(traces)
    errors, chance, length = (
        np.array([each.error for each in described]),
        tolerance.false_alarms / count,
        iterations // 4,
    )
    halves = traces[:, -2 * length :].reshape(2 * chains, length, count).mean(1)
    changes = _quarterly_changes(traces)

    def note(fault: Fault, found: NDArray[np.bool_], size: Doubles) -> None:
        faults[found], sizes[found] = fault, np.abs(size / errors)[found]

    # Chains that stand as far apart as independent draws would are slow, but not wrong.
    rhat, limit = split_rhat(traces, tolerance)
    between, freedom = halves.var(0, ddof=1), max(chains - 1, 1)
    note(
        Fault.DISAGREEING, (rhat > limit) & (between > errors**2 * chdtri(freedom, chance) / freedom), np.sqrt(between)
    )
    # A random walk covers a distance in the square of that distance over the variance of its steps.
    needed = 4 * length * between / np.maximum((changes**2).mean((0, 1)), 1e-12)

    if chains > 1:  # how the chains' changes differ from one another shows how large chance makes them
        drift, noise = changes[:, -1].mean(0), np.sqrt(changes.var(0, ddof=1).mean(0) / chains)
        beyond_chance = -stdtrit(2 * (chains - 1), tolerance.false_drifts / count / 2) * noise
        note(Fault.DRIFTING, np.abs(drift) > np.maximum(beyond_chance, SMALLEST_DRIFT * errors), drift)

    # The prior and the draws can only push a residual correlation below zero.
    statistics, level = np.array([each.statistic for each in described]), halves[1::2].mean(0)
    off = np.select([statistics == "mean residual", statistics == "residual correlation"], [np.abs(level), level], 0)
    note(Fault.OFF_THE_ANSWERS, off > np.maximum(-ndtri(chance / 2) * errors / np.sqrt(chains), SMALLEST_RESIDUAL), off)
    return Convergence(iterations, rhat, limit, faults, sizes, needed)


def too_short(method: Method, iterations: int) -> bool:
    """Whether a length that the user chose leaves it open if the chains had settled."""
    chosen, wanted = method.plan.settings.iterations != "auto", any(each.missing for each in method.plan.columns)
    return chosen and wanted and bool(method.traces) and iterations < (method.fixed_iterations or SHORTEST)
