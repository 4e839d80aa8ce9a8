"""Memory and disk: what a run needs, and how `compute.memory` is shared among its processes."""

import math
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from gerbil.constraints.edits.system import ground
from gerbil.errors import InputError
from gerbil.mcmc.convergence import PILOT_CHAINS
from gerbil.methods.interface import Method
from gerbil.spec.survey import Settings

from .cluster.local import waiting
from .cluster.vetting import Slot
from .store.path import StoragePath

MB = 1_000_000
WORKER = 400 * MB  # a worker at rest, with its libraries and compiled kernels
DRIVER_GROWTH = 180 * MB  # what Dask, Zarr and the method add to the driver, once the job has begun
PREFECT = 420 * MB  # its embedded server, and its libraries in the driver
SLICE = 16 * MB  # of the input, held at once while it is cut into chunks
READING = 8 * SLICE
ID_BYTES, TEXT_ID_BYTES = 70, 150  # for each distinct id, while they are found and sorted
FRAME_COPIES = 4  # of a chunk's frame while it is profiled, encoded or decoded
CELL_BYTES = 12  # for each of its encoded cells, at the same time
SLOT_BYTES, SLOT_COPIES = 17, 8  # of the domain of a cell that edits read; and its copies at a task's peak
STORING_COPIES = 3  # of a chunk's state while Zarr reads or writes it
MESSAGES = 50 * MB  # statistics and parameters on their way, if the model is small
USUAL_TASK = 250 * MB  # for advice that is given before the data has been seen
REMOTE_SHARE = 0.7  # of its own limit; Dask pauses a worker at 0.8
WIDE_MODEL = (
    " Most of that is for the model's width, not the rows: declare the items that you do not need `ignore`, "
    "or in a panel lower `model.max_lag`."
)


