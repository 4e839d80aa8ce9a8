"""What the steps of a job share."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

from .budget import Budget, Demand, count_chains, disk_needed, require_disk
from .cluster.client import Cluster
from .cluster.vetting import Slot
from .config import Config
from .inputs import Inputs
from .products import Products
from .progress import Event, Progress
from .published.output import Output
from .store.path import StoragePath

CHUNK_BYTES = 4_000_000  # of the input, as a guess before it is read
RELEASED_COPIES = 3  # more of a chunk's frame, while the last run's values are put into it

T = TypeVar("T")
Note = dict[str, Any]  # what a finished step tells later ones, as JSON


class Workspace:
    def __init__(self, config: Config, output: Output, inputs: Inputs, products: Products, tell: Progress) -> None:
        self.config, self.output, self.inputs, self.products = config, output, inputs, products
        self.notes: dict[str, Note] = {}
        self.reused: list[str] = []
        self.step = ""  # the one that is running
        self._tell = tell
        self._cluster: Cluster | None = None

    def note(self, message: str) -> None:
        self._tell(Event(self.step, "note", message=message))

    def advanced(self, done: float, total: float) -> None:
        self._tell(Event(self.step, "advanced", done, total))

    def tell(self, event: Event) -> None:
        self._tell(replace(event, step=self.step))

    @property
    def chunks(self) -> list[Note]:
        chunks: list[Note] = self.notes["read"]["chunks"]
        return chunks

    @cached_property
    def budget(self) -> Budget:
        return Budget(self.config.compute.memory, self.config.compute.workers)

    def demand(self) -> Demand:
        """As far as the finished steps can tell."""
        largest = max(chunk["bytes"] for chunk in self.chunks) if "read" in self.notes else 0
        if "profile" in self.notes:
            demand = Demand(**self.notes["profile"]["demand"])
            return replace(demand, task=demand.task + RELEASED_COPIES * largest * self._keeps)
        return Demand.of(largest) if "read" in self.notes else Demand()

    def workers(self) -> int:
        unread = 1 + sum(file["bytes"] for file in self.inputs.files) // CHUNK_BYTES
        chunks = len(self.chunks) if "read" in self.notes else unread
        return self.budget.workers(self.demand(), useful=max(2, chunks * count_chains(self.config.settings)))

    def capacity(self, slot: Slot) -> int:
        return self.budget.capacity(self.demand(), slot, len(self.cluster_slots))

    def room(self, sharing: int = 1) -> int:
        return self.budget.room(self.cluster().slots(), sharing)

    def disk(self) -> int:
        packed, slots = self.notes["read"]["packed"], len(self.cluster_slots)
        released = 2 * packed * self.config.settings.imputations * self._keeps  # and as much again if all are drawn
        return disk_needed(self.demand(), packed, len(self.chunks), self.config.settings, slots) + released

    @property
    def _keeps(self) -> bool:
        return self.config.settings.from_last_run == "keep" and self.products.base is not None

    @property
    def cluster_slots(self) -> list[Slot]:
        assert self._cluster is not None
        return self._cluster.slots()

    def cluster(self) -> Cluster:
        """Started when a step first needs it, and fitted to what is known of the data. Refuses what cannot fit."""
        scheduler = self.config.compute.scheduler
        workers = 0 if scheduler else self.workers()
        if self._cluster is None:
            self._cluster = Cluster(scheduler, workers, self.output.private, self.note, self.config.settings.method)
        self._cluster.scale(workers)
        if scheduler:
            self.budget.admit(self.demand(), self._cluster.slots())
        return self._cluster

    def make_room(self) -> None:
        """Drop the working state of other inputs and configs, now that this one is known to be valid."""
        self.cluster()
        ours = {path.url for path in vars(self.products).values() if isinstance(path, StoragePath)}
        for name in self.output.work.names():
            if (self.output.work / name).url not in ours:
                (self.output.work / name).remove()
        require_disk(self.output.work, self.disk())

    def map(
        self, function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], before: int = 0, after: int = 0
    ) -> Iterator[T]:
        """`function(products, *task)` for each task, in order. The step has other tasks `before` and `after` these."""
        results = self.cluster().map(function, ((self.products, *task) for task in tasks))
        for done, result in enumerate(results, 1):
            self.advanced(before + done, before + len(tasks) + after)
            yield result

    def close(self) -> None:
        if self._cluster:
            self._cluster.close()
            self._cluster = None
