"""Commands that read a finished run."""

import click

from ..command import Command
from .options import json_option, watch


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


@click.command(cls=Command)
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
    from gerbil_pipeline.commands.analysis import pool_formula
    from gerbil_pipeline.published.runs import open_run

    from ..text import printable

    with watch("pool") as progress:
        analysis = pool_formula(open_run(output), formula, family, weight, cluster, progress=progress)
    click.echo(analysis.to_json() if as_json else printable(analysis.to_text()))
