"""New respondents, imputed from a saved model."""

from pathlib import Path

from .progress import Progress
from .runs import Run


def apply(
    output: str | Path,
    new_data: str | Path,
    out: str | Path,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Run:
    """Publish under `out` a run like any other, but with no report."""
    raise NotImplementedError
