"""What a variance formula needs from a statistic, and what it gives back."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

import polars as pl

from .regression import Doubles
from .rows import Sample

# Each call is a pass over the rows that are used, with their replicate weights as [row, replicate].
ReplicatePasses = Callable[[], Iterable[tuple[pl.DataFrame, Doubles]]]


class Statistic(Protocol):
    """Fitted to one imputation, in each group."""

    @property
    def estimate(self) -> Doubles:
        """[group, term]"""

    def influence(self, frame: pl.DataFrame) -> Doubles:
        """[row, term]: how far each of these rows moves its group's estimates, to first order."""

    def replicate(self, passes: ReplicatePasses, count: int) -> Doubles:
        """[replicate, group, term]: the estimates under each set of weights, and NaN where there are none."""


class Estimates(NamedTuple):
    estimate: Doubles  # [group, term]
    covariance: Doubles  # of the flattened estimates
    df: Doubles  # by group
    units: int = 0  # clusters that hold a row which is used
    notes: Sequence[str] = ()


# The df that it gives are the design's, which are those of a single mean.
Variance = Callable[[Statistic, Sample], Estimates]
