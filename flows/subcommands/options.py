"""Options and helpers that subcommands share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..command import is_verbose

if TYPE_CHECKING:
    from gerbil_pipeline.progress import Progress

POSITIVE = click.IntRange(min=1)

id_option = click.option("--id", metavar="COLUMN", multiple=True, help="The respondent's identifier. Repeat for parts.")
join_option = click.option(
    "--join", metavar="FILE", multiple=True, help="Further items of the same respondents. Repeat for more files."
)
wave_option = click.option("--wave", metavar="COLUMN", help="The wave, in a panel with a row per respondent and wave.")
cluster_option = click.option(
    "--cluster", metavar="COLUMN", multiple=True, help="The sample's clusters. Repeat for nested ones, outermost first."
)
strata_option = click.option("--strata", metavar="COLUMN", help="The sample's strata.")
weight_option = click.option("--weight", metavar="COLUMN", help="Sampling weights.")
out_option = click.option("--out", required=True, metavar="DIR", help="A folder or URL for the results.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
direct_option = click.option("--direct", is_flag=True, help="Run the same steps with no Prefect server.")
workers_option = click.option("--workers", type=POSITIVE, metavar="N", help="Processes on this machine.")
scheduler_option = click.option("--scheduler", metavar="ADDRESS", help="Use this Dask cluster, not a local one.")


@contextmanager
def watch(step: str | None = None) -> "Iterator[Progress]":
    from gerbil_pipeline.progress import Event

    from ..progress import watching

    with watching(verbose=is_verbose()) as progress:
        if step:
            progress(Event(step, "started"))
        yield progress


def located(place: str) -> str:
    """A flow run may be retried from another folder."""
    return place if "://" in place or not place else str(Path(place).expanduser().absolute())


def stated(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
