"""Imputation out of core: config, reading, the store, Dask, publishing, export and the report.

Every worker and command imports this package, so its two functions load what they need only when called.
"""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .published.runs import Run

__all__ = ["open_run", "run"]


def run(
    config: str | os.PathLike[str] | Mapping[str, Any], *, workers: int | None = None, scheduler: str | None = None
) -> "Run":
    """Impute as `gerbil run --direct` does: after a failure it carries on, and with nothing changed it does nothing.

    Parameters
    ----------
    config
        A config file, or its content. The relative paths of a dict start at the working directory.
    workers, scheduler
        They override the config's `compute` block.

    Returns
    -------
    Run
        With `scan(k)`, `pool(...)`, `record`, `imputations`, `path` and `report`.

    Raises
    ------
    InputError
        If the config or the data is at fault.
    RuntimeError
        If the run is held, because a check in `output.require` failed. The error's `run` is that run.

    Warns
    -----
    RuntimeWarning
        With the verdict, if the run has findings; and if its data is unlike the last run's.
    """
    from .config import load_config, parse_config
    from .job import Job
    from .nightly.checks import unlike_last_run
    from .published.status import attempting

    with attempting(config if isinstance(config, Mapping) else Path(config)):
        parsed = parse_config(config, Path.cwd()) if isinstance(config, Mapping) else load_config(Path(config))
        with Job(parsed, workers, scheduler) as job:
            done = job.run()
    if unlike := unlike_last_run(done.record.get("comparison")):
        warnings.warn(" ".join(unlike), RuntimeWarning, stacklevel=2)
    if done.record.get("findings"):
        warnings.warn(f"{done.record['verdict']} See {done.report}", RuntimeWarning, stacklevel=2)
    return done


def open_run(output: str | os.PathLike[str]) -> "Run":
    """The latest published run under a folder or URL. An older one is opened by its own folder, OUTPUT/runs/NAME.

    Raises InputError if there is no complete run there.
    """
    from .published import runs

    return runs.open_run(os.fspath(output))
