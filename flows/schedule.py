"""`gerbil serve`: a config on a schedule, as a Prefect deployment that this process carries out."""

import asyncio
import hashlib
import logging
import re
import signal
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import cast
from uuid import UUID
from zoneinfo import available_timezones

from prefect import get_client
from prefect.client.schemas.filters import DeploymentFilter, FlowRunFilter
from prefect.client.schemas.schedules import CronSchedule
from prefect.exceptions import ObjectNotFound
from prefect.runner import Runner
from prefect.schedules import Cron
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, get_current_settings, temporary_settings
from prefect.states import AwaitingRetry
from prefect.types.entrypoint import EntrypointType
from tzlocal import get_localzone_name

from gerbil.errors import InputError, nearest
from gerbil_pipeline.store.addresses import redact

from .flow import impute
from .launch import Request
from .server import HOW_TO_START, configured_url, require_answer
from .text import quoted

log = logging.getLogger(__name__)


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

    def register(paused: bool = False) -> tuple[Runner, UUID]:
        runner = Runner(name=name, limit=1, pause_on_shutdown=False)  # it also shuts down when its server is away
        deployment = runner.add_flow(
            impute,
            name=name,
            schedule=Cron(cron, timezone=timezone),
            paused=paused,
            # The path, not the content: each run reads the config afresh.
            parameters={"config": str(config), "workers": request.workers, "scheduler": request.scheduler},
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        return runner, cast(UUID, deployment)

    runner, deployment = register()
    say(
        f"Serving {config} at '{cron}' ({timezone}) on {redact(str(configured_url()))}. "
        f"Stopping pauses the schedule.\nTo start a run now: prefect deployment run {quoted(f'{impute.name}/{name}')}"
    )
    try:
        while not _run_until_stopped(runner):
            while True:
                time.sleep(get_current_settings().runner.poll_frequency)
                with suppress(Exception):
                    # A runner starts only once, and the server may have come back with another database.
                    runner, deployment = register(_is_paused(deployment))
                    _requeue_interrupted(deployment)
                    break
            log.info("The Prefect server answers again.")
    finally:
        _pause(deployment)


def _run_until_stopped(runner: Runner) -> bool:
    """False if the runner gave up, as it does after a few minutes without its server."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        asyncio.run(runner.start())
    except Exception as fault:
        log.warning("Lost the Prefect server (%r). Waiting for it; the schedule stays as it is.", fault)
        return False
    finally:
        signal.signal(signal.SIGTERM, handler)  # the runner leaves its own
    return True


def _is_paused(deployment: UUID) -> bool:
    with get_client(sync_client=True) as client:
        try:
            return client.read_deployment(deployment).paused
        except ObjectNotFound:
            return False


def _requeue_interrupted(deployment: UUID) -> None:
    """A runner that gives up ends the run that it was carrying out. That one goes on from its checkpoints."""
    ours = DeploymentFilter.model_validate({"id": {"any_": [deployment]}})
    unfinished = FlowRunFilter.model_validate({"state": {"type": {"any_": ["PENDING", "RUNNING"]}}})
    with get_client(sync_client=True) as client:
        for run in client.read_flow_runs(deployment_filter=ours, flow_run_filter=unfinished):
            client.set_flow_run_state(run.id, AwaitingRetry(), force=True)


def _pause(deployment: UUID) -> None:
    try:
        with temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 0}), get_client(sync_client=True) as client:
            client.pause_deployment(deployment)
    except Exception as fault:
        log.warning("The schedule could not be paused: %r", fault)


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
