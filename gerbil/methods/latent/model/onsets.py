"""An absorbing item as one ordered variable: the wave of its onset, or never.

No draw can then revert, and answers at other waves bound the onset as interval censoring.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ....data.admissible import stack_sets
from ....data.cells import MISSING, RESTRICTED, Cells
from ....data.plan import Plan


def absorbing_series(plan: Plan) -> list[tuple[int, ...]]:
    """The columns, by wave, of each absorbing item that has something to impute."""
    places = (plan.indices[item.name] for item in plan.items if item.absorbing is not None)
    series = ([k for k in each if plan.columns[k].wave is not None] for each in places)
    return [tuple(each) for each in series if any(plan.columns[k].role == "imputed" for k in each)]


def onset_counts(plan: Plan, series: tuple[int, ...]) -> NDArray[np.float64]:
    """A rough margin to start from: the rise in the absorbed share at each wave, then the share never absorbed."""
    columns = [plan.columns[k] for k in series]
    shares = [column.counts[column.item.absorbing] / max(column.counts.sum(), 1) for column in columns]
    return np.diff(np.r_[0, np.maximum.accumulate(shares), 1]) * max(column.counts.sum() for column in columns)


def with_onsets(plan: Plan, every_series: list[tuple[int, ...]], cells: Cells) -> Cells:
    """The cells with one more row of codes for each series."""
    for series in every_series:
        level, waves = plan.columns[series[0]].item.absorbing, len(series)
        codes = cells.codes[list(series)]
        absorbed, spared = codes == level, (codes >= 0) & (codes != level)
        restricted = codes <= RESTRICTED
        if restricted.any():
            sets = cells.admissible[RESTRICTED - codes[restricted]]
            spared[restricted] = ~sets[:, level]
            absorbed[restricted] = sets[:, level] & (sets.sum(1) == 1)
        ranks = np.arange(1, waves + 1, dtype=np.int32)[:, None]
        latest = waves - (absorbed * ranks[::-1]).max(0)
        earliest = np.minimum((spared * ranks).max(0), latest)

        bounds = earliest * (waves + 1) + latest
        occurs = np.bincount(bounds) > 0
        spans, span = np.flatnonzero(occurs), (occurs.cumsum() - 1)[bounds]
        onset = np.where(earliest == latest, earliest, RESTRICTED - len(cells.admissible) - span)
        onset[latest - earliest == waves] = MISSING
        code = np.arange(waves + 1)
        sets = (code >= spans[:, None] // (waves + 1)) & (code <= spans[:, None] % (waves + 1))
        extended = np.vstack([cells.codes, onset.astype(np.int16)])
        cells = replace(cells, codes=extended, admissible=stack_sets([cells.admissible, sets]))
    return cells
