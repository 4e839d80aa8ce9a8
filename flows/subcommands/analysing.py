"""Commands that read a finished run."""

from collections.abc import Callable
from typing import Any

import click

from ..command import Command
from .options import json_option, strata_option, watch, weight_option


@click.command(cls=Command)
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
    from gerbil_pipeline.commands.export import export
    from gerbil_pipeline.published.runs import open_run

    from ..text import printable

    with watch("export") as progress:
        notes = export(open_run(output), to, imputation=imputation, layout=layout, progress=progress)
    click.echo(printable("\n".join([f"Wrote {to}", *notes])))


ANALYSIS_OPTIONS = (
    click.option("--family", default="linear", show_default=True, metavar="NAME", help="linear, logistic or poisson."),
    click.option("--design", is_flag=True, help="Take weight, cluster, strata and replicate weights from the config."),
    weight_option,
    click.option("--cluster", metavar="COLUMN|none", help="Cluster the standard errors.  [default: a panel's id]"),
    strata_option,
    click.option(
        "--single-unit",
        metavar="RULE",
        help="For a stratum with one unit: adjust, certainty or average.  [default: adjust]",
    ),
    click.option("--by", metavar="COLUMN", multiple=True, help="Estimates for each group. Repeat it to cross columns."),
    click.option("--total", is_flag=True, help="The total, in place of the mean."),
    click.option("--quantile", type=float, metavar="SHARE", multiple=True, help="0.5 is the median. May be repeated."),
    json_option,
)


def analysis_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(ANALYSIS_OPTIONS):
        command = option(command)
    return command


@click.command(cls=Command)
@click.argument("output")
@click.argument("formula")
@analysis_options
def pool(output: str, formula: str, as_json: bool, **options: Any) -> None:
    """Estimate on each imputation, and combine.

    FORMULA is written in quotes: "y ~ x + C(job)" for a regression, or "y" for a mean, a total or a quantile.
    """
    from gerbil_pipeline.commands.analysis import pool_formula
    from gerbil_pipeline.published.runs import open_run

    from ..text import printable

    with watch("pool") as progress:
        analysis = pool_formula(open_run(output), formula, progress=progress, **options)
    click.echo(analysis.to_json() if as_json else printable(analysis.to_text()))
