"""Cells of respondents with similar predicted values."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.vq import vq

from ..predictors import Indices

Predictions = NDArray[np.float32]  # [respondent, target]

CELLS = 20
ROUNDS = 8  # of k-means


class Partition(NamedTuple):
    """With one target, cells lie between `cuts`. With several, each is what lies nearest to its centre."""

    centres: Predictions
    cuts: NDArray[np.float32]

    def locate(self, predictions: Predictions) -> Indices:
        if predictions.shape[1] == 1:
            return self.cuts.searchsorted(predictions[:, 0])
        return vq(predictions, self.centres, check_finite=False)[0].astype(np.int64)


def cell_means(predictions: Predictions, cells: Indices) -> Predictions:
    """Of the cells that are not empty."""
    sizes = np.bincount(cells)
    sums = np.array([np.bincount(cells, target) for target in predictions.T])
    return (sums[:, sizes > 0] / sizes[sizes > 0]).T.astype(np.float32)


def around(centres: Predictions) -> Partition:
    return Partition(centres, (centres[1:, 0] + centres[:-1, 0]) / 2)


def equal_portions(predictions: Predictions) -> Partition:
    """As equal as ties allow: a cut never passes through a tie."""
    values, counts = np.unique(predictions.round(5), return_counts=True)
    below = counts.cumsum()[:-1] / len(predictions)
    wanted = np.arange(1, CELLS) / CELLS
    gaps = np.unique(((below[1:] + below[:-1]) / 2).searchsorted(wanted))[: len(below)]
    cuts = (values[gaps] + values[gaps + 1]) / 2
    return Partition(cell_means(predictions, cuts.searchsorted(predictions[:, 0])), cuts)


def spread_seeds(predictions: Predictions, rng: np.random.Generator) -> Partition:
    """The k-means++ start, which finds the small groups that rare categories make."""
    chosen, distance = [], np.ones(len(predictions))
    for cell in range(CELLS):
        running = distance.cumsum()
        if running[-1] < 1e-8:
            break
        chosen.append(predictions[running.searchsorted((1 - rng.random()) * running[-1])])
        gaps = predictions - chosen[-1]
        distance = np.minimum(distance if cell else np.inf, np.einsum("ij,ij->i", gaps, gaps), dtype=np.float64)
    return around(np.array(chosen))


def find_partition(predictions: Predictions, published: bool, rng: np.random.Generator) -> Partition:
    """The paper leaves the portions of an ordered item equal. One of them then straddles each gap, such as that
    between last wave's smokers and non-smokers, and mixes them. By default k-means moves the cuts into the gaps.
    """
    if not len(predictions):
        return around(np.zeros((1, predictions.shape[1]), np.float32))
    ordered = predictions.shape[1] == 1
    partition = equal_portions(predictions) if ordered else spread_seeds(predictions, rng)
    for _ in range(0 if ordered and published else ROUNDS):
        partition = around(cell_means(predictions, partition.locate(predictions)))
    return partition
