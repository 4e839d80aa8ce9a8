"""All chains: which run side by side, on which workers, and what happens when one is lost."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace

import numpy as np

from gerbil.mcmc.chains import UNSTARTED, ChainState
from gerbil.mcmc.convergence import Traces
from gerbil.mcmc.course import ON_SAMPLE, SHARED, Course, Stage, choose_course, possible_courses
from gerbil.table.thinning import sample_chunks

from ..cluster.client import LOSSES, LostError, Ticket
from ..store.path import DamagedError
from ..workspace import Workspace
from . import tasks
from .outlook import Outlook, name_of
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
    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self.cluster, self.products = workspace, workspace.cluster(), workspace.products
        self.method, self.note = self.products.method(), workspace.note
        self._outlook = Outlook(self.method)
        self._step_seconds: float | None = None
        self._has_sample = False

    def run(self) -> Course:
        self._clear()
        self._look_back()
        try:
            # Without it, a warm-up that finished chains shared would be run again, only to find its length.
            decided = (self.products.chains / "course").read_note()
            chains = possible_courses(self.method)[0].chains
            course = replace(Course(**decided), chains=chains) if decided else choose_course(self.method, self._run)
            if course.shared:
                (self.products.chains / "course").write_note(asdict(course))
            self._outlook.stage = Stage(tuple(range(course.chains)), course, course)
            self._advance(range(course.chains), course, final=True)
        except BaseException:
            with suppress(Exception):
                self.cluster.broadcast(tasks.clear, self.products, wait=False)
            raise
        return course

    def _look_back(self) -> None:
        """Tell what an earlier attempt has left."""
        if finished := sum(self.products.ending(k).exists() for k in range(self.products.settings.imputations)):
            self.note(f"Reusing {finished} finished imputation{'s' * (finished > 1)}.")
        course = possible_courses(self.method)[0]
        for chain in (*(ON_SAMPLE, SHARED) * bool(course.shared), *range(course.chains)):
            self._outlook.reached[chain] = step = self._stored_state(chain).step
            if step > UNSTARTED and not self.products.ending(chain).exists():
                self.note(f"Resuming {name_of(chain)} from its checkpoint at iteration {step // self.method.steps}.")

    def _run(self, stage: Stage) -> Traces:
        self._outlook.stage = stage
        self._advance(stage.chains, stage.course, final=False)
        return np.array([self._stored_state(chain).traces[: stage.course.length(chain)] for chain in stage.chains])

    def _stored_state(self, chain: int) -> ChainState:
        for path in (self.products.ending(chain), self.products.checkpoints(chain) / "position"):
            if path.exists():
                try:
                    return read_state(path)
                except DamagedError:
                    self.note(f"Rebuilding {name_of(chain)}: {path.url} is damaged.")
                    path.remove()
        return ChainState()

    def _chain_state(self, chain: int, course: Course) -> ChainState:
        """Where a chain goes on. If it has yet to begin, what it begins from is made first, should that be lost."""
        if chain == ON_SAMPLE and not self._has_sample:
            chunks = self.workspace.chunks
            own = (
                (self.products, k, chunks[each.start : each.stop]) for k, each in enumerate(sample_chunks(len(chunks)))
            )
            self._has_sample = bool(list(self.cluster.map(tasks.draw_sample, own)))
        state = self._stored_state(chain)
        if state.step > UNSTARTED or not course.shared or chain == ON_SAMPLE or (chain == SHARED and self.method.warm):
            return state
        source = ON_SAMPLE if chain == SHARED else SHARED
        while (state := self._stored_state(source)).step < course.length(source) * self.method.steps:
            self._advance([source], course, final=False)
        return ChainState(parameters=state.parameters) if chain == SHARED else replace(state, parting=True)

    def _advance(self, chains: Sequence[int], course: Course, final: bool) -> None:
        last, setbacks = course.length(chains[0]) * self.method.steps, 0

        def unfinished(chain: int) -> bool:
            step = self._stored_state(chain).step
            return not self.products.ending(chain).exists() if final else step < last

        while waiting := [chain for chain in chains if unfinished(chain)]:
            groups = self._assign_workers(waiting, course)
            try:
                self._drive(groups, last, final)
                setbacks = 0
            except (LostError, DamagedError) as error:
                url = error.url if isinstance(error, DamagedError) else ""
                damaged = [chain for chain in {*waiting, SHARED} if url and self.products.checkpoints(chain).holds(url)]
                setbacks = 0 if any(group.saved > group.origin for group in groups) else setbacks + 1
                if setbacks > LOSSES or (isinstance(error, DamagedError) and not damaged):
                    raise
                for chain in damaged:
                    self.note(f"Rebuilding {name_of(chain)}: its checkpoint is damaged.")
                    self.products.checkpoints(chain).remove()
                if not damaged:
                    self.note(f"{error} Going back to the last checkpoint.")

    def _assign_workers(self, chains: list[int], course: Course) -> list[ChainWorkers]:
        chunks, spacing = len(self.workspace.chunks), self.workspace.config.compute.checkpoint_seconds
        chunks = len(sample_chunks(chunks)) if chains == [ON_SAMPLE] else chunks
        slots = self.cluster.slots()
        held = min(map(self.workspace.capacity, slots))
        worth_sharing = self._step_seconds is None or self._step_seconds > SHARED_SECONDS
        count, size = divide(len(slots), len(chains), chunks, held, worth_sharing)
        teams = (slots[k * size : (k + 1) * size] for k in range(count))
        return [
            ChainWorkers(
                self.cluster, own, self.products, chain, chunks, held, self._chain_state(chain, course), spacing
            )
            for chain, own in zip(chains, teams, strict=False)
        ]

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
                if group.chain != ON_SAMPLE:
                    self._step_seconds = group.step_seconds or self._step_seconds
            except Exception as error:
                errors.append(error)
            self.workspace.tell(self._outlook.after(group.chain, group.chain_state.step))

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
