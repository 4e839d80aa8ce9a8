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


def _numbers(context: click.Context, option: click.Parameter, text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of numbers, such as -1,-0.5,0.5,1.") from None


@click.command(cls=Command)
@click.argument("output")
@click.argument("formula")
@click.option("--item", required=True, metavar="NAME", help="The item whose gaps may not be at random.")
@click.option(
    "--shifts",
    default="-1,-0.5,0.5,1",
    show_default=True,
    callback=_numbers,
    metavar="LIST",
    help="In standard deviations of its latent variable. 0 is always among them.",
)
@click.option("--where", metavar="CONDITION", help="Shift only in these rows.  [default: the config's, or all]")
@click.option("--against", default=0.0, metavar="VALUE", help="What the conclusions compare with.  [default: 0]")
@click.option("--to", metavar="FILE", help="The page with the plot.  [default: OUTPUT/sensitivity-ITEM.html]")
@analysis_options
def sensitivity(
    output: str,
    formula: str,
    item: str,
    shifts: list[float],
    where: str | None,
    against: float,
    to: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Show where a conclusion tips if gaps are not at random.

    It pools as `gerbil pool` does, with the item's imputed cells moved by each shift. Nothing is refitted.
    """
    from gerbil.analysis.options import Options
    from gerbil_pipeline.commands.sensitivity import vary_shift, write_page
    from gerbil_pipeline.published.runs import open_run

    from ..text import printable

    run = open_run(output)
    with watch("sensitivity") as progress:
        found = vary_shift(run, formula, item, shifts, Options(**options), where, against, progress)
    if as_json:
        click.echo(found.to_json(write_page(found, run, to)))
    else:  # the estimates come first, so that a page that cannot be written does not lose them
        click.echo(printable(found.to_text()))
        click.echo(printable(f"\nPage  {write_page(found, run, to)}"))
