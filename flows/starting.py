"""The embedded server's process. It is started before the command loads its own libraries, so this file loads none."""

import gc
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO

GRACE = 5  # seconds for the last events to reach the database
QUICK = {
    "PREFECT_SERVER_UI_ENABLED": "false",
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
    "PREFECT_SERVER_API_BASE_PATH": "/api",
}


@dataclass(frozen=True)
class Embedded:
    """It loads Prefect at once, but touches no database and no port until it is told to `serve`."""

    process: "subprocess.Popen[bytes]"
    errors: IO[str]
    password: str  # loopback is open to every user of the machine

    def serve(self) -> None:
        assert self.process.stdin
        with suppress(OSError):  # if it has died, it gives no port
            self.process.stdin.write(b"\n")

    def stop(self) -> None:
        assert self.process.stdin
        self.process.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(GRACE + 1)
        self.process.kill()


@contextmanager
def embedded(settings: Mapping[str, str] = {}) -> Iterator[Embedded]:
    password = f"gerbil:{os.urandom(16).hex()}"
    with (
        tempfile.TemporaryFile("w+", errors="replace") as errors,
        subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.embedded"],  # -P: import nothing from the user's folder
            env={**os.environ, **QUICK, "PREFECT_SERVER_API_AUTH_STRING": password, **settings},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
            bufsize=0,
            start_new_session=True,  # Ctrl-C must leave it time to record how the run ended
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # the same, on Windows
        ) as process,
    ):
        server = Embedded(process, errors, password)
        try:
            yield server
        finally:
            server.stop()


@contextmanager
def server_in_advance(direct: bool) -> Iterator[Embedded | None]:
    """None where it is plain that none is needed. Prefect's profile may still turn out to name another server."""
    if direct or os.environ.get("PREFECT_API_URL"):
        yield None
    else:
        with embedded() as server:
            yield server


@contextmanager
def loading() -> Iterator[None]:
    """Collecting garbage would take a fifth of the time of these imports, and find none."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
