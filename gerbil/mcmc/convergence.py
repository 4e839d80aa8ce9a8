"""When chains have run long enough: rank-normalised split R-hat (Vehtari et al. 2021) over many traces."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri, fdtri, ndtri

from ..data.plan import Change
from ..methods.interface import Method

Traces = NDArray[np.float64]  # [chain, iteration, trace]

# The same chains decide whatever the number of imputations, so that asking for more changes none of the first.
PILOT_CHAINS = 4
CHECKS = (30, 45, 70, 100, 140, 200)
STUCK = 100.0  # the R-hat of chains that differ and stand still, in place of infinity


class Tolerance(NamedTuple):
    """Of the variance between half-chains, as a share of that within them."""

    typical: float  # for a settled trace: about its autocorrelation time over a quarter of the run
    most: float  # for any trace, however many there are: ranks saturate, and a steady drift scores only about 2


SETTLED = Tolerance(0.45, 1.3)  # chains stop
DOUBTFUL = Tolerance(0.7, 1.7)  # chains draw a warning


@dataclass(frozen=True)
class Convergence:
    iterations: int
    rhat: NDArray[np.float64]  # one per trace; NaN where a trace does not move
    limit: float

    @property
    def unsettled(self) -> NDArray[np.intp]:
        """The traces over the limit, worst first."""
        over = np.flatnonzero(self.rhat > self.limit)
        return over[np.argsort(-self.rhat[over], kind="stable")]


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


def assess(traces: Traces, tolerance: Tolerance) -> Convergence:
    """R-hat of each trace, and a limit that allows for their number (Bonferroni, at 5%)."""
    chains, iterations, count = traces.shape
    if iterations < 8 or count == 0:
        return Convergence(iterations, np.full(count, np.nan), np.inf)
    halves = normalised_halves(traces)
    length = halves.shape[1]
    within, between = halves.var(1, ddof=1).mean(0), halves.mean(1).var(0, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        rhat = np.where(within + between > 1e-12, np.sqrt(1 - 1 / length + between / within).clip(0, STUCK), np.nan)
    freedom = 2 * chains - 1
    settled = min(tolerance.typical * chdtri(freedom, 0.05 / count) / freedom, tolerance.most)
    independent = fdtri(freedom, 2 * chains * (length - 1), 1 - 0.05 / count) / length  # the larger, in short chains
    return Convergence(iterations, rhat, float(np.sqrt(1 - 1 / length + max(settled, independent))))


def choose_iterations(method: Method, run_pilots: Callable[[int], Traces]) -> int:
    """The length of every chain. `run_pilots(t)` takes the pilot chains to at least t iterations."""
    asked = method.plan.settings.iterations
    if asked != "auto":
        return asked
    if not method.traces:
        return 1
    if method.fixed_iterations:
        return method.fixed_iterations
    for iterations in CHECKS[:-1]:
        if not len(assess(run_pilots(iterations)[:, :iterations], SETTLED).unsettled):
            return iterations
    return CHECKS[-1]


def capped(method: Method, traces: Traces) -> bool:
    return method.plan.settings.iterations == "auto" and traces.shape[1] == CHECKS[-1]


def judge(method: Method, traces: Traces) -> Convergence:
    """The verdict on a finished run. One that the cap stopped is held to the limit that it failed to meet."""
    return assess(traces, SETTLED if capped(method, traces) else DOUBTFUL)


def unsettled_items(method: Method, traces: Traces) -> tuple[Change, ...]:
    """A warning for each item whose chains still disagree."""
    verdict = judge(method, traces)
    worst: dict[str, float] = {}
    for trace in verdict.unsettled:
        worst.setdefault(method.plan.columns[method.traces[trace].column].item.name, verdict.rhat[trace])
    stop = f"at the cap of {verdict.iterations}" if capped(method, traces) else f"after {verdict.iterations}"
    slow = f"(limit {verdict.limit:.2f}) {stop} iterations; set `iterations` to a larger number"
    stuck = f"its chains differ and stand still {stop} iterations, as when other answers all but decide it; "
    stuck += "declare that rule with `asked_if` or `derived`, or compare with another `method`"
    return tuple(
        Change(name, "not converged", f"R-hat is {rhat:.2f} {slow}" if rhat < STUCK else stuck, "convergence")
        for name, rhat in worst.items()
    )
