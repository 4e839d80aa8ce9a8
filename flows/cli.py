"""The `gerbil` command."""

import atexit
import gc
from typing import Any

import click

from .command import verbose_option
from .subcommands import analysing, imputing, operating, preparing


class Commands(click.Group):
    def list_commands(self, context: click.Context) -> list[str]:
        return list(self.commands)

    def main(self, *arguments: Any, **settings: Any) -> Any:
        """A glob is ours to expand. On Windows, click would make it many arguments, quoted or not."""
        atexit.register(gc.freeze)  # or the last collection of garbage would hold up the exit for a second
        return super().main(*arguments, **{"windows_expand_args": False, **settings})


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="gerbil-pipeline", message="gerbil %(version)s")
@verbose_option
def main() -> None:
    """Multiple imputation of large surveys and panels.

    \b
    Start with:  gerbil impute survey.csv --out out
    then:        gerbil export out --to imputed.csv
    """


for command in (
    imputing.run,
    imputing.impute,
    preparing.init,
    preparing.check,
    operating.status,
    operating.publish,
    analysing.export,
    analysing.pool,
    analysing.sensitivity,
    imputing.apply,
    operating.serve,
    preparing.simulate,
):
    main.add_command(command)
