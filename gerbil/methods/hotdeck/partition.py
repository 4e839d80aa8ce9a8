"""Cells of respondents with similar predicted values."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..compiling import compiled
from ..predictors import Indices

Predictions = NDArray[np.float32]  # [target, respondent]

CELLS = 20
ROUNDS = 8  # of k-means


class Partition(NamedTuple):
    """With one target, cells lie between `cuts`. With several, each is what lies nearest to its centre."""

    centres: Predictions  # [target, cell]
    cuts: NDArray[np.float32]

    def locate(self, predictions: Predictions) -> Indices:
        if len(predictions) == 1:
            return self.cuts.searchsorted(predictions[0])
        return _nearest(predictions, self.centres)[0]


def cut_ordered(predictions: NDArray[np.float32], rounds: int) -> Partition:
    """Portions as equal as ties allow, then so many rounds of k-means."""
    ordered = np.sort(predictions.round(5))
    running = np.r_[0, ordered.cumsum(dtype=np.float64)]
    gaps = np.flatnonzero(np.diff(ordered)) + 1
    wanted = np.arange(1, CELLS) * len(ordered) / CELLS
    gaps = gaps[np.unique(((gaps[1:] + gaps[:-1]) / 2).searchsorted(wanted))[: len(gaps)]]
    following = (ordered[gaps - 1] + ordered[gaps]) / 2
    for _ in range(rounds + 1):
        cuts = following
        bounds = np.concatenate([[0], ordered.searchsorted(cuts, "right"), [len(ordered)]])
        sizes = np.diff(bounds)
        centres = np.diff(running[bounds])[sizes > 0] / sizes[sizes > 0]
        following = ((centres[1:] + centres[:-1]) / 2).astype(np.float32)
    return Partition(centres[None].astype(np.float32), cuts[sizes[:-1] > 0][: len(centres) - 1])


def cluster(predictions: Predictions, rng: np.random.Generator) -> Partition:
    """k-means from the k-means++ start, which finds the small groups that rare categories make."""
    chosen = [int(rng.integers(predictions.shape[1]))]
    distance = np.full(predictions.shape[1], np.inf)
    for point in 1 - rng.random(CELLS - 1):
        distance = np.minimum(distance, _nearest(predictions, predictions.take(chosen[-1:], axis=1))[1])
        running = distance.cumsum()
        if running[-1] > 1e-8:
            chosen.append(int(running.searchsorted(point * running[-1])))
    centres = predictions.take(chosen, axis=1)
    for _ in range(ROUNDS):
        cells = _nearest(predictions, centres)[0]
        sizes = np.bincount(cells)
        centres = np.array([np.bincount(cells, row)[sizes > 0] / sizes[sizes > 0] for row in predictions], np.float32)
    return Partition(centres, np.zeros(0, np.float32))


def find_partition(predictions: Predictions, published: bool, rng: np.random.Generator) -> Partition:
    """The paper leaves the portions of an ordered item equal. One of them then straddles each gap, such as that
    between last wave's smokers and non-smokers, and mixes them. By default k-means moves the cuts into the gaps.
    """
    if not predictions.size:
        predictions = np.zeros((len(predictions), 1), np.float32)
    if len(predictions) == 1:
        return cut_ordered(predictions[0], 0 if published else ROUNDS)
    return cluster(predictions, rng)


@compiled()
def _nearest(predictions: Predictions, centres: Predictions) -> tuple[Indices, NDArray[np.float32]]:
    """Each respondent's nearest centre, and the squared distance to it."""
    targets, size = predictions.shape
    cells, least, distance = np.zeros(size, np.int64), np.empty(size, np.float32), np.empty(size, np.float32)
    for cell in range(centres.shape[1]):
        for i in range(size):
            distance[i] = 0
        for target in range(targets):
            row, centre = predictions[target], centres[target, cell]
            for i in range(size):
                distance[i] += (row[i] - centre) * (row[i] - centre)
        for i in range(size):
            nearer = (cell == 0) | (distance[i] < least[i])
            cells[i] = cell if nearer else cells[i]
            least[i] = distance[i] if nearer else least[i]
    return cells, least
