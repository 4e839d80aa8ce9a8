"""What a method gives its runners: the in-memory loop and the Dask pipeline.

A chain is `start` on every chunk, then rounds of `draw` once and `update` on every chunk. All are pure: they never
write to their arguments, and their randomness comes from the key alone. Whatever passes between them is a dict of
plain arrays, which a runner can store without knowing the method.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..data.cells import Cells, Codes
from ..data.plan import Change, Plan

Arrays = dict[str, NDArray[Any]]


class Key(NamedTuple):
    """A point in a run. Step 0 is the start; step s > 0 is the s-th round of `draw` and `update`."""

    seed: int
    chain: int
    step: int
    chunk: int = -1  # -1 for `draw`, which belongs to no chunk

    def generator(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, self.chain, self.step, self.chunk + 1])


class Trace(NamedTuple):
    """Names one number that is followed over the iterations."""

    column: int
    statistic: Literal["mean", "association", "mean residual", "residual correlation"]
    error: float  # about its standard deviation under the posterior


class Sizes(NamedTuple):
    """Bytes that grow with a model's width, and not with the respondents."""

    tables: int  # the method's own, in every process
    statistics: int
    parameters: int


class Method(ABC):
    """Built from the plan alone, so that every worker builds the same one."""

    steps: int = 1  # rounds in one iteration
    fixed_iterations: int | None = None  # what `iterations: auto` means, if the method prescribes a number
    traces: tuple[Trace, ...] = ()
    changes: tuple[Change, ...] = ()
    warm: bool = False  # whether its chains begin at another run's posterior, and so may stop sooner
    can_share: bool = False  # whether it has `adopt` and `disperse`, so that its chains can share a warm-up
    final_passes: int = 0  # sweeps that `complete` takes

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    @abstractmethod
    def start(self, cells: Cells, key: Key) -> tuple[Arrays, Arrays]:
        """A chunk's first state, and its statistics."""

    @abstractmethod
    def draw(self, statistics: Arrays, previous: Arrays | None, key: Key) -> Arrays:
        """New parameters, from the statistics of all chunks and the previous parameters (None at step 1)."""

    @abstractmethod
    def update(self, cells: Cells, state: Arrays, parameters: Arrays, key: Key) -> tuple[Arrays, Arrays]:
        """A chunk's next state, and its statistics."""

    def combine(self, total: Arrays, statistics: Arrays) -> Arrays:
        """The statistics of two runs of chunks, of which `total`'s comes first. `mcmc.summing` has the order."""
        return {name: total[name] + part for name, part in statistics.items()}

    @abstractmethod
    def trace(self, statistics: Arrays) -> NDArray[np.float64]:
        """The values of `traces`, from the combined statistics of an iteration's last step."""

    @abstractmethod
    def complete(self, cells: Cells, state: Arrays, parameters: Arrays) -> Codes:
        """An admissible code for every cell of every imputed column, as if all had been asked."""

    @abstractmethod
    def apply(self, cells: Cells, parameters: Arrays, key: Key) -> Codes:
        """Like `complete`, for new respondents, from a chain's last parameters."""

    @abstractmethod
    def footprint(self, respondents: int) -> tuple[int, int]:
        """Bytes of one chunk's state, and further bytes that one `update` or `draw` holds at its peak."""

    def sizes(self) -> Sizes:
        """By default, as shares of what a draw holds."""
        drawing = self.footprint(1)[1]
        return Sizes(0, drawing // 6, drawing // 3)

    def inherit(self, base: "Method", parameters: Sequence[Arrays], waves: Mapping[int, int]) -> bool:
        """Have chain k begin from the last `parameters[k]` of another run, as far as they match. False if it cannot.

        `waves` maps the positions of that run's waves to this one's. Every worker must make the same call.
        """
        return False

    def start_passes(self, adopts: bool) -> int:
        """The sweeps of a chain's start, and those of its first step beyond one."""
        return 1

    def adopt(self, first: Arrays, settled: Arrays, share: float) -> Arrays:
        """A chain's `first` parameters, with what it can use of those that a `share` of the respondents gave."""
        raise NotImplementedError

    def disperse(self, statistics: Arrays, previous: Arrays, key: Key) -> Arrays:
        """Like `draw`, but wider: for each of several chains that go on from one state."""
        raise NotImplementedError

    def review(self, parameters: Arrays) -> tuple[Change, ...]:
        """Warnings about a chain's last parameters."""
        return ()
