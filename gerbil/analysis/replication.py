"""The variance from replicate weights: V = sum over r of scale_r * (estimate_r - centre)(estimate_r - centre)'.

The centre is the replicates' mean, or with `mse` the full sample's estimate.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl
from scipy import linalg, sparse

from ..errors import InputError
from .options import SampleDesign
from .regression import Doubles
from .rows import Sample, rows_by_group
from .source import Imputations
from .variance import Estimates, Statistic

DEPENDENT = 1e-5  # share of a replicate's length that the others leave unexplained; it allows for rounded weights
SKETCH_COPIES = 4


class Replication:
    def __init__(self, source: Imputations, design: SampleDesign, numbers_held: int, rows_held: int) -> None:
        assert design.replication
        self._source, self._design, self._declared = source, design, design.replication
        self._numbers_held = numbers_held
        self._rows_held = min(rows_held, max(numbers_held // len(design.replicates), 64))
        self._first: tuple[Doubles, list[str]] | None = None

    def __call__(self, statistic: Statistic, sample: Sample) -> Estimates:
        scales = self._design.scales
        # The weights are the same in every imputation.
        df, notes = self._first = self._first or (self._ranks(sample) - 1, self._review(sample))
        found = statistic.replicate(partial(self._batches, sample), len(scales))
        valid = np.isfinite(found).all(axis=2, keepdims=True) & (scales > 0)[:, None, None]
        if (valid.sum(axis=0) < 2).any():
            raise InputError("An estimate cannot be computed in two of the replicates. Merge rare levels or groups.")
        centre = statistic.estimate if self._declared["mse"] else found.mean(axis=0, where=valid)
        deviations = np.where(valid, found - centre, 0).reshape(len(scales), -1) * np.sqrt(scales)[:, None]
        if not valid[scales > 0].all():
            notes = [
                *notes,
                "Some replicates give no estimate, for want of rows in a group or level. They are left out, "
                "so the errors concerned are too small. Merge rare levels or groups.",
            ]
        return Estimates(statistic.estimate, deviations.T @ deviations, df, notes=notes)

    def _batches(self, sample: Sample) -> Iterator[tuple[pl.DataFrame, Doubles]]:
        """The weights are read anew for each pass, since a copy could be as large as the run."""
        names = self._design.replicates
        for part, columns in zip(sample.parts, self._source.values(sample.imputation, set(names)), strict=True):
            whole, columns = part(), pl.DataFrame([columns.get_column(name) for name in names])
            for start in range(0, whole.height, self._rows_held):
                frame, own = whole.slice(start, self._rows_held), columns.slice(start, self._rows_held)
                used = frame["group"].is_not_null()
                weights = (own if used.all() else own.filter(used)).cast(pl.Float64).to_numpy()
                if len(blank := np.flatnonzero(~np.isfinite(weights.sum(axis=0)))):
                    raise InputError(
                        f"The replicate weight {names[blank[0]]!r} is blank or infinite in a row that has a weight. "
                        "Fill it in the data, with 0 if the row is not in that replicate."
                    )
                if len(weights):
                    yield frame.filter(used), weights

    def _ranks(self, sample: Sample) -> Doubles:
        """The rank of each group's replicate weights.

        Each row is added, with random multipliers, to a few rows of a small matrix. That keeps the rank, and costs a
        few operations for each weight, where cross-products would cost one for each replicate.
        """
        count, groups = len(self._design.replicates), len(sample.sizes)
        height, rng = 2 * count + 256, np.random.default_rng(0)
        at_once, ranks = max(4 * self._numbers_held // (height * count), 1), np.zeros(groups)
        for first in range(0, groups, at_once):
            sketches = {group: np.zeros((height, count)) for group in range(first, min(first + at_once, groups))}
            for frame, weights in self._batches(sample):
                for group, rows in rows_by_group(frame):
                    if group in sketches:
                        size = SKETCH_COPIES * len(own := weights[rows])
                        places = rng.integers(height, size=size), np.arange(size) // SKETCH_COPIES
                        sketches[group] += sparse.csr_array((rng.normal(size=size), places), (height, len(own))) @ own
            for group, sketch in sketches.items():
                lengths = np.linalg.norm(sketch, axis=0)
                triangle = linalg.qr(sketch / np.where(lengths > 0, lengths, 1), mode="r", pivoting=True)[0]
                ranks[group] = np.count_nonzero(np.abs(triangle.diagonal()) > DEPENDENT)
        return ranks

    def _review(self, sample: Sample) -> list[str]:
        """Doubts about what was declared, from the first batch of rows."""
        frame, weights = next(self._batches(sample))
        ratios, notes = weights / frame["weight"].to_numpy()[:, None], []
        if not 0.5 < (mean := ratios.mean()) < 2:
            notes.append(
                f"The replicates average {mean:.3g} times the weight. If they are factors, the errors are wrong: "
                "multiply them by the weight in the data."
            )
        jackknife = self._declared["method"] == "jackknife" and self._declared["scale"] is None
        if jackknife and np.mean(np.abs(ratios - 1) < 0.1 / weights.shape[1]) > 0.4:
            notes.append(
                "The replicates leave many weights unchanged, as a stratified jackknife does, and for that the errors "
                "are wrong without a `scale`: 1 with a replicate for each pair of units, else (n - 1) / n for each "
                "replicate from a stratum of n units."
            )
        return notes
