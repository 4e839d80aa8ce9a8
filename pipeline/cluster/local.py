"""Worker processes on this machine.

Dask's own launcher would import the user's main script in each worker, and waits for running tasks when it stops.
Ours are plain subprocesses, which can be killed at once because every step survives that.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain, count, repeat

import psutil

SETTINGS = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.large-graph-warning-threshold": "1TB",
    "distributed.admin.low-level-log-length": 10,  # logs would keep tasks' arguments alive
    "distributed.scheduler.worker-ttl": None,  # we watch the processes themselves
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.comm.timeouts.connect": "120s",
}
THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS", "POLARS_MAX_THREADS")
ENVIRONMENT = dict.fromkeys(THREADS, "1") | {
    "DASK_LOGGING__DISTRIBUTED": "critical",
    # Three allocators share a worker. Each must give back what it has freed, so that the next step can have it.
    "MALLOC_ARENA_MAX": "2",
    "ARROW_DEFAULT_MEMORY_POOL": "system",
    "_RJEM_MALLOC_CONF": "dirty_decay_ms:200,muzzy_decay_ms:0,background_thread:true"
    if sys.platform == "linux"
    else "",
}


class Processes:
    def __init__(self, method: str | None = None) -> None:
        """The first two share out the compiling of the default `method`. The others have few kernels."""
        self._kernels = chain(("all", "all-but-the-sweep") * (method == "gerbil"), repeat("none"))
        self.running: dict[str, subprocess.Popen[bytes]] = {}
        self._address: str | None = None
        self._names = map("gerbil-{}".format, count())

    def scale(self, workers: int) -> None:
        """Start or stop processes, and replace those that have died."""
        for position, (name, process) in enumerate(list(self.running.items())):
            if position >= workers or process.poll() is not None:
                process.kill()
                process.wait()
                with suppress(OSError):
                    process.stdin.close()  # type: ignore[union-attr]
                del self.running[name]
        while len(self.running) < workers:
            name = next(self._names)
            # -P keeps the working directory, and any pipeline.py in it, off the path.
            command = [sys.executable, "-P", "-m", f"{__package__}.worker", name, next(self._kernels)]
            self.running[name] = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, bufsize=0, env=os.environ | ENVIRONMENT
            )
            self._invite(self.running[name])

    def seconds_used(self) -> dict[str, float]:
        """Of the processor. On Windows, a virtual environment's Python is a launcher with the real one as its child."""
        used = {}
        for name, process in self.running.items():
            with suppress(psutil.Error):
                own = psutil.Process(process.pid)
                family = [own, *own.children()] if os.name == "nt" else [own]
                used[name] = sum(sum(member.cpu_times()[:2]) for member in family)
        return used

    def kill(self, name: str) -> None:
        """`scale` replaces it."""
        if name in self.running:
            self.running[name].kill()

    def join(self, address: str) -> None:
        """The first processes start before the scheduler does, so that they load their libraries meanwhile."""
        self._address = address
        for process in self.running.values():
            self._invite(process)

    def _invite(self, process: subprocess.Popen[bytes]) -> None:
        if self._address and process.stdin:
            with suppress(OSError):
                process.stdin.write(f"{self._address}\n".encode())


waiting: list[Processes] = []  # for the next local cluster of this process to take over


@contextmanager
def workers_in_advance(workers: int, method: str) -> Iterator[None]:
    """They load their libraries and kernels while the command waits for something else."""
    waiting.append(processes := Processes(method))
    try:
        processes.scale(workers)
        yield
    finally:
        waiting.clear()
        processes.scale(0)
