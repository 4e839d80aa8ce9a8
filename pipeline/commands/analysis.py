"""`gerbil pool`: an analysis of each imputation of a run, combined by Rubin's rules."""

from typing import Any

from gerbil.analysis.fitting import analyse
from gerbil.analysis.options import Options
from gerbil.analysis.summary import Analysis

from ..progress import Event, Progress
from ..published.runs import Run
from ..published.source import Published


def pool_formula(run: Run, formula: str, *given: Any, progress: Progress | None = None, **options: Any) -> Analysis:
    """The further arguments are those of `Options`."""

    def fitted(k: int) -> None:
        if progress:
            progress(Event("pool", "advanced", k, run.imputations))

    return analyse(Published(run), formula, Options(*given, **options), fitted)
