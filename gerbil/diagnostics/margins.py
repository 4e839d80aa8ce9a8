"""One item at a time: who answered it, and how the imputed values compare with the answers."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from ..data.plan import Plan
from ..methods.interface import Arrays
from .groups import SMALLEST_CELL
from .scales import scales_of

TEXT, COUNT, NUMBER = pl.String(), pl.Int64(), pl.Float64()


def dropout(waves: Sequence[str], tallies: Arrays) -> pl.DataFrame:
    answered, joined, staying = tallies["participation"][:, : len(waves)]
    ever = tallies["participation"][1, -1]
    return pl.DataFrame(
        {
            "wave": pl.Series(waves[: len(answered)], dtype=TEXT),
            "answered": answered,
            "away": joined + staying - ever - answered,
            "dropped_out": ever - staying,
            "not_yet_in": tallies["respondents"] - joined,
        }
    )


def distributions(plan: Plan, tallies: Arrays) -> pl.DataFrame:
    rows = []
    for scale in scales_of(plan):
        observed, imputed = tallies["groups"][:, list(scale.columns.values())].sum(1)
        if observed.sum() < SMALLEST_CELL:
            continue
        rows += [
            (scale.item.name, label, observed[k] / observed.sum(), mean(imputed[k], imputed.sum()))
            for k, label in enumerate(scale.groups.labels)
            if observed[k] or imputed[k]
        ]
    return pl.DataFrame(rows, {"item": TEXT, "value": TEXT, "observed": NUMBER, "imputed": NUMBER}, orient="row")


def means(plan: Plan, waves: Sequence[str], tallies: Arrays) -> pl.DataFrame:
    rows = []
    for scale in scales_of(plan):
        for wave, k in scale.columns.items():
            counts, values = plan.columns[k].counts, scale.values[k]
            (total, added), (answers, imputed) = tallies["sums"][:, k], tallies["groups"][:, k].sum(1)
            # Where nearly all give one answer, the mean would tell of the few who do not.
            telling = (
                0
                < counts.sum() - np.bincount(np.unique(values, return_inverse=True)[1], counts, 1).max()
                < SMALLEST_CELL
            )
            observed = None if telling else mean(total, answers)
            shown = (observed is not None or not answers) and not 0 < imputed < SMALLEST_CELL
            completed = mean(total + added, answers + imputed) if shown else None
            label = None if wave is None else waves[wave]
            rows.append((scale.item.name, label, scale.measure, observed, mean(added, imputed), completed))
    schema = {"item": TEXT, "wave": TEXT, "measure": TEXT, "observed": NUMBER, "imputed": NUMBER, "completed": NUMBER}
    return pl.DataFrame(rows, schema, orient="row")


def mean(total: float, cells: float) -> float | None:
    return float(total / cells) if cells >= SMALLEST_CELL else None
