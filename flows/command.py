"""What every command shares: --verbose, quiet libraries, exit statuses and signals."""

import io
import logging
import os
import sys
import traceback
from typing import Any, NoReturn

import click

from .stopping import STOPPED, stoppable

OTHER_FAULT, BAD_INPUT, HELD = 1, 2, 3
VERBOSE = "gerbil.verbose"


def _remember(context: click.Context, _: click.Parameter, value: bool) -> None:
    context.meta[VERBOSE] = value or is_verbose()


verbose_option = click.option(
    "--verbose",
    "-v",
    is_flag=True,
    expose_value=False,
    callback=_remember,
    help="Show Prefect's and Dask's logs, and tracebacks.",
)


def is_verbose() -> bool:
    return bool(click.get_current_context().meta.get(VERBOSE))


class Command(click.Command):
    """Ends with status 0, 2 if the input or config is at fault, 3 if a run is held, else 1. No traceback unasked."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        verbose_option(self)

    def invoke(self, context: click.Context) -> None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # under cron, the locale may not hold a column's name
        os.environ.setdefault("PYTHONSAFEPATH", "1")  # child processes import nothing from the user's folder
        _set_logging(is_verbose() or self.name == "serve")  # a service's log is all that it shows
        try:
            with stoppable():
                super().invoke(context)
        except (click.ClickException, click.exceptions.Exit, BrokenPipeError, SystemExit):
            raise
        except KeyboardInterrupt:
            click.echo(STOPPED, err=True)
            context.exit(OTHER_FAULT)
        except BaseException as fault:  # a panic in Polars is no Exception
            _fail(context, fault)


def _set_logging(loud: bool) -> None:
    if loud:
        logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(name)s: %(message)s")
        for requests in ("httpx", "httpx2", "botocore"):
            logging.getLogger(requests).setLevel(logging.WARNING)
        return
    # Prefect leaves a root logger alone that has a handler with a format, and still sends its logs to its server.
    logging.basicConfig(level=logging.WARNING, handlers=[logging.NullHandler()])
    logging.captureWarnings(True)
    os.environ.setdefault("PREFECT_INTERNAL_LOGGING_LEVEL", "CRITICAL")


def _fail(context: click.Context, fault: BaseException) -> NoReturn:
    from gerbil.errors import InputError
    from gerbil_pipeline.published.lock import BusyError
    from gerbil_pipeline.store.addresses import redact

    from .text import printable

    if is_verbose():
        traceback.print_exception(fault)
    if isinstance(fault, InputError | BusyError | OSError):
        message = str(fault) or type(fault).__name__
    else:
        message = f"{type(fault).__name__}: {fault}" + ("" if is_verbose() else "\nAdd --verbose to see the traceback.")
    # Indented, so that a line break in a column's name starts no line that looks like ours.
    click.echo(f"Error: {printable(redact(message))}".replace("\n", "\n       "), err=True)
    context.exit(BAD_INPUT if isinstance(fault, InputError) else OTHER_FAULT)
