"""The one count of imputed cells: those that the output flags as imputed, averaged over the imputations."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..data.plan import Plan
from ..table.chunking import sortable
from ..table.decoding import DERIVED, IMPUTED, NOT_ASKED, OBSERVED, STILL_BLANK
from ..table.model import Model
from .margins import COUNT, NUMBER, TEXT

FlagCounts = NDArray[np.float64]  # [the plan's column, flag]


def count_flags(model: Model, completed: pl.DataFrame, flags: pl.DataFrame) -> FlagCounts:
    """Of one imputation, or a chunk of it. A constant item counts in each of its rows."""
    plan, kinds = model.plan, STILL_BLANK + 1
    offset = np.zeros(len(flags), np.intp)
    if model.survey.wave is not None:
        labels = sortable(completed.get_column(model.survey.wave).alias(""))
        found, position = labels.unique().sort(), {wave: k for k, wave in enumerate(model.waves)}
        offset = np.array([kinds * position[label] for label in found])[found.search_sorted(labels).to_numpy()]
    counts = np.zeros((len(plan.columns), kinds))
    for name in plan.indices.keys() & set(flags.columns):
        flag = flags.get_column(name).alias("").to_physical().fill_null(STILL_BLANK).to_numpy()
        by_wave = np.bincount(offset + flag, minlength=kinds * max(len(model.waves), 1)).reshape(-1, kinds)
        written = [str(wave) not in model.survey.variable(name).absent_waves for wave in model.waves] or [True]
        by_wave *= np.array(written)[:, None]
        for index in plan.indices[name]:
            wave = plan.columns[index].wave
            counts[index] = by_wave.sum(0) if wave is None else by_wave[wave]
    return counts


def imputed_cells(counts: FlagCounts) -> int:
    return round(counts[:, IMPUTED].sum())


def most_flags(plan: Plan) -> FlagCounts:
    """What is known before sampling: a cell behind a missing gate counts as imputed, whatever the gate is drawn."""
    counts = np.zeros((len(plan.columns), STILL_BLANK + 1))
    counts[:, OBSERVED] = [column.counts.sum() for column in plan.columns]
    counts[:, IMPUTED] = [column.missing for column in plan.columns]
    return counts


def missingness(plan: Plan, waves: Sequence[str], counts: FlagCounts, respondents: int) -> pl.DataFrame:
    rows = []
    for index in (index for indices in plan.indices.values() for index in indices):
        item, wave, own = plan.columns[index].item, plan.columns[index].wave, counts[index]
        observed, skipped = round(own[OBSERVED] + own[DERIVED]), own[NOT_ASKED] + own[STILL_BLANK]
        label, absent = (None, 0) if wave is None else (waves[wave], round(respondents - own.sum()))
        rows.append((item.name, item.kind, label, observed, own[IMPUTED], skipped, absent))
    schema = {"item": TEXT, "type": TEXT, "wave": TEXT, "observed": COUNT, "imputed": NUMBER, "skipped": NUMBER}
    return pl.DataFrame(rows, schema | {"absent": COUNT}, orient="row")
