"""The workers' side. As a program, this is a local worker that lives exactly as long as its standard input is open."""

import asyncio
import ctypes
import gc
import os
import pickle
import signal
import sys
import tempfile
import threading
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any, BinaryIO

from .lifeline import take_lifeline

# Results, or the messages between processes, can depend on these.
PACKAGES = ("gerbil-pipeline", "numpy", "scipy", "numba", "polars", "zarr", "distributed")
COMPILING_SECONDS = 600
COMPILING = "gerbil-compiling"  # the topic under which a worker tells the driver


def versions() -> dict[str, str]:
    return {"python": f"{sys.version_info.major}.{sys.version_info.minor}"} | {name: version(name) for name in PACKAGES}


def introduce(probe: str, dask_worker: Any) -> dict[str, Any]:
    """What the driver must know before it trusts this worker. `probe` is a file that the driver has just written."""
    from ..store.path import DamagedError, StoragePath

    fault = None
    try:
        StoragePath(probe).write(StoragePath(probe).read(), durable=False)
    except DamagedError:
        fault = "it does not see the files there"
    except Exception as error:
        fault = str(error)
    limit = dask_worker.memory_manager.memory_limit
    return {"versions": versions(), "fault": fault, "threads": dask_worker.state.nthreads, "memory": limit}


def perform(task: bytes) -> bytes:
    """Every task comes through here, as bytes, so that Dask neither searches its arguments nor shares their memory."""
    function, arguments = pickle.loads(task)
    prepare()
    _tell_of_compiling()
    return pickle.dumps(function(*arguments), protocol=5)


@cache
def _tell_of_compiling() -> None:
    from distributed import get_worker
    from numba.core import event

    from gerbil.methods.compiling import OnFirstCompile

    worker = get_worker()
    event.register("numba:compile", OnFirstCompile(lambda: worker.log_event(COMPILING, True)))


def give_back_memory() -> None:
    """The C library keeps freed memory for itself, where Polars cannot use it."""
    if sys.platform == "linux":
        with suppress(AttributeError):  # only glibc has it
            ctypes.CDLL(None).malloc_trim(0)


@cache
def prepare() -> None:
    """Once in each process that computes: one BLAS thread, and one process at a time in Numba's disk cache."""
    import scipy.linalg  # noqa: F401  (its BLAS is a second library, which must be loaded to be limited)
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)
    take_turns_compiling()


@cache
def take_turns_compiling() -> None:
    """Processes that share Numba's cache compile a kernel once between them, and different kernels side by side."""
    from filelock import FileLock

    from gerbil import compiling

    whose = zlib.crc32(f"{os.path.expanduser('~')} {__file__} {os.environ.get('NUMBA_CACHE_DIR')}".encode())
    folder, patience = Path(tempfile.gettempdir(), f"gerbil-numba-{whose:08x}"), COMPILING_SECONDS
    lock_of = cache(lambda kernel: FileLock(folder / f"{kernel}.lock"))

    @contextmanager
    def exclusively(kernel: str) -> Iterator[None]:
        nonlocal patience
        with ExitStack() as stack:
            try:
                stack.enter_context(lock_of(kernel).acquire(patience))
            except OSError:  # a suspended holder, or a read-only folder, must not stop the run
                patience = 0
            yield

    compiling.exclusively = exclusively


def _compile_meanwhile(with_sweep: bool) -> None:
    """While the data is read and profiled. A task that needs a kernel sooner waits for it."""
    from gerbil.methods.latent.warming import compile_kernels

    def attempt() -> None:
        with suppress(Exception):  # the sampler would meet the same fault, and report it
            compile_kernels(with_sweep)

    threading.Thread(target=attempt, daemon=True).start()


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the terminal sends Ctrl-C to us too, but the driver decides
    lifeline, (name, kernels) = take_lifeline(), sys.argv[1:]
    gc.disable()  # it would take a fifth of the time of the imports
    import dask
    from distributed import Worker

    from .local import SETTINGS

    dask.config.set(SETTINGS)
    import_module("gerbil_pipeline.job")  # now, while the other processes are loading too
    import_module(f"{__package__}.worker").prepare()  # tasks know this file by that name, not as __main__
    gc.freeze()
    gc.enable()
    if kernels != "none":
        _compile_meanwhile(with_sweep=kernels == "all")
    if not (address := lifeline.readline().decode().strip()):
        os._exit(0)
    threading.Thread(target=_follow_driver, args=(lifeline,), daemon=True).start()

    async def serve() -> None:
        local: dict[str, Any] = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
        # The budget is ours to keep. Dask's own limit could only pause this worker for good.
        async with Worker(address, name=name, nthreads=1, memory_limit=0, **local) as worker:
            await worker.finished()

    try:
        asyncio.run(serve())
    finally:
        os._exit(1)


def _follow_driver(lifeline: BinaryIO) -> None:
    lifeline.read(1)
    os._exit(0)


if __name__ == "__main__":
    main()
