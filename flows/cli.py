"""The `gerbil` command. Each subcommand imports what it needs when it is called, so that --help answers at once."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .command import Command, is_verbose, verbose_option

if TYPE_CHECKING:
    from gerbil_pipeline.progress import Progress

POSITIVE = click.IntRange(min=1)

id_option = click.option("--id", metavar="COLUMN", help="The respondent's identifier.")
wave_option = click.option("--wave", metavar="COLUMN", help="The wave, in a panel with a row per respondent and wave.")
out_option = click.option("--out", required=True, metavar="DIR", help="A folder or URL for the results.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
direct_option = click.option("--direct", is_flag=True, help="Run the same steps with no Prefect server.")
workers_option = click.option("--workers", type=POSITIVE, metavar="N", help="Processes on this machine.")
scheduler_option = click.option("--scheduler", metavar="ADDRESS", help="Use this Dask cluster, not a local one.")


class Commands(click.Group):
    command_class = Command

    def list_commands(self, context: click.Context) -> list[str]:
        return list(self.commands)


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="gerbil-pipeline", message="gerbil %(version)s")
@verbose_option
def main() -> None:
    """Multiple imputation of large surveys and panels.

    \b
    Start with:  gerbil impute survey.csv --out out
    then:        gerbil export out --to imputed.csv
    """


@main.command()
@click.argument("config")
@direct_option
@workers_option
@scheduler_option
def run(config: str, direct: bool, workers: int | None, scheduler: str | None) -> None:
    """Impute as a config file says.

    Run again after a failure, it carries on; with nothing changed, it does nothing.
    """
    from .launch import Request
    from .running import carry_out

    carry_out(Request(str(Path(config).absolute()), workers, scheduler), direct)


@main.command()
@click.argument("data")
@out_option
@id_option
@wave_option
@click.option("--imputations", type=POSITIVE, metavar="M", help="Completed copies to make.  [default: 5]")
@click.option("--iterations", metavar="N|auto", help="Iterations of the sampler.  [default: auto]")
@click.option("--seed", type=int, metavar="N", help="The same seed gives the same result.  [default: 1]")
@click.option("--method", metavar="NAME", help="gerbil, chained, hotdeck or hybrid.  [default: gerbil]")
@direct_option
@workers_option
@scheduler_option
def impute(
    data: str, out: str, direct: bool, workers: int | None, scheduler: str | None, iterations: str | None, **given: Any
) -> None:
    """Impute a file with no config; types are inferred and shown."""
    from .launch import Request
    from .running import carry_out

    config = {
        "input": _stated(path=_located(data), id=given.pop("id"), wave=given.pop("wave")),
        "model": _stated(iterations=int(iterations) if iterations and iterations.isdecimal() else iterations, **given),
        "output": {"path": _located(out)},
    }
    carry_out(Request(config, workers, scheduler), direct)


@main.command()
@click.argument("data")
@id_option
@wave_option
@click.option("--encoding", metavar="NAME", help="Of a text file, such as cp1252.")
@click.option("--separator", metavar="SIGN", help="Between the fields of a text file.")
@click.option("--decimal", metavar="SIGN", help="The decimal mark: . or ,")
@click.option("--header-row", type=POSITIVE, metavar="N", help="The line that names the columns.")
@click.option("--label-rows", type=click.IntRange(min=0), metavar="N", help="Lines of labels under the names.")
@click.option("--sheet", metavar="NAME", help="Of a workbook.")
def init(data: str, id: str | None, wave: str | None, **reading: Any) -> None:
    """Print a commented config inferred from a file.

    The options are needed only where the file leaves a doubt.
    """
    from gerbil_pipeline.proposal import propose_config

    click.echo(propose_config(data, id, wave, **reading).encode(), nl=False)  # UTF-8, whatever the locale


@main.command()
@click.argument("config")
def check(config: str) -> None:
    """Validate a config, and show the model and its cost.

    The cost is the memory, disk and time to expect. Nothing is written under the output.
    """
    from gerbil_pipeline.check import check
    from gerbil_pipeline.config import load_config

    from .results import projection

    with _watching() as progress:
        found = check(load_config(config), progress)
    click.echo(projection(found))


@main.command()
@click.argument("output")
@json_option
def status(output: str, as_json: bool) -> None:
    """Show which steps are done, running or failed, and why."""
    from gerbil_pipeline.status import status

    from .results import history

    found = status(output)
    click.echo(json.dumps(found, indent=2) if as_json else history(found))


@main.command()
@click.argument("output")
@click.option("--to", required=True, metavar="FILE", help="The extension chooses the format.")
@click.option("--imputation", type=int, metavar="K", help="Only this one.")
@click.option(
    "--for",
    "layout",
    type=click.Choice(["r", "stata", "spss", "sas"], case_sensitive=False),
    help="Lay the file out as this program expects.",
)
def export(output: str, to: str, imputation: int | None, layout: str | None) -> None:
    """Write all imputations, stacked, to one file."""
    from gerbil_pipeline.export import export
    from gerbil_pipeline.runs import open_run

    from .text import printable

    with _watching("export") as progress:
        notes = export(open_run(output), to, imputation=imputation, layout=layout, progress=progress)
    click.echo(printable("\n".join([f"Wrote {to}", *notes])))


@main.command()
@click.argument("output")
@click.argument("formula")
@click.option("--family", default="linear", show_default=True, metavar="NAME", help="linear, logistic or poisson.")
@click.option("--weight", metavar="COLUMN", help="Sampling weights.")
@click.option("--cluster", metavar="COLUMN|none", help="Cluster the standard errors.  [default: a panel's id]")
@json_option
def pool(output: str, formula: str, family: str, weight: str | None, cluster: str | None, as_json: bool) -> None:
    """Fit a regression on each imputation, and combine.

    FORMULA is written in quotes, as in "y ~ x + C(job)".
    """
    from gerbil_pipeline.analysis import pool_formula
    from gerbil_pipeline.runs import open_run

    from .text import printable

    with _watching("pool") as progress:
        analysis = pool_formula(open_run(output), formula, family, weight, cluster, progress=progress)
    click.echo(analysis.to_json() if as_json else printable(analysis.to_text()))


@main.command()
@click.argument("output")
@click.argument("new_data")
@out_option
@workers_option
@scheduler_option
def apply(output: str, new_data: str, out: str, workers: int | None, scheduler: str | None) -> None:
    """Impute new respondents from a saved model, without refitting."""
    from gerbil_pipeline.applying import apply

    from .results import Outcome, summary

    started = time.monotonic()
    with _watching() as progress:
        applied = apply(output, new_data, out, workers, scheduler, progress)
    click.echo(summary(Outcome(out, applied.path, applied.report, applied.record, time.monotonic() - started)))


@main.command()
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
    from .launch import Request
    from .schedule import serve

    request = Request(str(Path(config).absolute()), workers, scheduler)
    request.load()  # a mistake should show now, not at 02:00
    serve(request, cron, timezone, name, click.echo)


@main.command()
@click.argument("design")
@click.option("--rows", required=True, type=POSITIVE, metavar="N", help="In a panel, respondents times waves.")
@click.option("--to", required=True, metavar="FILE", help="A .csv or .parquet file. The config goes beside it.")
@click.option("--seed", default=1, show_default=True, metavar="N", help="The same seed gives the same survey.")
@click.option("--items", type=POSITIVE, metavar="N", help="Questions, in panel and wide-survey.")
@click.option("--waves", type=POSITIVE, metavar="N", help="Waves, in panel.")
def simulate(design: str, rows: int, to: str, seed: int, **shape: int | None) -> None:
    """Write a synthetic survey and a matching config.

    DESIGN is panel, wide-survey or six-variables.
    """
    from shlex import quote

    from gerbil_pipeline.simulation import simulate

    with _watching("simulate") as progress:
        config = simulate(design, rows, to, seed, progress=progress, **_stated(**shape))
    click.echo(f"Wrote {to} and {config}\nNext: gerbil run {quote(str(config))}")


@contextmanager
def _watching(step: str | None = None) -> "Iterator[Progress]":
    from gerbil_pipeline.progress import Event

    from .progress import watching

    with watching(verbose=is_verbose()) as progress:
        if step:
            progress(Event(step, "started"))
        yield progress


def _located(place: str) -> str:
    """A flow run may be retried from another folder."""
    return place if "://" in place or not place else str(Path(place).expanduser().absolute())


def _stated(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
