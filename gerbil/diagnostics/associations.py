"""Whether associations survive: among pairs of answers, against pairs of which one or both are imputed."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..data.cells import Codes
from ..data.plan import Plan
from ..methods.interface import Arrays
from .groups import SMALLEST_CELL, STATES
from .scales import Scale, count_waves, scales_of, scored

Matrix = NDArray[np.float32]


def tally_associations(plan: Plan, codes: Codes, completed: Sequence[Codes]) -> Arrays:
    """Sums over [observed, completed] pairs; those of completed pairs are averaged over the imputations."""
    scales, waves = scales_of(plan), count_waves(plan)
    tallies = {}
    for name, sums in (("pairs", pair_sums), ("lags", lag_sums), ("transitions", transition_counts)):
        after = np.mean([sums(scales, waves, imputation) for imputation in completed], axis=0)
        tallies[name] = np.stack([sums(scales, waves, codes), after])
    return tallies


def first_scores(scales: Sequence[Scale], wave: int, codes: Codes) -> tuple[Matrix, Matrix]:
    """[item, respondent]: each item's score at a wave, and 1 where it has one."""
    scores = np.zeros((len(scales), codes.shape[1]), np.float32)
    known = np.zeros_like(scores)
    for k, scale in enumerate(scales):
        if (column := scale.column_at(wave)) is not None:
            scores[k], known[k] = scored(scale.scores[0].of_code[column], codes[column]), codes[column] >= 0
    return scores, known


def pair_sums(scales: Sequence[Scale], waves: int, codes: Codes) -> NDArray[np.float64]:
    """[4, item, other]: over rows that have both, their number, the item's sum and squares, and the products."""
    sums = np.zeros((4, len(scales), len(scales)))
    constant = np.array([None in scale.columns for scale in scales], bool)
    for wave in range(waves):
        scores, known = first_scores(scales, wave, codes)
        part = np.stack([known @ known.T, scores @ known.T, scores**2 @ known.T, scores @ scores.T])
        sums += part * ~np.outer(constant, constant) if wave else part
    return sums


def lag_sums(scales: Sequence[Scale], waves: int, codes: Codes) -> NDArray[np.float64]:
    """[4, item, 2]: the same sums for an item at one wave (0) and at the next (1)."""
    sums = np.zeros((4, len(scales), 2))
    for k, scale in enumerate(scales):
        for columns in successive(scale, waves):
            both = codes[columns].min(0) >= 0
            pair = np.array([scored(scale.scores[0].of_code[c], codes[c]) * both for c in columns], np.float64)
            sums[:, k] += [[both.sum()] * 2, pair.sum(1), (pair**2).sum(1), [pair.prod(0).sum()] * 2]
    return sums


def transition_counts(scales: Sequence[Scale], waves: int, codes: Codes) -> NDArray[np.float64]:
    """[item, state at one wave, state at the next]."""
    counts = np.zeros((len(scales), STATES**2))
    for k, scale in enumerate(scales):
        for columns in successive(scale, waves):
            both = np.flatnonzero(codes[columns].min(0) >= 0)
            before, after = (scale.states.of_code[c][codes[c, both]] for c in columns)
            counts[k] += np.bincount(before * STATES + after, minlength=STATES**2)
    return counts.reshape(-1, STATES, STATES)


def successive(scale: Scale, waves: int) -> list[list[int]]:
    at = scale.columns
    return [[at[wave - 1], at[wave]] for wave in range(1, waves) if wave in at and wave - 1 in at]


def correlation(first: NDArray[np.float64], second: NDArray[np.float64]) -> NDArray[np.float64]:
    """From the four sums of each side. NaN for too few pairs, or where one side does not vary."""
    pairs = first[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        variances = [side[2] / pairs - (side[1] / pairs) ** 2 for side in (first, second)]
        value = (first[3] / pairs - first[1] * second[1] / pairs**2) / np.sqrt(variances[0] * variances[1])
        return np.where((pairs >= SMALLEST_CELL) & (np.minimum(*variances) > 1e-3), value.clip(-1, 1), np.nan)


def correlations(plan: Plan, tallies: Arrays) -> pl.DataFrame:
    scales = scales_of(plan)
    names = pl.Series([scale.item.name for scale in scales], dtype=pl.String)
    item, other = np.triu_indices(len(scales), 1)
    own = np.arange(len(scales))
    pairs, lags = tallies["pairs"], tallies["lags"]
    # Each is [observed or completed, sum, pair].
    first = np.concatenate([pairs[:, :, item, other], lags[..., 0]], axis=2)
    second = np.concatenate([pairs[:, :, other, item], lags[..., 1]], axis=2)
    frame = pl.DataFrame(
        {
            "item": names.gather(np.append(item, own)),
            "other": names.gather(np.append(other, own)),
            "lag": np.repeat([0, 1], [len(item), len(own)]),
            "observed": correlation(first[0], second[0]),
            "imputed": correlation(first[1] - first[0], second[1] - second[0]),
            "completed": correlation(first[1], second[1]),
            "observed_pairs": first[0, 0].round().astype(np.int64),
            "imputed_pairs": (first[1, 0] - first[0, 0]).round().astype(np.int64),
        }
    )
    return frame.fill_nan(None).filter(pl.col("imputed_pairs") > 0)


def transitions(plan: Plan, tallies: Arrays) -> pl.DataFrame:
    observed, completed = tallies["transitions"]
    rows = []
    for scale, seen, imputed in zip(scales_of(plan), observed, completed - observed, strict=True):
        states = list(enumerate(scale.states.labels)) if imputed.any() else []
        for before, start in states:
            shares = [row_shares(seen[before]), row_shares(imputed[before])]
            if any(np.isfinite(side).any() for side in shares):
                rows += [(scale.item.name, start, end, shares[0][after], shares[1][after]) for after, end in states]
    schema = dict.fromkeys(("item", "from", "to"), pl.String) | dict.fromkeys(("observed", "imputed"), pl.Float64)
    return pl.DataFrame(rows, schema, orient="row").fill_nan(None)


def row_shares(counts: NDArray[np.float64]) -> NDArray[np.float64]:
    """NaN for small cells, and for a second cell where the only small one would follow from the rest."""
    if counts.sum() < SMALLEST_CELL:
        return np.full(len(counts), np.nan)
    small = (counts > 0) & (counts < SMALLEST_CELL)
    if small.sum() == 1:
        small[np.where(counts < SMALLEST_CELL, np.inf, counts).argmin()] = True
    return np.where(small, np.nan, counts / counts.sum())
