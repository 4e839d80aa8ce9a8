"""The bounded sample of respondents on which answers are hidden and drawn again."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..data.cells import ABSENT, MISSING, Cells, Codes
from ..data.plan import Plan
from ..table.clusters import Numbers
from ..table.new_gaps import SMALL_CLUSTER

REPLICATES = 4  # the chains whose imputations and parameters the checks use

# Streams of random numbers that no chain uses.
CHOOSING, FOLDING, HOLDING_OUT = range(3)
UNUSED_STEP = 2**30


def generator(plan: Plan, purpose: int) -> np.random.Generator:
    return np.random.default_rng([plan.settings.seed, purpose, UNUSED_STEP])


def sample_size(plan: Plan) -> int:
    size = int(np.clip(500_000 // max(len(plan.columns), 1), 1500, 8000))
    return 4 * size if plan.settings.holdout else size


def choose(plan: Plan, respondents: int, size: float) -> NDArray[np.intp]:
    """A chunk's part of a random sample of about `size` respondents."""
    if size >= plan.respondents:
        return np.arange(respondents)
    taken = int(np.ceil(respondents * size / plan.respondents))
    return np.sort(generator(plan, CHOOSING).choice(respondents, taken, replace=False))


def choose_with_clusters(plan: Plan, cells: Cells) -> NDArray[np.intp]:
    """A chunk's part of the sample. It has small clusters whole, as few of their members would otherwise meet."""
    respondents = cells.codes.shape[1]
    for clusters in (level[0] for level in cells.clusters):
        if (sizes := np.bincount(clusters))[clusters].mean() <= SMALL_CLUSTER:
            return np.flatnonzero(np.isin(clusters, choose(plan, len(sizes), sample_size(plan))))
    return choose(plan, respondents, sample_size(plan))


def renumbered(clusters: Numbers) -> Numbers:
    """Those of some respondents, from 0 again."""
    levels = [np.unique(level, return_inverse=True)[1] for level in clusters]
    return np.array(levels, np.int32).reshape(clusters.shape)


def checked_columns(plan: Plan) -> NDArray[np.bool_]:
    """Those with cells to impute. An absorbing item is left out: its other waves mostly settle a hidden answer."""
    return np.array([c.role == "imputed" and c.missing > 0 and c.item.absorbing is None for c in plan.columns], bool)


def hide(plan: Plan, codes: Codes, chosen: NDArray[np.bool_], clusters: Numbers) -> tuple[Cells, NDArray[np.bool_]]:
    """Blank the chosen cells. Returns what a method may see, and the blanks that it is fair to judge it on.

    Whether a question was asked gives its gate away, so a hidden gate takes its questions with it, unjudged. Likewise,
    an item that is `per` a cluster is hidden in all members, and judged in one.
    """
    chosen = chosen & checked_columns(plan)[:, None]
    repeated = np.zeros_like(chosen)
    for level in plan.clusters:
        for k in (k for name in level.items for k in plan.indices[name]):
            own = clusters[level.depth, plan.columns[k].wave or 0]
            first, cluster = np.unique(own, return_index=True, return_inverse=True)[1:]
            chosen[k], repeated[k] = chosen[k, first[cluster]], first[cluster] != np.arange(len(own))
    behind = np.zeros_like(chosen)
    for column, gates in enumerate(gate_columns(plan)):
        if gates and plan.columns[column].role == "imputed":
            behind[column] = chosen[gates].any(0)
    blank = (chosen & (codes >= 0)) | (behind & (codes != ABSENT))
    cells = Cells(np.where(blank, np.int16(MISSING), codes), np.zeros((0, 1), bool), np.zeros(0, np.int64))
    cells = replace(cells, clusters=clusters)
    return cells, chosen & ~behind & ~repeated & (codes >= 0)


def gate_columns(plan: Plan) -> Sequence[list[int]]:
    at = {(column.item.name, column.wave): k for k, column in enumerate(plan.columns)}
    return [
        [at[gate, wave] for gate in column.item.gates for wave in {column.wave, None} if (gate, wave) in at]
        for column in plan.columns
    ]
