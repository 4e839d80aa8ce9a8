"""Whether the respondents who are new or changed are like those who stayed, and so like the model's.

Each answer becomes a normal score z within its item and wave. The two groups are compared in the means of z_i, z_i^2
and z_i z_j, which are what the model's means, variances and correlations rest on.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from ..products import Products
from ..store.pieces import read_pieces
from ..workspace import Note, Workspace
from .matching import Status, statuses
from .rows import NO_CODE, Rows, imputable

LARGE = 0.25  # a smaller difference is no drift
NOISE = 5  # standard errors, nor is one within these
FEWEST = 30  # rows of each group that answer both items
MOST_ITEMS, MOST_ROWS = 300, 20_000  # that are looked at; the rows are those of one group in one chunk

Moments = NDArray[np.float64]  # [group, (count, sum, sum of squares), 1 + item, 1 + item]


def find_drift(workspace: Workspace) -> str | None:
    """What has moved most, in words."""
    products, model = workspace.products, workspace.products.observed()
    tasks = ((products, number, chunk) for number, chunk in enumerate(workspace.chunks))
    moments = sum(workspace.cluster().map(_moments, tasks))
    found = largest_drift(np.asarray(moments), max(len(model.waves), 1))
    if found is None:
        return None
    first, second = (["", *imputable(model)][k] for k in found)
    if not first or first == second:
        return f"the {'spread' if first else 'level'} of {second!r}"
    return f"how {first!r} goes with {second!r}"


def largest_drift(moments: Moments, waves: int) -> tuple[int, int] | None:
    """A respondent's waves may be as good as one answer, so each variance is taken `waves` times."""
    count, total, squares = moments.swapaxes(0, 1)
    mean = total / count.clip(1)
    variance = (squares.sum(0) - (total * mean).sum(0)) / count.sum(0).clip(1)
    error = np.sqrt(waves * variance.clip(0) * (1 / count.clip(1)).sum(0))
    gap = np.triu(np.abs(mean[0] - mean[1]))
    gap *= (gap > LARGE) & (gap > NOISE * error) & (count.min(0) >= FEWEST)
    gap = gap[:1] if gap[0].any() else gap  # a mean that moves takes its products along
    first, second = np.unravel_index(gap.argmax(), gap.shape)
    return (int(first), int(second)) if gap.any() else None


def _moments(products: Products, number: int, chunk: Note) -> Moments:
    model, frame, status = products.observed(), read_pieces(products.read, chunk["pieces"]), statuses(products, number)
    names = imputable(model)[:MOST_ITEMS]
    moments = np.zeros((2, 3, len(names) + 1, len(names) + 1))
    for group, members in enumerate((status >= Status.CHANGED, status == Status.UNCHANGED)):
        chosen = np.flatnonzero(members[: len(frame)])
        if len(chosen):
            chosen = np.sort(np.random.default_rng(number).permutation(chosen)[:MOST_ROWS])
            moments[group] = score_moments(Rows(frame[chosen], model), names)
    return moments


def score_moments(rows: Rows, names: list[str]) -> NDArray[np.float64]:
    scores, given = np.zeros((len(names) + 1, len(rows))), np.zeros((len(names) + 1, len(rows)))
    scores[0] = given[0] = 1
    for k, name in enumerate(names, 1):
        codes, indices = rows.codes(name, rows.column(name)), rows.indices(name)
        given[k] = codes != NO_CODE
        for index in rows.model.plan.indices[name]:
            counts, here = rows.model.plan.columns[index].counts, (indices == index) & (codes != NO_CODE)
            scores[k, here] = ndtri((counts.cumsum() - counts / 2 + 0.5) / (counts.sum() + 1))[codes[here]]
    return np.array([each @ each.T for each in (given, scores, scores**2)])
