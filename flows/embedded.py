"""The embedded Prefect server: a process that lives exactly as long as its standard input stays open.

Prefect's own gives up on a slow start, races with a second command for its port and its database, and outlives a
killed command. This one serves once it has read a line, and then prints its port, and nothing else.
"""

import asyncio
import gc
import os
import socket
import sys
import threading
import time
from typing import BinaryIO

from gerbil_pipeline.cluster.lifeline import take_lifeline

from .starting import GRACE


def main() -> None:
    gc.disable()  # until the server is up: collecting would take a quarter of its start
    wanted, ready, orphaned = (threading.Event() for _ in range(3))
    threading.Thread(target=_follow_parent, args=(take_lifeline(), wanted, ready, orphaned), daemon=True).start()
    asyncio.run(_serve(wanted, ready, orphaned))
    os._exit(0)  # unloading Prefect takes seconds and saves nothing


def _follow_parent(
    lifeline: BinaryIO, wanted: threading.Event, ready: threading.Event, orphaned: threading.Event
) -> None:
    if lifeline.read(1):
        wanted.set()
        lifeline.read(1)
    orphaned.set()
    if ready.is_set():
        time.sleep(GRACE)
    os._exit(0)


async def _serve(wanted: threading.Event, ready: threading.Event, orphaned: threading.Event) -> None:
    import uvicorn
    from filelock import FileLock
    from prefect.server.api.server import create_app
    from prefect.settings import get_current_settings

    app = create_app(ephemeral=True, final=True)
    server = uvicorn.Server(uvicorn.Config(app, log_level="error", lifespan="on", timeout_graceful_shutdown=1))
    wanted.wait()
    listener = socket.create_server(("127.0.0.1", 0))
    home = get_current_settings().home
    home.mkdir(mode=0o700, parents=True, exist_ok=True)
    with FileLock(home / "gerbil-start.lock"):  # two servers must not migrate one database at once
        serving = asyncio.create_task(server.serve([listener]))
        while not server.started:
            if serving.done():
                sys.exit(1)
            await asyncio.sleep(0.02)
    gc.freeze()
    gc.enable()
    ready.set()
    print(listener.getsockname()[1], flush=True)
    await asyncio.to_thread(orphaned.wait)
    server.should_exit = True
    await serving


if __name__ == "__main__":
    main()
