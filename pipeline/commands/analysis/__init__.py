"""`gerbil pool`: an analysis of each imputation of a run, combined by Rubin's rules."""

from gerbil.analysis import fitting
from gerbil.analysis.summary import Analysis

from ...progress import Event, Progress
from ...published.runs import Run
from .published import Published


def pool_formula(
    run: Run,
    formula: str,
    family: str | None = None,
    weight: str | None = None,
    cluster: str | None = None,
    progress: Progress | None = None,
) -> Analysis:
    def fitted(k: int) -> None:
        if progress:
            progress(Event("pool", "advanced", k, run.imputations))

    return fitting.pool_formula(Published(run), formula, family, weight, cluster, fitted)
