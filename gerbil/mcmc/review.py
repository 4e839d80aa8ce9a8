"""What there is to say about a model once its chains have run."""

from collections.abc import Iterable

import numpy as np

from ..data.plan import Change
from ..methods.interface import Arrays, Method, Trace
from .convergence import Convergence, Fault, Traces
from .sharing import judge

MOST_ITERATIONS = 2000  # that are worth advising


def review_chains(method: Method, endings: Iterable[Arrays], traces: Traces) -> tuple[Change, ...]:
    """The method's own changes, each finding in the imputations' last parameters once, and what has not converged."""
    reviews: dict[tuple[str, str], Change] = {}
    for change in (change for parameters in endings for change in method.review(parameters)):
        reviews.setdefault((change.item, change.change), change)
    verdict = judge(method, traces)
    for k in verdict.unsettled:
        name, (fault, remedy) = (
            method.plan.columns[method.traces[k].column].item.name,
            explain(verdict, k, method.traces[k]),
        )
        reason = f"{fault} after {verdict.iterations} iterations. {remedy}".removesuffix(".")
        reviews.setdefault((name, "not converged"), Change(name, "not converged", reason, "convergence"))
    return (*method.changes, *reviews.values())


def explain(verdict: Convergence, k: int, trace: Trace) -> tuple[str, str]:
    """The fault of trace k, and its remedy. More iterations are advised only where the chains are seen to move."""
    if verdict.faults[k] == Fault.OFF_THE_ANSWERS:
        remedy = "Use `method: chained`, which fits each item on those who answered it."
        return "its equation still fits its own imputations better than the answers", remedy
    if verdict.faults[k] == Fault.DRIFTING:
        return f"all chains still drift in its {trace.statistic}", f"Set `iterations: {4 * verdict.iterations}`."
    fault = f"the chains disagree on its {trace.statistic} (R-hat {verdict.rhat[k]:.2f}, limit {verdict.limit:.2f})"
    if verdict.needed[k] > MOST_ITERATIONS:
        remedy = (
            "They all but stand still, so more iterations will not help. If other answers decide this one, declare "
            "that under `edits`, `asked_if` or `derived`, or `exclude` them from its predictors."
        )
        return fault, remedy
    return fault, f"Set `iterations: {100 * int(np.ceil(max(verdict.needed[k], 3 * verdict.iterations) / 100))}`."
