"""Commands for nightly work."""

import json
from pathlib import Path

import click

from ..command import Command
from .options import (
    json_option,
    scheduler_option,
    workers_option,
)


@click.command(cls=Command)
@click.argument("output")
@json_option
def status(output: str, as_json: bool) -> None:
    """Show which steps are done, running or failed, and why."""
    from gerbil_pipeline.published.status import status

    from ..results import history

    found = status(output)
    click.echo(json.dumps(found, indent=2) if as_json else history(found))


@click.command(cls=Command)
@click.argument("config")
@click.option("--cron", default="0 2 * * *", show_default=True, metavar="SCHEDULE", help="When to run.")
@click.option("--timezone", metavar="ZONE", help="Such as Europe/Oslo.  [default: this machine's]")
@click.option("--name", metavar="NAME", help="Of the deployment.  [default: from the config's name]")
@workers_option
@scheduler_option
def serve(
    config: str, cron: str, timezone: str | None, name: str | None, workers: int | None, scheduler: str | None
) -> None:
    """Run a config on a schedule, as a Prefect deployment."""
    from ..launch import Request
    from ..schedule import serve

    request = Request(str(Path(config).absolute()), workers, scheduler)
    request.load()  # a mistake should show now, not at 02:00
    serve(request, cron, timezone, name, click.echo)
