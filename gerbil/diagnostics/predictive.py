"""Posterior predictive checks: statistics of the completed data against those of replicates from the model.

A replicate is a completed table in which a random quarter of the cells is drawn again, given the rest, from that
chain's parameters. The cells are chosen without regard to values or missingness. So if the model is right and the data
are MAR, a cell y and its redrawn y' are exchangeable given the others, x, and (f(y) - f(y')) g(x) is symmetric about 0
for any f and g. Each check sums such terms and compares the sum with the root of their sum of squares.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import ndtr

from ..data.cells import Codes
from ..data.plan import Plan
from ..methods.interface import Arrays, Key, Method
from ..table.clusters import Numbers
from .changes import change_checks
from .sample import FOLDING, REPLICATES, UNUSED_STEP, generator, hide
from .scales import Scale, Score, count_waves, scales_of, scored

Matrix = NDArray[np.float32]

FEWEST_CELLS = 30
INTERACTING = 10  # an item is checked against the products of this many of its closest predictors
FALSE_ALARMS = 0.01  # the chance that any check of a right model is significant
# No model is exactly right, and with enough rows all fail a test. To be flagged, a gap must also be this large...
SMALLEST_GAP = 0.1
# ...and, with the share of cells that are imputed, move the statistic of the completed data this far.
SMALLEST_SHIFT = 0.01

SCHEMA = {
    **dict.fromkeys(("item", "of", "statistic", "against"), pl.String),
    **dict.fromkeys(("cells", "completed", "replicated", "gap", "shift", "p"), pl.Float64),
}


@dataclass(frozen=True, eq=False)
class Block:
    """One replicate at one wave. Matrices are [score, respondent], and 0 where they do not apply."""

    judged: Matrix  # 1 where the cell was drawn again
    before: Matrix
    after: Matrix
    held: Matrix  # the scores of the cells that were not drawn again
    known: Matrix  # 1 where `held` has one
    previous: Matrix  # `held` of the wave before
    fellows: Matrix  # the mean of `held` over the other members of the respondent's cluster


def predictive_checks(
    method: Method, sample: Codes, clusters: Numbers, shared: Collection[str], parameters: Sequence[Arrays]
) -> pl.DataFrame:
    """The `shared` items get one value in each cluster whatever is drawn, so their resemblance is not checked."""
    plan = method.plan
    scores = [(scale, score) for scale in scales_of(plan) for score in scale.scores]
    frame = pl.DataFrame(schema=SCHEMA)
    if replicates := list(replicate(method, sample[1:], clusters, parameters)):
        partners = closest_predictors(scores, count_waves(plan), sample[1])
        every = (block for each in replicates for block in blocks(plan, scores, clusters, *each))
        frame = name_checks(scores, partners, sum((block_sums(block, partners) for block in every), np.zeros(())))
        frame = frame.filter((pl.col("statistic") != "resemblance") | ~pl.col("item").is_in(list(shared)))
        frame = frame.vstack(pl.DataFrame(list(change_checks(plan, replicates)), SCHEMA))
    significant = 2 * pl.min_horizontal("p", 1 - pl.col("p")) < FALSE_ALARMS / max(frame.height, 1)
    large = (pl.col("gap").abs() > SMALLEST_GAP) & (pl.col("shift").abs() > SMALLEST_SHIFT)
    return frame.with_columns(pl.col("cells").cast(pl.Int64), flagged=significant & large)


def replicate(
    method: Method, completed: Codes, clusters: Numbers, parameters: Sequence[Arrays]
) -> Iterator[tuple[Codes, Codes, Codes, NDArray[np.bool_]]]:
    """Each replicate's completed table, the same with blanks, those drawn again, and the cells to judge."""
    plan = method.plan
    folds = generator(plan, FOLDING).integers(REPLICATES, size=completed.shape[1:], dtype=np.int8)
    for fold in range(REPLICATES):
        chain = fold % len(completed)
        cells, judged = hide(plan, completed[chain], folds == fold, clusters)
        if judged.any():
            again = method.apply(cells, parameters[chain], Key(plan.settings.seed, chain, UNUSED_STEP, fold))
            yield completed[chain], cells.codes, again, judged


def score_matrix(scores: Sequence[tuple[Scale, Score]], wave: int, codes: Codes) -> tuple[Matrix, Matrix]:
    values = np.zeros((len(scores), codes.shape[1]), np.float32)
    known = np.zeros_like(values)
    for k, (scale, score) in enumerate(scores):
        if (column := scale.column_at(wave)) is not None and score.of_code[column].any():
            values[k], known[k] = scored(score.of_code[column], codes[column]), codes[column] >= 0
    return values, known


def fellow_means(held: Matrix, known: Matrix, clusters: Numbers, wave: int) -> Matrix:
    """Within the innermost level at which respondents share a cluster."""
    means = np.zeros_like(held)
    for level in [each[wave] for each in clusters if np.bincount(each[wave]).max() > 1][-1:]:
        for mean, own in zip(means, zip(held, known, strict=True), strict=True):
            total, count = (np.bincount(level, values)[level] - values for values in own)
            mean[:] = total / np.maximum(count, 1) * (count > 0)
    return means


