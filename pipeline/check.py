"""What a config would do, and what it would cost."""

from typing import Any

from .config import Config
from .progress import Progress


def check(config: Config, progress: Progress | None = None) -> dict[str, Any]:
    """Plain JSON data. Raises InputError for all that a run would refuse. Writes nothing under the output.

    rows, respondents, waves, chunks, method, imputations, items, changes, warnings   as in a run's record
    workers, streaming      how many would run, and whether chunks would stream through Zarr
    memory                  {budget, least, peak} in bytes
    disk                    {needed, free} in bytes; free is None on an object store
    iterations, seconds     [least, most] each; they differ under `iterations: auto`
    """
    raise NotImplementedError
