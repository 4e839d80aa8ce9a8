"""One program on one table, held to some cores and a time-out. Linux only, for the sake of the cores."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl
import psutil

from gerbil.simulation.designs import Sample

from .exchange import receive, send

IN_R = ("mice", "mice-pmm", "mice-cart", "jomo", "amelia")
PEERS = (*IN_R, "scikit-learn", "miceforest", "survey-kit")
THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS", "POLARS_MAX_THREADS")


@dataclass
class Outcome:
    version: str = ""
    seconds: float = float("nan")  # of the imputation alone; a lower bound after a time-out
    megabytes: int = 0  # the peak, over the program and its children
    timed_out: bool = False
    failure: str = ""
    completed: list[pl.DataFrame] = field(default_factory=list)


def resident(process: psutil.Process) -> int:
    """Bytes in use. Pages that forked workers share are counted once."""
    with suppress(psutil.Error):
        if children := process.children(recursive=True):
            return sum(member.memory_full_info().pss for member in (process, *children))
        return process.memory_info().rss
    return 0


def cpu_seconds(process: psutil.Process) -> float:
    with suppress(psutil.Error):
        return sum(sum(member.cpu_times()[:4]) for member in (process, *process.children(recursive=True)))
    return 0.0


def watch(process: psutil.Popen, started: Path, timeout: float) -> Outcome:
    """The time-out is in CPU seconds, from when the program has loaded."""
    outcome, room, loading = Outcome(), 0.9 * psutil.virtual_memory().available, 0.0
    try:
        while process.poll() is None:
            used = resident(process)
            outcome.megabytes = max(outcome.megabytes, round(used / 1e6))
            if used > room:
                outcome.failure = "out of memory"
                break
            spent = cpu_seconds(process)
            loading = loading if started.exists() else spent
            if spent - loading > timeout:
                outcome.seconds, outcome.timed_out = timeout, True
                break
            time.sleep(0.05)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    return outcome


def run_program(
    program: str, sample: Sample, *, imputations: int, iterations: int | None, seed: int, cores: int, timeout: float
) -> Outcome:
    """`iterations=None` means the program's usual number."""
    here = Path(__file__).parent
    rscript = os.environ.get("MICE_RSCRIPT", "Rscript") if program.startswith("mice") else "Rscript"
    host = [rscript, here / "in_r.R"] if program in IN_R else [sys.executable, "-m", f"{__package__}.in_python"]
    pinned = ["taskset", "--cpu-list", ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))]
    # R runs its imputations side by side, a thread each.
    environment = os.environ | dict.fromkeys(THREADS, "1" if program in IN_R else str(cores))
    with tempfile.TemporaryDirectory() as name, open(Path(name, "log"), "w") as log:
        folder = Path(name)
        send(sample, folder, imputations=imputations, iterations=iterations, seed=seed, cores=cores)
        command = [*pinned, *host, folder, program]
        process = psutil.Popen(
            command, cwd=here.parents[1], env=environment, stdout=log, stderr=subprocess.STDOUT, process_group=0
        )
        outcome = watch(process, folder / "started", timeout)
        if (folder / "started").exists():
            outcome.version = (folder / "started").read_text().strip()
        if outcome.timed_out or outcome.failure:
            return outcome
        if process.returncode:
            lines = (folder / "log").read_text().strip().splitlines()
            outcome.failure = f"exit status {process.returncode}: {lines[-1].strip() if lines else 'no message'}"
            return outcome
        outcome.seconds = float((folder / "seconds").read_text())
        try:
            outcome.completed = [receive(sample, path) for path in sorted(folder.glob("completed-*"))]
        except ValueError as error:
            outcome.failure = str(error)
    return outcome
