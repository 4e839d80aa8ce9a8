"""`gerbil serve`: a config on a schedule, as a Prefect deployment that this process carries out."""

import asyncio
import hashlib
import re
import socket
from collections.abc import Callable
from pathlib import Path
from zoneinfo import available_timezones

from prefect.client.schemas.schedules import CronSchedule
from prefect.runner import Runner
from prefect.schedules import Cron
from prefect.types.entrypoint import EntrypointType
from tzlocal import get_localzone_name

from gerbil.errors import InputError, nearest

from .flow import impute
from .launch import Request
from .server import HOW_TO_START, configured_url, require_answer


def serve(request: Request, cron: str, timezone: str | None, name: str | None, say: Callable[[str], object]) -> None:
    """Register the deployment, then carry out its runs, one at a time, until a signal comes."""
    config = Path(str(request.config))
    timezone = timezone or get_localzone_name() or "UTC"
    name = name or deployment_name(config)
    _validate(cron, timezone, name)
    if not configured_url():
        raise InputError(
            f"A schedule needs a Prefect server, and PREFECT_API_URL is not set. Start one:\n{HOW_TO_START}"
        )
    require_answer(f"Start one:\n{HOW_TO_START}")

    runner = Runner(name=name, limit=1)
    runner.add_flow(
        impute,
        name=name,
        schedule=Cron(cron, timezone=timezone),
        # The path, not the content: each run reads the config afresh.
        parameters={"config": str(config), "workers": request.workers, "scheduler": request.scheduler},
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    say(
        f"Serving {config} at '{cron}' ({timezone}) on {configured_url()}. Stopping pauses the schedule.\n"
        f"To start a run now: prefect deployment run '{impute.name}/{name}'"
    )
    asyncio.run(runner.start())


def deployment_name(config: Path) -> str:
    """Configs of one name, in other folders or on other machines, must not replace each other's schedule."""
    place = hashlib.sha256(f"{socket.gethostname()}:{config}".encode(errors="replace")).hexdigest()[:6]
    return f"{re.sub(r'[^0-9A-Za-z_]+', '-', config.stem)}-{place}"


def _validate(cron: str, timezone: str, name: str) -> None:
    if timezone not in available_timezones():
        raise InputError(f"The time zone {timezone!r} is unknown. {nearest(timezone, available_timezones())}")
    if not re.fullmatch(r"[\w. -]+", name):
        raise InputError(f"--name is {name!r}. Use only letters, digits, spaces, dots, dashes and underscores.")
    try:
        CronSchedule(cron=cron, timezone=timezone)
    except ValueError:
        raise InputError(
            f'--cron is {cron!r}. Give minute, hour, day, month and weekday in quotes: "0 2 * * *" is 02:00 daily.'
        ) from None
