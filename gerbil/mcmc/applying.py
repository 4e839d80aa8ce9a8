"""Imputing new respondents from a chain's last parameters.

A column that was complete at the fit has no equation. So where new respondents have gaps in such columns, a second
model, in which those columns are imputed, is fitted to a sample of the fitted table by the same method. It imputes
those respondents wholly, which keeps the rules between their answers. The others keep the first model's imputations.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..data.cells import Cells, Codes
from ..data.plan import Change, Plan
from ..methods.interface import Arrays, Key, Method
from ..table.new_gaps import gap_columns
from .chains import advance, start_chain


class Fitted(NamedTuple):
    method: Method
    parameters: Arrays


def fit_second(method: Method, sample: Cells, chain: int, iterations: int) -> Arrays:
    parameters = advance(method, [sample], start_chain(method, [sample], chain), iterations).parameters
    assert parameters is not None
    return parameters


def apply_chunk(first: Fitted, second: Fitted | None, cells: Cells, key: Key) -> Codes:
    columns = sorted(gap_columns(first.method.plan, cells.codes))
    if not columns:
        return first.method.apply(cells, first.parameters, key)
    assert second is not None
    codes, gaps = second.method.apply(cells, second.parameters, key), cells.codes[columns] < 0
    filled = cells.codes.copy()
    filled[columns] = np.where(gaps, codes[columns].clip(0), filled[columns])
    return np.where(gaps.any(0), codes, first.method.apply(replace(cells, codes=filled), first.parameters, key))


def second_model_changes(plan: Plan, columns: Collection[int], sample: Cells) -> tuple[Change, ...]:
    reason = (
        "it was complete at the fit, so new respondents who lack it are imputed from another fit, "
        f"to {sample.codes.shape[1]:,} of the fitted respondents"
    )
    names = dict.fromkeys(plan.columns[index].item.name for index in sorted(columns))
    return tuple(Change(name, "needs a second model", reason) for name in names)
