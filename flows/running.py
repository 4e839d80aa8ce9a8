"""`gerbil run` and `gerbil impute` at a terminal."""

import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

import click

from gerbil_pipeline.nightly.checks import HeldError
from gerbil_pipeline.progress import Event
from gerbil_pipeline.published.status import attempting
from gerbil_pipeline.reading import input_files
from gerbil_pipeline.reading.listing import OutageError

from .command import HELD, is_verbose
from .launch import Request, Watcher, run_directly
from .progress import watching
from .results import Outcome, summary, types
from .text import one_line


def carry_out(request: Request, direct: bool) -> None:
    with attempting(request.config):
        _carry_out(request, direct)


def _carry_out(request: Request, direct: bool) -> None:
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
            outcome = (run_directly if direct else _run_with_prefect)(request, Watcher(progress, show_inferred))
    except HeldError as held:
        click.echo(summary(Outcome(config.output, held.run.path, held.run.report, held.run.record, None, held.reasons)))
        click.echo(f"Error: {one_line(held)}", err=True)
        raise SystemExit(HELD) from None
    click.echo(summary(outcome if outcome.seconds is None else replace(outcome, seconds=time.monotonic() - started)))


def _run_with_prefect(request: Request, watcher: Watcher) -> Outcome:
    watcher.progress(Event("prefect", "started"))
    from .server import connect

    with connect():
        from .flow import run_flow

        watcher.progress(Event("prefect", "done"))
        return run_flow(request, watcher)