def blocks(
    plan: Plan,
    scores: Sequence[tuple[Scale, Score]],
    clusters: Numbers,
    table: Codes,
    seen: Codes,
    again: Codes,
    judged: NDArray[np.bool_],
) -> Iterator[Block]:
    varying = np.array([[None not in scale.columns] for scale, _ in scores])
    before, after = (np.where(judged, codes, np.int16(-1)) for codes in (table, again))
    previous = np.zeros((len(scores), table.shape[1]), np.float32)
    for wave in range(count_waves(plan)):
        old, drawn = score_matrix(scores, wave, before)
        held, known = score_matrix(scores, wave, seen)
        once = varying | (wave == 0)  # a constant item is judged once, not at every wave
        new, fellows = score_matrix(scores, wave, after)[0], fellow_means(held, known, clusters, wave)
        yield Block(drawn * once, old * once, new * once, held, known, previous, fellows)
        previous = held * varying


def closest_predictors(scores: Sequence[tuple[Scale, Score]], waves: int, table: Codes) -> NDArray[np.intp]:
    """[score, 2, pair]: the pairs of other items' scores whose products each score is checked against."""
    matrices = (score_matrix(scores, wave, table)[0] for wave in range(waves))
    closeness = np.abs(sum((matrix @ matrix.T for matrix in matrices), np.zeros(())))
    items = np.array([scale.item.name for scale, _ in scores])
    closeness[(items[:, None] == items) | np.array([score.squared for _, score in scores])] = -1
    closest = np.argsort(-closeness, axis=1, kind="stable")[:, :INTERACTING]
    return closest[:, np.array(np.triu_indices(closest.shape[1], 1))]


def block_sums(block: Block, partners: NDArray[np.intp]) -> NDArray[np.float64]:
    """[sum, score, check]. The checks are against 1, the wave before, the cluster, every score, and partners."""
    width = 3 + len(block.held)
    sums = np.zeros((5, len(block.held), width + partners.shape[2]))
    sums[:, :, 3:width] = five_sums(block.judged, block.before, block.after, block.held, block.known)
    for k in np.flatnonzero(block.judged.any(1)):
        at = np.flatnonzero(block.judged[k])
        used, pairs = np.unique(partners[k], return_inverse=True)
        products = block.held[np.ix_(used, at)][pairs.reshape(2, -1)].prod(0)
        against = np.vstack([np.ones(len(at), np.float32), block.previous[k, at], block.fellows[k, at], products])
        own = five_sums(block.judged[k, at], block.before[k, at], block.after[k, at], against, against != 0)
        sums[:, k, :3], sums[:, k, width:] = own[:, :3], own[:, 3:]
    return sums


def five_sums(judged: Matrix, before: Matrix, after: Matrix, against: Matrix, known: NDArray[np.generic]) -> Matrix:
    """The number of terms, and the sums of g^2, f(y) g, f(y') g and ((f(y) - f(y')) g)^2."""
    squares = against.T**2
    terms = judged @ known.T.astype(np.float32)
    return np.stack([terms, judged @ squares, before @ against.T, after @ against.T, (before - after) ** 2 @ squares])


def name_checks(
    scores: Sequence[tuple[Scale, Score]], partners: NDArray[np.intp], totals: NDArray[np.float64]
) -> pl.DataFrame:
    items = np.array([scale.item.name for scale, _ in scores])
    squared = np.array([score.squared for _, score in scores])
    labels = pl.Series([score.label for _, score in scores])
    kinds = np.array(["mean", "persistence", "correlation", "curvature", "interaction", "spread", "resemblance"])
    kind = np.concatenate([[0, 1, 6], 2 + squared, np.full(partners.shape[2], 4)])
    # A check is against two items' scores, one, or none (-1).
    alone = np.broadcast_to(
        [[-1, -1, -1, *range(len(scores))], [-1] * (3 + len(scores))], (len(scores), 2, 3 + len(scores))
    )
    first, second = np.concatenate([alone, partners], axis=2).transpose(1, 0, 2)
    item = np.append(np.unique(items, return_inverse=True)[1], -1)
    own = (item[first] == item[:-1, None]) | (item[second] == item[:-1, None])
    odd_pair = (kind == 4) & ((item[first] == item[second]) | squared[first] | squared[second])
    valid = (totals[0] >= FEWEST_CELLS) & (totals[1] > 0) & ~own & ~odd_pair & (~squared[:, None] | (kind == 0))
    score, check = np.nonzero(valid)
    cells, squares, before, after, variance = totals[:, valid]
    size = np.sqrt(cells * squares)
    imputed = np.array([scale.missing / max(scale.missing + scale.answers, 1) for scale, _ in scores])[score]
    # Imputed cells agree with the model by construction, so the whole difference comes from the answers.
    gap = (after - before) / size / (1 - imputed)
    named = [labels.extend_constant(None, 1).gather(side[valid] % (len(scores) + 1)) for side in (first, second)]
    columns = {
        "item": pl.Series(items).gather(score),
        "of": labels.gather(score),
        "statistic": pl.Series(kinds).gather(np.where(squared[score], 5, kind[check])),
        "against": named[0] + (" and " + named[1]).fill_null(""),
        "cells": cells,
        "completed": before / size,
        "replicated": after / size,
        "gap": gap,
        "shift": gap * imputed,
        "p": ndtr((after - before) / np.sqrt(np.maximum(variance, 1e-12))),
    }
    return pl.DataFrame(columns, SCHEMA)
