"""`gerbil run` and `gerbil impute` at a terminal."""

import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

import click

from gerbil.errors import InputError
from gerbil_pipeline.budget import PREFECT, Budget, Demand
from gerbil_pipeline.cluster.local import workers_in_advance
from gerbil_pipeline.config import Config
from gerbil_pipeline.nightly.checks import HeldError
from gerbil_pipeline.progress import Event
from gerbil_pipeline.published.status import attempting
from gerbil_pipeline.reading import input_files
from gerbil_pipeline.reading.listing import OutageError

from .command import HELD, is_verbose
from .launch import Request, Watcher, run_directly
from .progress import watching
from .results import Outcome, summary, types
from .starting import Embedded, loading
from .text import one_line


def carry_out(request: Request, direct: bool, server: Embedded | None) -> None:
    with attempting(request.config):
        _carry_out(request, direct, server)


def _carry_out(request: Request, direct: bool, server: Embedded | None) -> None:
    started = time.monotonic()
    config = request.load()
    with suppress(OutageError):  # the flow tries that again
        input_files(config.source)  # a mistyped key or path need not wait for a server to start
    declared = {name for name, variable in config.survey.variables.items() if variable.type or variable.derived}

    def show_inferred(items: list[dict[str, Any]]) -> None:
        if inferred := [item for item in items if item["name"] not in declared]:
            click.echo("Inferred types (to change one, declare it in a config; `gerbil init` writes one):")
            click.echo(f"{types(inferred)}\n")
            if any(item["type"] == "ordinal" for item in inferred):
                click.echo("Numbers count as ordered. Declare codes without an order, such as regions, categorical.\n")

    try:
        with watching(verbose=is_verbose()) as progress:
            watcher = Watcher(progress, show_inferred)
            outcome = run_directly(request, watcher) if direct else _run_with_prefect(request, watcher, config, server)
    except HeldError as held:
        click.echo(summary(Outcome(config.output, held.run.path, held.run.report, held.run.record, None, held.reasons)))
        click.echo(f"Error: {one_line(held)}", err=True)
        raise SystemExit(HELD) from None
    click.echo(summary(outcome if outcome.seconds is None else replace(outcome, seconds=time.monotonic() - started)))


def _run_with_prefect(request: Request, watcher: Watcher, config: Config, server: Embedded | None) -> Outcome:
    watcher.progress(Event("prefect", "started"))
    with workers_in_advance(_first_workers(request, config), config.settings.method):
        with loading():
            from .server import connect
        with connect(server):
            from .flow import run_flow

            watcher.progress(Event("prefect", "done"))
            return run_flow(request, watcher)


def _first_workers(request: Request, config: Config) -> int:
    """The local workers that are sure to be wanted, and to fit."""
    compute = config.compute
    if request.scheduler or (compute.scheduler and not request.workers):
        return 0
    try:
        return Budget(compute.memory, request.workers or compute.workers, PREFECT).workers(Demand(), useful=2)
    except InputError:  # the job judges that, once the server is there to be measured
        return 0
