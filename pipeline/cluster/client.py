"""The driver's side: which workers can be trusted, and tasks that outlive the loss of one."""

import logging
import pickle
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import count, islice
from typing import Any, TypeVar

from gerbil.errors import InputError

from ..store.path import StoragePath
from .local import SETTINGS, Processes, waiting
from .vetting import Slot, vet
from .watchdog import Watchdog
from .worker import COMPILING, perform

T = TypeVar("T")
POLL_SECONDS = 0.5
PATIENCE_SECONDS = 600  # with no worker at all; a batch queue may take this long to supply one
ANSWER_SECONDS = 120  # for the scheduler to answer a question
LOSSES = 5  # in a row, before we conclude that the task itself is the cause
CONNECTION_LOST = "The connection to the Dask scheduler was lost."


class LostError(RuntimeError):
    """A worker has gone, and with it what it held."""


@dataclass(frozen=True, eq=False)
class Ticket:
    future: Any
    addresses: frozenset[str]


class Cluster:
    def __init__(
        self,
        scheduler: str | None,
        workers: int,
        store: StoragePath,
        note: Callable[[str], None],
        method: str | None = None,
    ) -> None:
        self.local = scheduler is None
        self._workers, self._store, self._note = workers, store, note
        self._processes = waiting.pop() if self.local and waiting else Processes(method)
        self._known: dict[str, list[Slot]] = {}  # a refused worker has no slot
        self._watchdog = Watchdog()
        self._stranded: set[str] = set()  # the keys of tasks on workers that hang
        self._looked = 0.0
        self._deaths = 0
        self._news = threading.Event()  # some task has ended
        self._compiling, self._told_of_compiling = threading.Event(), False
        self._stack = ExitStack()
        try:
            self._connect(scheduler)
        except BaseException:
            self.close()
            raise

    def _connect(self, scheduler: str | None) -> None:
        if self.local:
            self._processes.scale(self._workers)
        import dask
        from distributed import Client, LocalCluster
        from numba.core.event import install_listener

        from gerbil.methods.compiling import OnFirstCompile

        logger = logging.getLogger("distributed")
        self._stack.callback(logger.setLevel, logger.level)
        if not logging.getLogger("gerbil_pipeline").isEnabledFor(logging.INFO):
            logger.setLevel(logging.CRITICAL + 1)
        if scheduler is None:
            self._stack.enter_context(dask.config.set(SETTINGS))
            loopback: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
            cluster = LocalCluster(n_workers=0, silence_logs=False, scheduler_kwargs={"dashboard": False}, **loopback)
            scheduler = self._stack.enter_context(cluster).scheduler_address
            self._processes.join(str(scheduler))
        else:
            self._stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}))
        # A client that failed to connect must be closed too: left to the garbage collector, it can deadlock the next.
        self._client: Any = Client.__new__(Client)
        self._stack.callback(self._client.close)
        try:
            Client.__init__(self._client, scheduler, timeout=20, set_as_default=False, direct_to_workers=self.local)
        except ValueError as error:
            raise InputError(f"{scheduler!r} is not a scheduler's address, such as tcp://host:8786: {error}") from None
        except (TypeError, RuntimeError) as error:  # how Dask refuses an address that does not suit its TLS settings
            raise InputError(f"Cannot connect to {scheduler}: {error}. Check Dask's TLS settings.") from None
        except OSError:
            raise ConnectionError(
                f"No Dask scheduler answers at {scheduler}. Is it running, with the same TLS?"
            ) from None
        self._client.subscribe_topic(COMPILING, lambda _: self._compiling.set())
        self._stack.enter_context(install_listener("numba:compile", OnFirstCompile(self._tell_of_compiling)))
        self.slots()

    def _tell_of_compiling(self) -> None:
        if not self._told_of_compiling:
            from gerbil.methods.compiling import notice

            self._told_of_compiling = True
            self._note(notice())

    def close(self) -> None:
        self._processes.scale(0)
        with suppress(Exception):
            self._stack.close()

    def scale(self, workers: int) -> None:
        """Change the number of local workers."""
        if self.local and workers != self._workers:
            self._workers = workers
            self._processes.scale(workers)
            self._looked = 0

    def slots(self) -> list[Slot]:
        """The threads that can take work. Waits for every local worker, or for one of a scheduler's."""
        began = time.monotonic()
        for turn in count():
            self._look()
            slots = [slot for slots in self._known.values() for slot in slots]
            if len(slots) >= (self._workers if self.local else 1):
                break
            if time.monotonic() - began > PATIENCE_SECONDS:
                raise LostError(f"No usable worker has joined the cluster in {PATIENCE_SECONDS} seconds.")
            if turn == 0 and not self.local:
                self._note("Waiting for a worker to join the scheduler.")
            time.sleep(0.05 if self.local else POLL_SECONDS)
            self._looked = 0
        return slots

    def _look(self) -> None:
        if time.monotonic() - self._looked < POLL_SECONDS:
            return
        if self.local:
            self._deaths += sum(process.poll() is not None for process in self._processes.running.values())
            if self._deaths > LOSSES * self._workers:
                self._deaths = 0
                raise ChildProcessError(
                    "Workers keep dying. If the machine is short of memory, lower `compute.memory`."
                )
            self._processes.scale(self._workers)
        with self._connected() as client:
            # `scheduler_info` would answer from memory once the scheduler has gone.
            present = client.sync(client.scheduler.identity, n_workers=-1, callback_timeout=ANSWER_SECONDS)["workers"]
            for address, reason in self._watchdog.review(present, self._processes.seconds_used()).items():
                self._note(f"Giving up on the worker at {address}: it {reason}.")
                self._stranded.update(client.processing([address]).get(address, ()))
                self._processes.kill(present[address]["name"])
        addresses = [key for key, info in present.items() if not self.local or info["name"] in self._processes.running]
        addresses = [address for address in addresses if not self._watchdog.is_hung(address)]
        self._known = {address: slots for address, slots in self._known.items() if address in addresses}
        if new := [address for address in addresses if address not in self._known]:
            self._known |= {address: [Slot(address)] for address in new} if self.local else self._vet(new)
        self._looked = time.monotonic()

    @contextmanager
    def _connected(self) -> Iterator[Any]:
        """A client that has lost its scheduler fails in many ways. All become the one that a retry can cure."""
        if self._client.status != "running":
            raise ConnectionError(CONNECTION_LOST)
        try:
            yield self._client
        except Exception as error:
            if self._client.status != "running" or isinstance(error, OSError):
                raise ConnectionError(CONNECTION_LOST) from error
            raise

    def _vet(self, addresses: list[str]) -> dict[str, list[Slot]]:
        """An unfit worker stops the run before it starts. One that joins later is only left idle."""
        vetted: dict[str, list[Slot]] = {}
        for address, verdict in vet(self._client, addresses, self._store).items():
            if isinstance(verdict, Slot):
                vetted[address] = [verdict] * verdict.threads
            elif any(self._known.values()):
                vetted[address] = []
                self._note(f"Not using the worker at {address}: {verdict}")
            else:
                raise InputError(f"The worker at {address} is refused: {verdict}")
        return vetted

    def submit(self, slots: Sequence[Slot], function: Callable[..., object], *arguments: object) -> Ticket:
        addresses = frozenset(slot.address for slot in slots)
        task = pickle.dumps((function, arguments), protocol=5)
        key = f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"
        with self._connected() as client:
            future = client.submit(perform, task, key=key, workers=sorted(addresses))
        future.add_done_callback(lambda _: self._news.set())
        return Ticket(future, addresses)

    def broadcast(self, function: Callable[..., None], *arguments: object, wait: bool = True) -> None:
        """Run a task on every worker. Without `wait`, it is run even if this process has gone by then."""
        from distributed import fire_and_forget

        for ticket in [self.submit(slots, function, *arguments) for slots in self._known.values() if slots]:
            with suppress(LostError):
                self.result(ticket) if wait else fire_and_forget(ticket.future)

    def first(self, tickets: Sequence[Ticket]) -> Ticket:
        """Wait until one of the tickets is finished, or has lost its workers."""
        while True:
            self._news.clear()
            if self._compiling.is_set():
                self._tell_of_compiling()
            for ticket in tickets:
                lost = ticket.future.key in self._stranded or not ticket.addresses & self._known.keys()
                if lost or ticket.future.done():
                    return ticket
            self._news.wait(POLL_SECONDS)
            self._look()

    def result(self, ticket: Ticket) -> Any:
        from distributed import KilledWorker

        patience = 5
        while self.first([ticket]).future.done():
            try:
                # With a time limit, since a finished task's worker can die before it hands the result over.
                answer = ticket.future.result(patience := 2 * patience)
            except KilledWorker:
                break
            except CancelledError:
                raise ConnectionError(CONNECTION_LOST) from None
            except TimeoutError:
                if ticket.future.status == "error":
                    raise
                self._look()
                if not self._known.keys() & self._client.who_has([ticket.future]).get(ticket.future.key, ()):
                    break
            else:
                self._deaths = 0
                self._watchdog.task_ended()
                return pickle.loads(answer)
        ticket.future.release()
        raise LostError("A worker was lost.")

    def map(self, function: Callable[..., T], tasks: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        """Results in the tasks' order. Few are under way at once, so that few wait in memory."""
        pending = iter(tasks)
        running: deque[tuple[Ticket, tuple[Any, ...]]] = deque()
        losses = 0
        while True:
            slots = self.slots()
            for arguments in islice(pending, max(0, 2 * len(slots) + 1 - len(running))):
                running.append((self.submit(slots, function, *arguments), arguments))
            if not running:
                return
            ticket, arguments = running.popleft()
            try:
                answer = self.result(ticket)
            except LostError:
                if (losses := losses + 1) > LOSSES:
                    raise
                self._looked = 0
                running.appendleft((self.submit(self.slots(), function, *arguments), arguments))
            else:
                losses = 0
                yield answer
