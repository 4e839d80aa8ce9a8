"""All chains: which run side by side, on which workers, and what happens when one is lost."""

import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from gerbil.mcmc.chains import UNSTARTED, ChainState
from gerbil.mcmc.convergence import PILOT_CHAINS, Traces, choose_iterations

from ..cluster.client import LOSSES, Cluster, LostError, Ticket
from ..cluster.vetting import Slot
from ..products import Products
from ..store.path import DamagedError
from . import tasks
from .state import read_state
from .workers import ChainWorkers, Work

SHARED_SECONDS = 0.06  # a quicker step is not worth sharing out, at about 16 ms for a round of tasks


def divide(slots: int, chains: int, chunks: int, held: int, worth_sharing: bool = True) -> tuple[int, int]:
    """The number of chains that run at once and the workers of each, if a slot can hold `held` chunks.

    Chains side by side need no communication at all, so each gets as few workers as memory and idle ones allow.
    """
    groups = min(slots, chains)
    if held:
        groups = min(groups, max(1, slots // -(-chunks // held)))
    if held >= chunks and not worth_sharing:
        return groups, 1
    busy = {count: count * min(slots // count, chunks) for count in range(1, groups + 1)}
    groups = max(count for count in busy if busy[count] >= 0.9 * max(busy.values()))
    return groups, busy[groups] // groups


class Sampler:
    def __init__(
        self,
        cluster: Cluster,
        products: Products,
        chunks: int,
        capacity: Callable[[Slot], int],
        spacing: float,
        advanced: Callable[[float, float], None],
        note: Callable[[str], None],
    ) -> None:
        self.cluster, self.products, self.chunks, self.capacity = cluster, products, chunks, capacity
        self.spacing, self.advanced, self.note = spacing, advanced, note
        self.method, self.imputations = products.method(), products.settings.imputations
        self._reached: dict[int, int] = {}  # by chain, in steps
        self._step_seconds: float | None = None
        self._chains = self.imputations

    def run(self) -> int:
        """Returns the number of chains, which exceeds that of the imputations if more pilots were needed."""
        self._clear()
        finished = [chain for chain in range(self.imputations) if self.products.ending(chain).exists()]
        if finished:
            self.note(f"Reusing {len(finished)} finished imputation{'s' * (len(finished) > 1)}.")
        for chain in range(max(self.imputations, PILOT_CHAINS)):
            self._reached[chain] = step = self._chain_state(chain).step
            if step > UNSTARTED and not self.products.ending(chain).exists():
                self.note(f"Resuming chain {chain + 1} from its checkpoint at iteration {step // self.method.steps}.")
        try:
            iterations = choose_iterations(self.method, self._run_pilots)
            self._advance(range(self._chains), iterations, final=True)
        except BaseException:
            with suppress(Exception):
                self.cluster.broadcast(tasks.clear, self.products, wait=False)
            raise
        return self._chains

    def _run_pilots(self, iterations: int) -> Traces:
        self._chains = max(self._chains, PILOT_CHAINS)
        self._advance(range(PILOT_CHAINS), iterations, final=False)
        return np.array([self._chain_state(chain).traces[:iterations] for chain in range(PILOT_CHAINS)])

    def _chain_state(self, chain: int) -> ChainState:
        for path in (self.products.ending(chain), self.products.checkpoints(chain) / "position"):
            if path.exists():
                try:
                    return read_state(path)
                except DamagedError:
                    self.note(f"Rebuilding chain {chain + 1}: {path.url} is damaged.")
                    path.remove()
        return ChainState()

    def _advance(self, chains: Sequence[int], iterations: int, final: bool) -> None:
        last, setbacks = iterations * self.method.steps, 0

        def unfinished(chain: int) -> bool:
            step = self._chain_state(chain).step
            return not self.products.ending(chain).exists() if final else step < last

        while waiting := [chain for chain in chains if unfinished(chain)]:
            groups = self._assign_workers(waiting)
            try:
                self._drive(groups, last, final)
                setbacks = 0
            except (LostError, DamagedError) as error:
                damaged = [group for group in groups if self._spoils(error, group)]
                setbacks = 0 if any(group.saved > group.segment.origin for group in groups) else setbacks + 1
                if setbacks > LOSSES or (isinstance(error, DamagedError) and not damaged):
                    raise
                for group in damaged:
                    self.note(f"Rebuilding chain {group.segment.chain + 1}: its checkpoint is damaged.")
                    self.products.checkpoints(group.segment.chain).remove()
                if not damaged:
                    self.note(f"{error} Going back to the last checkpoint.")

    def _spoils(self, error: Exception, group: ChainWorkers) -> bool:
        return isinstance(error, DamagedError) and self.products.checkpoints(group.segment.chain).holds(error.url)

    def _assign_workers(self, chains: list[int]) -> list[ChainWorkers]:
        slots = self.cluster.slots()
        held = min(map(self.capacity, slots))
        worth_sharing = self._step_seconds is None or self._step_seconds > SHARED_SECONDS
        count, size = divide(len(slots), len(chains), self.chunks, held, worth_sharing)
        groups = []
        for k, chain in enumerate(chains[:count]):
            chain_state = self._chain_state(chain)
            segment = tasks.Segment(self.products, chain, uuid.uuid4().hex, chain_state.step, resident=held * size)
            groups.append(
                ChainWorkers(
                    self.cluster, slots[k * size : (k + 1) * size], segment, self.chunks, chain_state, self.spacing
                )
            )
        return groups

    def _drive(self, groups: list[ChainWorkers], last: int, final: bool) -> None:
        """Until all are done. If one fails or a worker joins, the others stop at a checkpoint, to be formed anew."""
        slots, errors = set(self.cluster.slots()), list[Exception]()
        waiting: dict[Ticket, tuple[ChainWorkers, Work]] = {}

        def regroup() -> bool:
            return bool(errors) or not slots.issuperset(self.cluster.slots())

        def resume(group: ChainWorkers, work: Work, ticket: Ticket | None) -> None:
            try:
                if ticket:
                    group.tickets.remove(ticket)
                waiting[work.send(self.cluster.result(ticket) if ticket else None)] = group, work
            except StopIteration:
                self._step_seconds = group.step_seconds or self._step_seconds
            except Exception as error:
                errors.append(error)
            self._reached[group.segment.chain] = group.chain_state.step
            steps = sum(min(max(self._reached[chain], 0), last) for chain in range(self._chains))
            self.advanced(steps / self.method.steps, self._chains * last / self.method.steps)

        for group in groups:
            resume(group, group.work(last, final, regroup), None)
        while waiting:
            ticket = self.cluster.first(list(waiting))
            resume(*waiting.pop(ticket), ticket)
        for ticket in (ticket for group in groups for ticket in group.tickets):
            self.cluster.first([ticket])  # left by a failure, and could fill a chunk cache again
        self._clear()
        if errors:
            raise errors[0]

    def _clear(self) -> None:
        self.cluster.broadcast(tasks.clear, self.products)
        (self.products.sample / "streaming").remove()