@dataclass(frozen=True)
class Demand:
    """Bytes, beyond those of a process at rest."""

    task: int = READING  # the most that one task holds
    sampling: int = 0  # the most that a task of the sampler holds
    chunk: int = 0  # one chunk of one chain, kept between tasks
    state: int = 0  # the part of that which a checkpoint stores
    driver: int = 0  # the driver's, while it draws parameters

    @classmethod
    def of(cls, frame_bytes: int, method: Method | None = None, respondents: int = 0) -> "Demand":
        """For the largest chunk."""
        if method is None:
            return cls(max(READING, FRAME_COPIES * frame_bytes))
        cells = respondents * len(method.plan.columns)
        state, working = method.footprint(respondents)
        sizes, domains = method.sizes(), SLOT_BYTES * respondents * len(ground(method.plan).columns)
        # A worker has a chain's last statistics and parameters, their successors, and a sum for each level of the tree.
        levels = (max(method.plan.respondents // max(respondents, 1), 1) - 1).bit_length()
        messages = sizes.statistics + sizes.parameters
        sampling = max(working + state, STORING_COPIES * state) + 2 * cells + SLOT_COPIES * domains
        sampling += sizes.tables + 2 * messages + levels * sizes.statistics
        # What does not grow with the respondents is the draw.
        drawing = sizes.tables + method.footprint(1)[1] + messages
        task = max(FRAME_COPIES * frame_bytes + CELL_BYTES * cells + SLOT_COPIES * domains, sampling)
        return cls(task, sampling, state + 2 * cells + domains, state, drawing)


class Budget:
    def __init__(self, memory: int | None, workers: int | None, beside: int = 0) -> None:
        """Counts this process and its children, the Prefect server among them, and `beside` bytes that are to come."""
        from dask.system import CPU_COUNT
        from distributed.system import MEMORY_LIMIT

        self.total: int = memory or MEMORY_LIMIT // 2
        self._asked, self._cores = workers, CPU_COUNT
        self._driver = memory_in_use() + DRIVER_GROWTH + MESSAGES + beside

    def least(self, demand: Demand, workers: int) -> int:
        return self._driver + demand.driver + workers * (WORKER + demand.task)

    def workers(self, demand: Demand, useful: int) -> int:
        """As many local workers as were asked for; else as many as there are cores, memory and work for."""
        fit = (self.total - self.least(demand, 0)) // (WORKER + demand.task)
        fewest = self._asked or 1
        if fit < fewest:
            known = bool(demand.chunk)
            needed = self.least(demand if known else Demand(max(demand.task, USUAL_TASK)), fewest)
            raise InputError(
                f"The memory budget of {size(self.total)} is too small: with {fewest} worker{'s' * (fewest > 1)} this "
                f"run needs {'' if known else 'about '}{size(math.ceil(needed / (50 * MB) + 0.5) * 50 * MB)}. "
                f"Raise `compute.memory`{', or use fewer workers' * (fewest > 1)}."
                + (WIDE_MODEL if 3 * demand.driver > needed / 2 else "")
            )
        return self._asked or max(1, min(fit, self._cores, useful))

    def admit(self, demand: Demand, slots: list[Slot]) -> None:
        """A scheduler's workers are bound by their own limits, and only the driver by ours."""
        if self.total < self.least(demand, 0):
            raise InputError(
                f"The memory budget of {size(self.total)} is too small: the driver alone needs "
                f"{size(self.least(demand, 0) + 50 * MB)}. Raise `compute.memory`."
            )
        for slot in slots:
            if slot.memory and _own_room(slot) < demand.task:
                needed = (WORKER + slot.threads * demand.task) / REMOTE_SHARE + 50 * MB
                raise InputError(
                    f"The worker at {slot.address} has {size(slot.memory)} and needs {size(needed)}. "
                    "Raise its --memory-limit, or give it fewer threads."
                )

    def capacity(self, demand: Demand, slot: Slot, workers: int) -> int:
        """The chunks that a worker's thread can keep between tasks."""
        room = _own_room(slot) if slot.memory else (self.total - self.least(demand, 0)) / workers - WORKER
        return max(0, int((room - demand.sampling) / max(1, 1.05 * demand.chunk)))

    def room(self, slots: list[Slot], sharing: int = 1) -> int:
        """What each of so many tasks may hold while the other workers rest."""
        limits = [_own_room(slot) for slot in slots if slot.memory]
        shared = (self.total - self._driver - len(slots) * WORKER) / max(1, min(sharing, len(slots)))
        return int(min(limits, default=max(READING, shared)))

    def peak(self, demand: Demand, workers: int, held: int) -> int:
        return self.least(demand, 0) + workers * (WORKER + max(demand.task, demand.sampling + held * demand.chunk))


def _own_room(slot: Slot) -> float:
    return ((slot.memory or 0) * REMOTE_SHARE - WORKER) / slot.threads


def memory_in_use() -> int:
    """Resident bytes of this process and all its descendants. Pages that they share are counted for each.

    Workers that were started in advance are left out, since each has its own allowance.
    """
    process, total = psutil.Process(), 0
    workers = {worker.pid for processes in waiting for worker in processes.running.values()}
    for member in (process, *process.children(recursive=True)):
        with suppress(psutil.Error):
            total += 0 if workers & {member.pid, member.ppid()} else member.memory_info().rss
    return total


def count_chains(settings: Settings) -> int:
    return max(settings.imputations, PILOT_CHAINS if settings.iterations == "auto" else 1)


def disk_needed(demand: Demand, packed: int, chunks: int, settings: Settings, slots: int) -> int:
    """The most that a run holds on disk. `packed` is the size of the table, lightly compressed."""
    cells, imputations = chunks * (demand.chunk - demand.state), settings.imputations
    waiting = (PILOT_CHAINS + 1) * (settings.iterations == "auto")  # the pilots, and a shared warm-up
    running = min(slots, count_chains(settings))  # each has two checkpoints and a streamed copy; a waiting chain, one
    sampling = (2 * running + max(running, waiting)) * chunks * demand.state
    decoding = 2 * (1.3 * imputations + 1) * packed  # with flags, once in passing and once as Parquet
    return int(packed + cells + imputations * cells / 2 + max(sampling, decoding)) + 5 * MB


def disk_free(folder: StoragePath) -> int | None:
    if not folder.local:
        return None
    return shutil.disk_usage(next(path for path in (Path(folder.url), *Path(folder.url).parents) if path.exists())).free


def require_disk(folder: StoragePath, needed: int) -> None:
    """`needed` includes what lies under `folder` already."""
    if (free := disk_free(folder)) is None or free >= needed:
        return
    free += sum(path.stat().st_size for path in Path(folder.url).rglob("*") if path.is_file())
    if free < needed:
        raise InputError(
            f"The disk under `output.path` has {size(free)} free, and this run needs about {size(needed)}. "
            "Make room, prune old runs with `output.keep`, or choose another place."
        )


def size(count: float) -> str:
    return f"{count / 1e9:.2f}".rstrip("0").rstrip(".") + "GB" if count >= 1e9 else f"{count / MB:.3g}MB"
