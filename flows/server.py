"""Finding a Prefect server for one command: the configured one, else an embedded one."""

import logging
import os
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from prefect.settings import PREFECT_API_AUTH_STRING, PREFECT_API_URL, get_current_settings, temporary_settings

from .starting import GRACE, Embedded, embedded, loading

log = logging.getLogger(__name__)

_SETTINGS = (
    '$env:PREFECT_SERVER_ANALYTICS_ENABLED="false"; $env:PREFECT_API_URL="http://127.0.0.1:4200/api"'
    if os.name == "nt"
    else "export PREFECT_SERVER_ANALYTICS_ENABLED=false PREFECT_API_URL=http://127.0.0.1:4200/api"
)
HOW_TO_START = f"    {_SETTINGS}\n    prefect server start --background"


class NoServer(ConnectionError):
    """No Prefect server answers."""


def configured_url() -> str | None:
    """PREFECT_API_URL, from the environment or from Prefect's active profile."""
    return get_current_settings().api.url or None


def require_answer(advice: str) -> None:
    """Prefect itself would say that its server is away only in a long traceback."""
    from prefect import get_client

    with get_client(sync_client=True) as client:
        fault = client.api_healthcheck()
    if fault:
        raise NoServer(f"The Prefect server at {configured_url()} does not answer ({fault}). {advice}")


@contextmanager
def connect(started: Embedded | None = None) -> Iterator[None]:
    """Flows that are called inside this block report to a server that is known to answer."""
    with ExitStack() as stack:
        if configured_url():
            if started:
                started.stop()
            require_answer("Start it, unset PREFECT_API_URL to use an embedded one, or pass --direct.")
        else:
            server, port = _serve_embedded(stack, started or stack.enter_context(embedded()))
            bypassed = os.environ.get("no_proxy") or os.environ.get("NO_PROXY")
            os.environ["no_proxy"] = f"{bypassed},127.0.0.1" if bypassed else "127.0.0.1"
            url = f"http://127.0.0.1:{port}/api"
            stack.enter_context(temporary_settings({PREFECT_API_URL: url, PREFECT_API_AUTH_STRING: server.password}))
        stack.callback(send_last_events)
        yield


def send_last_events() -> None:
    """Prefect sends these in the background, and prints tracebacks if the process ends first."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    EventsWorker.drain_all(timeout=GRACE, at_exit=False)
    APILogWorker.drain_all(timeout=GRACE, at_exit=False)


def _serve_embedded(stack: ExitStack, server: Embedded) -> tuple[Embedded, int]:
    """The history goes to Prefect's usual database, but a run never fails because of that database."""
    try:
        return server, _port_of(server)
    except NoServer as fault:
        log.info("%s\nTrying a temporary database instead.", fault)
    server.stop()
    home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="gerbil-prefect-")))
    private = {
        "PREFECT_HOME": str(home),
        "PREFECT_SERVER_DATABASE_CONNECTION_URL": f"sqlite+aiosqlite:///{home / 'prefect.db'}",
    }
    server = stack.enter_context(embedded(private))
    return server, _port_of(server)


def _port_of(server: Embedded) -> int:
    assert server.process.stdout
    server.serve()
    reader = ThreadPoolExecutor(1)  # so that Ctrl-C is heard on Windows too
    port = reader.submit(server.process.stdout.readline)
    reader.shutdown(wait=False)
    with loading():
        from prefect import flow_engine  # noqa: F401  (while the server starts)
    while not wait([port], timeout=0.2).done:  # no limit: a busy machine may take minutes
        pass
    if not port.result():
        raise NoServer(
            f"The embedded Prefect server did not start: {_last_line(server.errors)}\n"
            "Pass --direct to run the same steps without it."
        )
    return int(port.result())


def _last_line(errors: IO[str]) -> str:
    errors.seek(0)
    text = errors.read()
    log.info("The embedded server said:\n%s", text)
    return text.strip().rpartition("\n")[2]
