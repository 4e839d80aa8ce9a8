"""One chain on some workers.

Their work is a generator that yields each ticket it must wait for and is sent that task's result. So one thread can
drive all chains, and draws one chain's parameters while the workers update another's chunks.
"""

import time
import uuid
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from typing import Any

from gerbil.mcmc.chains import ChainState
from gerbil.mcmc.course import SHARED
from gerbil.mcmc.summing import add_branches, share_out
from gerbil.methods.interface import Arrays
from gerbil.threads import idle_cores

from ..cluster.client import Cluster, Ticket
from ..cluster.vetting import Slot
from ..products import Products
from . import tasks
from .state import write_state

Work = Generator[Ticket, Any, None]
CHECKPOINT_SHARE = 0.1  # of the time, at most: on a slow store they are spaced more widely
TASK_SECONDS = 1.0  # long enough to hide Dask's overhead, short enough for a progress bar


class ChainWorkers:
    def __init__(
        self,
        cluster: Cluster,
        slots: Sequence[Slot],
        products: Products,
        chain: int,
        chunks: int,
        held: int,
        chain_state: ChainState,
        spacing: float,
    ) -> None:
        self.cluster, self.slots, self.products = cluster, slots, products
        self.chain, self.chunks, self.chain_state, self.origin = chain, chunks, chain_state, chain_state.step
        source = SHARED if chain_state.parting else chain
        self._segments = [
            tasks.Segment(products, chain, uuid.uuid4().hex, self.origin, source, chunks, own, held)
            for own in share_out(chunks, len(slots))
        ]
        self.spacing = spacing  # seconds between checkpoints
        self.saved = chain_state.step
        self.step_seconds: float | None = None  # that a step would take on one worker
        self.tickets: set[Ticket] = set()  # under way
        self._method = products.method()

    def work(self, last: int, final: bool, regroup: Callable[[], bool]) -> Work:
        """Go on to step `last`, then write the imputation if it is `final`, else a checkpoint."""
        due = time.monotonic() + self.spacing
        while self.chain_state.step < last and not regroup():
            if (began := time.monotonic()) >= due:
                yield from self._save()
                took = time.monotonic() - began
                due = time.monotonic() + (self.spacing and max(self.spacing, took / CHECKPOINT_SHARE))
            began, before = time.monotonic(), self.chain_state.step
            yield from self._alone(last) if len(self.slots) == 1 else self._together()
            self.step_seconds = (time.monotonic() - began) * len(self.slots) / (self.chain_state.step - before)
        if final and self.chain_state.step == last:
            yield from self._on_all(tasks.complete, last, self.chain_state.parameters)
            write_state(replace(self.chain_state, statistics={}), self.products.ending(self.chain))
            self.products.checkpoints(self.chain).remove()
        else:
            yield from self._save()

    def _alone(self, last: int) -> Work:
        seconds = min(TASK_SECONDS, self.spacing)
        self.chain_state = yield self._submit(0, tasks.iterate, self.chain_state, last, seconds)

    def _together(self) -> Work:
        """One step: a task for each worker, which sends back the sums of a few branches."""
        with idle_cores():
            parameters, step = self.chain_state.draw(self._method, self.chain), self.chain_state.step + 1
        sums: dict[range, Arrays] = {}
        for ticket in [self._submit(k, tasks.update, step, parameters) for k in range(len(self._segments))]:
            sums |= yield ticket
        total = add_branches(self._method, range(self.chunks), sums)
        self.chain_state = self.chain_state.after(self._method, parameters, total)

    def _save(self) -> Work:
        """Write generation t beside the old one, move the pointer, and only then remove the old one."""
        if self.chain_state.step == self.saved:
            return
        yield from self._on_all(tasks.save, self.chain_state.step)
        folder = self.products.checkpoints(self.chain)
        write_state(self.chain_state, folder / "position")
        self.saved = self.chain_state.step
        for name in set(folder.names()) - {"position", str(self.saved)}:
            (folder / name).remove()

    def _on_all(self, function: Callable[..., None], *arguments: object) -> Work:
        for ticket in [self._submit(k, function, *arguments) for k in range(len(self._segments))]:  # noqa: UP028
            yield ticket  # `yield from` a list could not be sent the results

    def _submit(self, member: int, function: Callable[..., object], *arguments: object) -> Ticket:
        ticket = self.cluster.submit([self.slots[member]], function, self._segments[member], *arguments)
        self.tickets.add(ticket)
        return ticket
