"""Commands that impute."""

import time
from pathlib import Path
from typing import Any

import click

from ..command import Command
from ..starting import loading, server_in_advance
from .options import (
    POSITIVE,
    cluster_option,
    direct_option,
    id_option,
    join_option,
    located,
    out_option,
    scheduler_option,
    stated,
    strata_option,
    watch,
    wave_option,
    weight_option,
    workers_option,
)


@click.command(cls=Command)
@click.argument("config")
@direct_option
@workers_option
@scheduler_option
def run(config: str, direct: bool, workers: int | None, scheduler: str | None) -> None:
    """Impute as a config file says.

    Run again after a failure, it carries on; with nothing changed, it does nothing.
    """
    _carry_out(str(Path(config).absolute()), workers, scheduler, direct)


@click.command(cls=Command)
@click.argument("data")
@out_option
@id_option
@wave_option
@join_option
@cluster_option
@strata_option
@weight_option
@click.option("--imputations", type=POSITIVE, metavar="M", help="Completed copies to make.  [default: 5]")
@click.option("--iterations", metavar="N|auto", help="Iterations of the sampler.  [default: auto]")
@click.option("--seed", type=int, metavar="N", help="The same seed gives the same result.  [default: 1]")
@click.option("--method", metavar="NAME", help="gerbil, chained, hotdeck or hybrid.  [default: gerbil]")
@click.option("--learn-skips", is_flag=True, default=None, help="Leave blank what a group was never asked.")
@direct_option
@workers_option
@scheduler_option
def impute(
    data: str, out: str, direct: bool, workers: int | None, scheduler: str | None, iterations: str | None, **given: Any
) -> None:
    """Impute a file with no config; types are inferred and shown."""
    keys = {key: given.pop(key) for key in ("wave", "strata", "weight")}
    ids = list(given.pop("id"))
    keys |= {"id": ids[0] if len(ids) == 1 else ids or None, "join": list(map(located, given.pop("join"))) or None}
    config = {
        "input": stated(path=located(data), cluster=list(given.pop("cluster")) or None, **keys),
        "model": stated(iterations=int(iterations) if iterations and iterations.isdecimal() else iterations, **given),
        "output": {"path": located(out)},
    }
    _carry_out(config, workers, scheduler, direct)


def _carry_out(config: str | dict[str, Any], workers: int | None, scheduler: str | None, direct: bool) -> None:
    with server_in_advance(direct) as server:
        with loading():
            from ..launch import Request
            from ..running import carry_out
        carry_out(Request(config, workers, scheduler), direct, server)


@click.command(cls=Command)
@click.argument("output")
@click.argument("new_data")
@out_option
@workers_option
@scheduler_option
def apply(output: str, new_data: str, out: str, workers: int | None, scheduler: str | None) -> None:
    """Impute new respondents from a saved model, without refitting."""
    from gerbil_pipeline.commands.apply import apply

    from ..results import Outcome, summary

    started = time.monotonic()
    with watch() as progress:
        applied = apply(output, new_data, out, workers, scheduler, progress)
    click.echo(summary(Outcome(out, applied.path, applied.report, applied.record, time.monotonic() - started)))
