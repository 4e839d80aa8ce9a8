"""The rows of a chunk's matrix: the intercept, complete items' terms, and each block's latents and indicators."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from ....data.plan import Plan
from ....errors import InputError
from ..numerics.registers import Floats
from .blocks import LatentBlock, covariate_terms

MOST_ROWS = 24_000


class Row(NamedTuple):
    column: int
    term: int  # with the item, names the same row at every wave
    wave: int  # -1 if it has none
    block: int = -1  # -1 for a complete covariate
    predicts: bool = True
    latent_of_gate: bool = False  # a discrete answer's latent, which must be kept apart from its follow-ups
    spline: bool = False
    ever: bool = False  # an absorbing item's last wave, which tells whether its state is ever entered
    mode: int = -1  # of a position


class Covariate(NamedTuple):
    """A complete column."""

    column: int
    first_row: int
    terms: Floats  # [term, code]


def lay_out(plan: Plan, blocks: list[LatentBlock]) -> tuple[list[Row], list[int], list[Covariate]]:
    """The rows, each block's first row, and the covariates."""
    rows, first_rows, covariates = [Row(0, 0, -1)], [0] * len(blocks), []
    owned: dict[int, list[int]] = {}
    for k, block in enumerate(blocks):
        owned.setdefault(block.column, []).append(k)
    absorbed = {column for block in blocks for column in block.series}
    for index, column in enumerate(plan.columns):
        wave, start = -1 if column.wave is None else column.wave, len(rows)
        if column.role == "complete" and index not in absorbed and np.count_nonzero(column.counts) > 1:
            terms, plain = covariate_terms(column)
            covariates.append(Covariate(index, start, terms))
            rows += [Row(index, (1 << 12) + term, wave, spline=term >= plain) for term in range(len(terms))]
        for k in owned.get(index, []):
            block, first_rows[k] = blocks[k], len(rows)
            if block.series:
                rows.append(Row(index, 1 << 13, -1, k, predicts=False))
                rows += [Row(each, 1 << 13, plan.columns[each].wave or 0, k) for each in block.series]
                rows[-1], start = rows[-1]._replace(ever=True), len(rows)
                continue
            discrete = column.item.discrete or block.part in ("mass", "mode")
            for position in range(block.width):
                latent = position < block.latents
                predicts = block.indicators is None or not latent
                rows.append(Row(index, len(rows) - start, wave, k, predicts, latent and discrete, mode=block.mode))
    if len(rows) > MOST_ROWS:
        widest = Counter(plan.columns[row.column].item.name for row in rows[1:]).most_common(3)
        raise InputError(
            f"The model needs {len(rows):,} latent and predictor columns, and the limit is {MOST_ROWS:,}. The widest "
            f"items are {', '.join(f'{name!r} ({count})' for name, count in widest)}. Merge their levels, set some "
            "items to `ignore`, or impute fewer waves at once."
        )
    return rows, first_rows, covariates
