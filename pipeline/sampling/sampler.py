"""All chains: which run side by side, on which workers, and what happens when one is lost."""

import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from gerbil.convergence import PILOT_CHAINS, Traces, choose_iterations

from ..cluster.client import LOSSES, Cluster, LostError, Ticket
from ..cluster.vetting import Slot
from ..products import Products
from ..store.place import DamagedError
from . import shelf
from .position import UNSTARTED, Position
from .team import Team, Work

SHARED_SECONDS = 0.06  # a quicker step is not worth sharing out, at about 16 ms for a round of tasks


def divide(slots: int, chains: int, chunks: int, held: int, worth_sharing: bool = True) -> tuple[int, int]:
    """The number of teams and their size, if a slot can hold `held` chunks.

    Chains side by side need no communication at all, so teams are as small as memory and idle workers allow.
    """
    teams = min(slots, chains)
    if held:
        teams = min(teams, max(1, slots // -(-chunks // held)))
    if held >= chunks and not worth_sharing:
        return teams, 1
    busy = {count: count * min(slots // count, chunks) for count in range(1, teams + 1)}
    teams = max(count for count in busy if busy[count] >= 0.9 * max(busy.values()))
    return teams, busy[teams] // teams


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
            self._reached[chain] = step = self._position(chain).step
            if step > UNSTARTED and not self.products.ending(chain).exists():
                self.note(f"Resuming chain {chain + 1} from its checkpoint at iteration {step // self.method.steps}.")
        try:
            iterations = choose_iterations(self.method, self._run_pilots)
            self._advance(range(self._chains), iterations, final=True)
        except BaseException:
            with suppress(Exception):
                self.cluster.broadcast(shelf.clear, self.products, wait=False)
            raise
        return self._chains

    def _run_pilots(self, iterations: int) -> Traces:
        self._chains = max(self._chains, PILOT_CHAINS)
        self._advance(range(PILOT_CHAINS), iterations, final=False)
        return np.array([self._position(chain).traces[:iterations] for chain in range(PILOT_CHAINS)])

    def _position(self, chain: int) -> Position:
        for place in (self.products.ending(chain), self.products.checkpoints(chain) / "position"):
            if place.exists():
                try:
                    return Position.read(place)
                except DamagedError:
                    self.note(f"Rebuilding chain {chain + 1}: {place.url} is damaged.")
                    place.remove()
        return Position()

    def _advance(self, chains: Sequence[int], iterations: int, final: bool) -> None:
        last, setbacks = iterations * self.method.steps, 0

        def unfinished(chain: int) -> bool:
            step = self._position(chain).step
            return not self.products.ending(chain).exists() if final else step < last

        while waiting := [chain for chain in chains if unfinished(chain)]:
            teams = self._form_teams(waiting)
            try:
                self._drive(teams, last, final)
                setbacks = 0
            except (LostError, DamagedError) as error:
                damaged = [team for team in teams if self._spoils(error, team)]
                setbacks = 0 if any(team.saved > team.leg.origin for team in teams) else setbacks + 1
                if setbacks > LOSSES or (isinstance(error, DamagedError) and not damaged):
                    raise
                for team in damaged:
                    self.note(f"Rebuilding chain {team.leg.chain + 1}: its checkpoint is damaged.")
                    self.products.checkpoints(team.leg.chain).remove()
                if not damaged:
                    self.note(f"{error} Going back to the last checkpoint.")

    def _spoils(self, error: Exception, team: Team) -> bool:
        return isinstance(error, DamagedError) and self.products.checkpoints(team.leg.chain).holds(error.url)

    def _form_teams(self, chains: list[int]) -> list[Team]:
        slots = self.cluster.slots()
        held = min(map(self.capacity, slots))
        worth_sharing = self._step_seconds is None or self._step_seconds > SHARED_SECONDS
        count, size = divide(len(slots), len(chains), self.chunks, held, worth_sharing)
        teams = []
        for k, chain in enumerate(chains[:count]):
            position = self._position(chain)
            leg = shelf.Leg(self.products, chain, uuid.uuid4().hex, position.step, resident=held * size)
            teams.append(Team(self.cluster, slots[k * size : (k + 1) * size], leg, self.chunks, position, self.spacing))
        return teams

    def _drive(self, teams: list[Team], last: int, final: bool) -> None:
        """Until all are done. If one fails or a worker joins, the others stop at a checkpoint, to be formed anew."""
        slots, errors = set(self.cluster.slots()), list[Exception]()
        waiting: dict[Ticket, tuple[Team, Work]] = {}

        def disband() -> bool:
            return bool(errors) or not slots.issuperset(self.cluster.slots())

        def resume(team: Team, work: Work, ticket: Ticket | None) -> None:
            try:
                if ticket:
                    team.tickets.remove(ticket)
                waiting[work.send(self.cluster.result(ticket) if ticket else None)] = team, work
            except StopIteration:
                self._step_seconds = team.step_seconds or self._step_seconds
            except Exception as error:
                errors.append(error)
            self._reached[team.leg.chain] = team.position.step
            steps = sum(min(max(self._reached[chain], 0), last) for chain in range(self._chains))
            self.advanced(steps / self.method.steps, self._chains * last / self.method.steps)

        for team in teams:
            resume(team, team.work(last, final, disband), None)
        while waiting:
            ticket = self.cluster.first(list(waiting))
            resume(*waiting.pop(ticket), ticket)
        for ticket in (ticket for team in teams for ticket in team.tickets):
            self.cluster.first([ticket])  # left by a failure, and could fill a shelf again
        self._clear()
        if errors:
            raise errors[0]

    def _clear(self) -> None:
        self.cluster.broadcast(shelf.clear, self.products)
        (self.products.sample / "streaming").remove()
