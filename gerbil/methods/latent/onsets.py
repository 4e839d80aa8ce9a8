"""An absorbing item as one ordered variable: the wave of its onset, or never.

No draw can then revert, and answers at other waves bound the onset as interval censoring.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...cells import LIMITED, MISSING, Cells
from ...plan import Plan


def absorbing_series(plan: Plan) -> list[tuple[int, ...]]:
    """The columns, by wave, of each absorbing item that has something to impute."""
    series: dict[str, list[int]] = {}
    for index, column in enumerate(plan.columns):
        if column.item.absorbing is not None and column.wave is not None:
            series.setdefault(column.item.name, []).append(index)
    return [tuple(each) for each in series.values() if any(plan.columns[k].role == "imputed" for k in each)]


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
        limited = codes <= LIMITED
        if limited.any():
            sets = cells.allowed[LIMITED - codes[limited]]
            spared[limited] = ~sets[:, level]
            absorbed[limited] = sets[:, level] & (sets.sum(1) == 1)
        latest = np.where(absorbed.any(0), absorbed.argmax(0), waves)
        earliest = np.minimum(np.where(spared.any(0), waves - spared[::-1].argmax(0), 0), latest)

        spans, span = np.unique(earliest * (waves + 1) + latest, return_inverse=True)
        onset = np.where(earliest == latest, earliest, LIMITED - len(cells.allowed) - span)
        onset[latest - earliest == waves] = MISSING
        code = np.arange(max(waves + 1, cells.allowed.shape[1]))
        sets = (code >= spans[:, None] // (waves + 1)) & (code <= spans[:, None] % (waves + 1))
        allowed = np.pad(cells.allowed, ((0, 0), (0, len(code) - cells.allowed.shape[1])))
        cells = replace(
            cells, codes=np.vstack([cells.codes, onset.astype(np.int16)]), allowed=np.vstack([allowed, sets])
        )
    return cells
