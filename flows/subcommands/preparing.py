"""Commands that come before a run."""

from typing import Any

import click

from ..command import Command
from .options import (
    POSITIVE,
    cluster_option,
    id_option,
    join_option,
    stated,
    strata_option,
    watch,
    wave_option,
    weight_option,
)


@click.command(cls=Command)
@click.argument("data")
@id_option
@wave_option
@join_option
@cluster_option
@strata_option
@weight_option
@click.option("--encoding", metavar="NAME", help="Of a text file, such as cp1252.")
@click.option("--separator", metavar="SIGN", help="Between the fields of a text file.")
@click.option("--decimal", metavar="SIGN", help="The decimal mark: . or ,")
@click.option("--header-row", type=POSITIVE, metavar="N", help="The line that names the columns.")
@click.option("--label-rows", type=click.IntRange(min=0), metavar="N", help="Lines of labels under the names.")
@click.option("--sheet", metavar="NAME", help="Of a workbook.")
@click.option("--setup", metavar="FILE", help="Of fixed-width text: a .do, .dct, .sps, .sas or DDI .xml file.")
def init(data: str, id: tuple[str, ...], wave: str | None, **keys: Any) -> None:
    """Print a commented config inferred from a file.

    The options are needed only where the file leaves a doubt.
    """
    from gerbil_pipeline.commands.proposal import propose_config

    click.echo(propose_config(data, id or None, wave, **keys).encode(), nl=False)  # UTF-8, whatever the locale


@click.command(cls=Command)
@click.argument("config")
@click.option("--all", "in_full", is_flag=True, help="Give every item and every change a line of its own.")
def check(config: str, in_full: bool) -> None:
    """Validate a config, and show the model and its cost.

    The cost is the memory, disk and time to expect. Nothing is written under the output.
    """
    from gerbil_pipeline.commands.check import check
    from gerbil_pipeline.config import load_config

    from ..checking import projection

    with watch() as progress:
        found = check(load_config(config), progress)
    click.echo(projection(found, in_full))


@click.command(cls=Command)
@click.argument("design")
@click.option("--rows", required=True, type=POSITIVE, metavar="N", help="In a panel, respondents times waves.")
@click.option("--to", required=True, metavar="FILE", help="A .csv or .parquet file. The config goes beside it.")
@click.option("--seed", default=1, show_default=True, metavar="N", help="The same seed gives the same survey.")
@click.option("--items", type=POSITIVE, metavar="N", help="Questions, in all but six-variables.")
@click.option("--waves", type=POSITIVE, metavar="N", help="Waves, in the two panels.")
def simulate(design: str, rows: int, to: str, seed: int, **shape: int | None) -> None:
    """Write a synthetic survey and a matching config.

    DESIGN is panel, gated-panel, wide-survey or six-variables.
    """
    from gerbil_pipeline.commands.simulate import simulate

    from ..text import quoted

    with watch("simulate") as progress:
        config = simulate(design, rows, to, seed, progress=progress, **stated(**shape))
    click.echo(f"Wrote {to} and {config}\nNext: gerbil run {quoted(str(config))}")
