"""Smooth series of few respondents, such as countries' populations.

The other respondents' answers at a wave then lie much further apart than a respondent moves between waves, so none of
them will do for a gap. Such an item takes its values from all its waves, and is modelled on one scale at all of them.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..data.cells import Codes
from ..data.coding import to_codes
from ..data.plan import Change, Column
from ..table.encoding import encode_counting
from ..table.model import Model
from ..table.preparing import Chunks
from ..table.profiling.tally import EXACT

Doubles = NDArray[np.float64]

FEW = 1000  # answers at a wave
MOST_CELLS = 4_000_000  # of the series that are looked at
FEWEST_PAIRS = 20  # of successive answers
SMOOTH = 0.2  # the standard deviation of a change between waves, over that of the answers at a wave
COARSE = 0.25  # the mean distance between a wave's answers, over the standard deviation of a change
WIDEST = 6  # standard deviations: a latent variable reaches no further


class Scale(NamedTuple):
    """With x in `unit`s: x itself, or log(x + sqrt(x^2 + origin^2)), which is a logarithm that can pass through 0."""

    unit: float
    origin: float | None = None

    def of(self, values: Doubles) -> Doubles:
        x = values / self.unit
        return x if self.origin is None else np.arcsinh(x / self.origin) if self.origin else np.log(x)

    def log_slopes(self, values: Doubles) -> Doubles:
        return 0 * values if self.origin is None else -np.log(np.hypot(values / self.unit, self.origin))


def with_smooth_series(chunks: Chunks, model: Model) -> Model:
    plan = model.plan
    if plan.settings.method == "hotdeck":  # a donor gives its own answer
        return model
    series = [indices for indices in plan.indices.values() if _is_candidate([plan.columns[k] for k in indices])]
    series = [own for k, own in enumerate(series, 1) if k * len(own) * plan.respondents <= MOST_CELLS]
    if not series:
        return model
    codes = np.concatenate(list(chunks.each(partial(_codes, model=model, series=series))), axis=2)
    columns, changes = list(plan.columns), list(model.changes)
    for indices, own in zip(series, codes, strict=True):
        waves = [columns[k] for k in indices]
        values = np.array([np.r_[wave.support, np.nan][row.clip(-1)] for wave, row in zip(waves, own, strict=True)])
        scale = _likeliest_scale(values)
        if _is_smooth(scale.of(values)):
            for index, column in zip(indices, _pooled(waves, scale), strict=True):
                columns[index] = column
            reason = "respondents lie much further apart than they move between waves"
            reason += "" if scale.origin is None else "; it is modelled on a logarithmic scale"
            changes.append(Change(waves[0].item.name, "values taken from all waves", reason))
    return replace(model, plan=replace(plan, columns=tuple(columns)), changes=tuple(changes))


def _is_candidate(waves: Sequence[Column]) -> bool:
    plain = all(wave.item.kind == "continuous" and wave.exact is None and wave.counts.sum() <= FEW for wave in waves)
    plain &= all(wave.coarse is None and not wave.computed for wave in waves)  # edits have shaped their supports
    return plain and len(waves) > 1 and any(wave.missing for wave in waves)


def _codes(frame: pl.DataFrame, model: Model, series: list[list[int]]) -> Codes:
    return encode_counting(frame, model)[0].codes[np.array(series)]


def _changes(values: Doubles) -> tuple[Doubles, NDArray[np.bool_]]:
    """Between successive waves that have answers, less the mean change; and the cells at which they end."""
    answered, ends = np.flatnonzero(~np.isnan(values).all(1)), np.zeros(values.shape, np.bool_)
    changes = [np.zeros(0)]
    for before, after in pairwise(answered):
        change = values[after] - values[before]
        if (known := ~np.isnan(change)).sum() > 1:
            ends[after] = known
            changes.append(change[known] - change[known].mean())
    return np.concatenate(changes), ends


def _likeliest_scale(values: Doubles) -> Scale:
    """By the likelihood of normal changes, with the scale's Jacobian, as for a Box-Cox transform."""
    sizes = np.abs(values[np.abs(values) > 0])
    ends = _changes(values / sizes.max(initial=1))[1]
    if not len(sizes) or not ends.any():
        return Scale(sizes.max(initial=1))
    unit = sizes.max()
    origin = 0 if np.nanmin(values) / unit > 0 else max(np.quantile(sizes, 0.05) / unit, 1e-100)
    return min(
        (Scale(unit), Scale(unit, origin)),
        key=lambda scale: _changes(scale.of(values))[0].std() / np.exp(scale.log_slopes(values[ends]).mean()),
    )


def _is_smooth(values: Doubles) -> bool:
    changes = _changes(values)[0]
    waves = [row[~np.isnan(row)] for row in values if np.count_nonzero(~np.isnan(row)) > 1]
    if len(changes) < FEWEST_PAIRS:
        return False
    distance = np.median([np.ptp(row) / (len(row) - 1) for row in waves])
    return bool(changes.std() < min(SMOOTH * np.median([row.std() for row in waves]), distance / COARSE))


def _pooled(waves: Sequence[Column], scale: Scale) -> list[Column]:
    support = np.unique(np.concatenate([wave.support for wave in waves]))
    support = support[np.unique(np.linspace(0, len(support) - 1, 4 * EXACT).round().astype(np.intp))]
    waves = [on_support(wave, support) for wave in waves]
    counts = [wave.counts for wave in waves]
    scores, shares = scale.of(support), np.sum(counts, 0) / np.sum(counts)
    scores = scores - shares @ scores
    scores /= max(np.sqrt(shares @ scores**2), np.abs(scores).max() / WIDEST)
    return [replace(wave, scores=scores) for wave in waves]


def on_support(column: Column, support: Doubles) -> Column:
    """With each answer counted at the nearest of these values."""
    codes = to_codes(replace(column, support=support), pl.Series(column.support))
    return replace(column, support=support, counts=np.bincount(codes, column.counts, len(support)).astype(np.int64))
