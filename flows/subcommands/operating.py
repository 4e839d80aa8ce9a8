"""Commands for nightly work."""

import json
from pathlib import Path

import click

from ..command import HELD, OTHER_FAULT, Command
from .options import (
    json_option,
    scheduler_option,
    workers_option,
)


@click.command(cls=Command)
@click.argument("output")
@json_option
@click.option("--check", is_flag=True, help="Exit with 0 only if the last attempt was published or had nothing to do.")
def status(output: str, as_json: bool, check: bool) -> None:
    """Show which steps are done, running or failed, and why."""
    from gerbil_pipeline.published.status import status

    from ..results import history

    found = status(output)
    click.echo(json.dumps(found, indent=2) if as_json else history(found))
    if check and found["state"] != "done":
        click.get_current_context().exit(HELD if found["state"] == "held" else OTHER_FAULT)


@click.command(cls=Command)
@click.argument("output")
@click.argument("run")
def publish(output: str, run: str) -> None:
    """Make RUN the latest: release a held run, or go back to an older one."""
    from gerbil_pipeline.commands.publish import publish

    chosen, withdrawn = publish(output, run)
    click.echo(f"The latest run is now {chosen.record['run']}, made {chosen.record['created']}.")
    if withdrawn:
        click.echo(f"The run {withdrawn} is withdrawn: until the input or the config changes, each night is held.")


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
