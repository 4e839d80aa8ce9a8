"""The findings that `gerbil.impute` warns of: those that need no replicates of the data."""

from collections.abc import Callable, Iterator, Sequence

from ..data.plan import Change
from ..diagnostics.counts import FlagCounts, missingness, most_flags
from ..diagnostics.findings import Finding, reviewed, unanswered, unsettled, warned
from ..diagnostics.mixing import convergence
from ..mcmc.convergence import Traces
from ..methods.interface import Arrays, Method
from ..table.model import Model

MOST_FINDINGS = 10  # in one warning


def warnings_of(
    model: Model,
    method: Method,
    traces: Traces,
    endings: Sequence[Arrays],
    changes: Sequence[Change],
    count_flags: Callable[[], FlagCounts],
) -> Iterator[str]:
    """One message on the chains and one on all else, so that each can be filtered."""
    waves = [str(wave) for wave in model.waves]
    cells = missingness(model.plan, waves, most_flags(model.plan), model.plan.respondents)
    if any(unanswered(cells)):  # only then is the exact count worth a pass over the imputations
        cells = missingness(model.plan, waves, count_flags(), model.plan.respondents)
    if slow := [change for change in changes if change.kind == "convergence"]:
        yield f"The chains have not converged for {', '.join(repr(change.item) for change in slow)}: {slow[0].reason}."
    else:
        yield from map(_told, unsettled(method, traces.shape[1], convergence(method, waves, traces), cells))
    if found := [*warned(changes), *unanswered(cells), *reviewed(method, endings)]:
        lines = ["The imputations need a look.", *map(_told, found[:MOST_FINDINGS])]
        more = len(found) - MOST_FINDINGS
        yield "\n  ".join(lines + ([f"and {more:,} more, in `diagnostics.findings`."] if more > 0 else []))


def _told(finding: Finding) -> str:
    whose = "" if finding.item is None else f"{finding.item}: "
    return f"{whose}{finding.finding} {finding.remedy}".rstrip()
