"""One chain on some workers.

Their work is a generator that yields each ticket it must wait for and is sent that task's result. So one thread can
drive all chains, and draws one chain's parameters while the workers update another's chunks.
"""

import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from typing import Any

from gerbil.mcmc.chains import ChainState
from gerbil.methods.interface import Arrays

from ..cluster.client import Cluster, Ticket
from ..cluster.vetting import Slot
from . import tasks
from .state import write_state

Work = Generator[Ticket, Any, None]
STATISTICS_BYTES = 16 << 20  # that one round of tasks may send to the driver, if it is more than a chunk a worker
CHECKPOINT_SHARE = 0.1  # of the time, at most: on a slow store they are spaced more widely
TASK_SECONDS = 1.0  # long enough to hide Dask's overhead, short enough for a progress bar


class ChainWorkers:
    def __init__(
        self,
        cluster: Cluster,
        slots: Sequence[Slot],
        segment: tasks.Segment,
        chunks: int,
        chain_state: ChainState,
        spacing: float,
    ) -> None:
        self.cluster, self.slots, self.segment, self.chunks, self.chain_state = (
            cluster,
            slots,
            segment,
            chunks,
            chain_state,
        )
        self.spacing = spacing  # seconds between checkpoints
        self.saved = chain_state.step
        self.step_seconds: float | None = None  # that a step would take on one worker
        self.tickets: set[Ticket] = set()  # under way
        self._method = segment.products.method()
        self._batch = 1  # chunks in a task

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
            write_state(replace(self.chain_state, statistics={}), self.segment.products.ending(self.segment.chain))
            self.segment.products.checkpoints(self.segment.chain).remove()
        else:
            yield from self._save()

    def _alone(self, last: int) -> Work:
        seconds = min(TASK_SECONDS, self.spacing)
        self.chain_state = yield self._submit(0, tasks.iterate, self.chunks, self.chain_state, last, seconds)

    def _together(self) -> Work:
        """One step. Chunk k belongs to worker k mod n; two rounds of tasks are under way, so that none stands idle."""
        parameters, step = self.chain_state.draw(self._method, self.segment.chain), self.chain_state.step + 1
        size, stride = len(self.slots), len(self.slots) * self._batch
        starts = deque(range(0, self.chunks, stride))
        rounds: deque[list[Ticket]] = deque()
        total: Arrays | None = None
        while starts or rounds:
            while starts and len(rounds) < 2:
                start = starts.popleft()
                shares = self._share_out(range(start, min(start + stride, self.chunks)))
                rounds.append([self._submit(k, tasks.update, own, step, parameters) for k, own in enumerate(shares)])
            answers = []
            for ticket in rounds.popleft():
                answers.append((yield ticket))
            for k in range(sum(map(len, answers))):
                part = answers[k % size][k // size]
                total = part if total is None else self._method.combine(total, part)
        assert total is not None
        self._batch = max(1, STATISTICS_BYTES // (size * (1 + sum(array.nbytes for array in part.values()))))
        self.chain_state = self.chain_state.after(self._method, parameters, total)

    def _save(self) -> Work:
        """Write generation t beside the old one, move the pointer, and only then remove the old one."""
        if self.chain_state.step == self.saved:
            return
        yield from self._on_all(tasks.save, self.chain_state.step)
        folder = self.segment.products.checkpoints(self.segment.chain)
        write_state(self.chain_state, folder / "position")
        self.saved = self.chain_state.step
        for name in set(folder.names()) - {"position", str(self.saved)}:
            (folder / name).remove()

    def _share_out(self, chunks: range) -> list[range]:
        return [chunks[k :: len(self.slots)] for k in range(min(len(self.slots), len(chunks)))]

    def _on_all(self, function: Callable[..., None], *arguments: object) -> Work:
        shares = self._share_out(range(self.chunks))
        for ticket in [self._submit(k, function, own, *arguments) for k, own in enumerate(shares)]:  # noqa: UP028
            yield ticket  # `yield from` a list could not be sent the results

    def _submit(self, member: int, function: Callable[..., object], *arguments: object) -> Ticket:
        ticket = self.cluster.submit([self.slots[member]], function, self.segment, *arguments)
        self.tickets.add(ticket)
        return ticket
