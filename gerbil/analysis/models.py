"""A regression in each group of one imputation."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import polars as pl
from scipy import linalg

from ..errors import InputError
from .regression import MOST_STEPS, Doubles, Family, Refit, Rows, regress
from .rows import Sample, rows_by_group
from .source import Stored
from .variance import Estimates, ReplicatePasses


class Regressions:
    def __init__(
        self,
        sample: Sample,
        rows: Callable[[pl.DataFrame], Rows],
        terms: Sequence[str],
        family: Family,
        groups: Sequence[str],
        rows_held: int,
    ) -> None:
        """`rows` turns a frame into the model's arrays, and `groups` has their labels."""
        self._rows, self._rows_held = rows, rows_held
        self._fits = []
        for label, parts in zip(groups, _parts_by_group(sample), strict=True):
            try:
                self._fits.append(regress(partial(self._batches, parts), terms, family))
            except InputError as error:
                raise InputError(f"Where {label}: {error}" if label else str(error)) from None
        self.estimate = np.array([fit.coefficients for fit in self._fits])

    def model_based(self) -> Estimates:
        """For independent, unweighted rows."""
        covariance = linalg.block_diag(*(fit.covariance() for fit in self._fits))
        return Estimates(self.estimate, covariance, np.array([fit.rows - 1.0 for fit in self._fits]))

    def influence(self, frame: pl.DataFrame) -> Doubles:
        rows = self._rows(frame)
        influence = np.empty_like(rows.x)
        for group, own in rows_by_group(frame):
            influence[own] = self._fits[group].influence(rows.take(own))
        return influence

    def replicate(self, passes: ReplicatePasses, count: int) -> Doubles:
        refits = [Refit(fit, count) for fit in self._fits]
        for _ in range(MOST_STEPS):
            for frame, weights in passes():
                rows = self._rows(frame)
                for group, own in rows_by_group(frame):
                    refits[group].add(rows.take(own), weights[own])
            for refit in refits:
                refit.step()
            if not any(refit.unsettled.any() for refit in refits):
                break
        return np.stack([refit.coefficients for refit in refits], axis=1)

    def _batches(self, parts: Sequence[Stored]) -> Iterator[Rows]:
        """Small parts are joined, because a model matrix has a high fixed cost."""
        waiting: list[pl.DataFrame] = []
        for at, part in enumerate(parts, 1):
            waiting.append(part().drop_nulls("group"))
            if at == len(parts) or 2 * sum(map(len, waiting)) >= self._rows_held:
                yield from map(self._rows, pl.concat(waiting).iter_slices(self._rows_held))
                waiting = []


def _parts_by_group(sample: Sample) -> list[list[Stored]]:
    if len(sample.sizes) == 1:
        return [sample.parts]
    parts: list[list[Stored]] = [[] for _ in sample.sizes]
    for frame in sample.used():
        for (group,), own in frame.group_by("group"):
            parts[group].append(sample.scratch(own))
    return parts
