"""Columns that look like clusters, and within which answers resemble each other, though nobody declared them."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from ..data.entries import is_text
from ..data.plan import Change
from ..table.chunking import ROW
from ..table.clusters import number_clusters
from ..table.conforming import open_grid
from ..table.encoding import encode
from ..table.model import Model
from ..table.planning.inference import ID_NAME
from ..table.preparing import Chunks
from .resemblance import Doubles, PairSums, pair_sums

CLUSTER_NAME = re.compile(
    r"(?i)(school|sch|class|classroom|household|hh|home|family|fam|psu|cluster|village|site|clinic|hospital|district"
    r"|firm|team|interviewer)[\W_]?(id|no|nr|num|number|code)?"
)
FEWEST_GROUPS = 13  # fewer predict each by itself
ROWS, COLUMNS = 200_000, 40  # that are enough to look at
LEAST_CORRELATION, STANDARD_ERRORS = 0.05, 5


def _candidates(model: Model) -> list[str]:
    """Identifiers, and whole numbers that are named like one."""
    survey, plan = model.survey, model.plan
    ignored = [name for name, each in survey.variables.items() if each.type == "ignore"]
    numbers = [
        item.name
        for item in plan.items
        if not item.discrete and survey.variable(item.name).type is None
        if not (plan.columns[plan.indices[item.name][0]].support % 1).any()
    ]
    named = [name for name in (*ignored, *numbers) if ID_NAME.search(name) or CLUSTER_NAME.fullmatch(name)]
    found = dict.fromkeys([*survey.ids[:-1], *model.carried, *named])
    return [name for name in found if name != survey.weight and not survey.in_design(name)]


def _sum_chunk(frame: pl.DataFrame, model: Model, names: list[str], columns: list[int]) -> Doubles:
    """[candidate, field of `PairSums`, column]"""
    sums = np.zeros((len(names), len(PairSums._fields), len(columns)))
    repeating = [
        name
        for name in (names if frame.get_column(ROW)[0] < ROWS else ())
        if is_text(frame.schema[name]) or frame.schema[name].is_numeric()
        if FEWEST_GROUPS <= (ids := frame.get_column(name).alias("").drop_nulls()).n_unique() < len(ids)
    ]
    if repeating:
        codes, rows = encode(frame, model).codes, open_grid(frame, model).rows
    for name in repeating:
        groups = number_clusters(frame, replace(model.survey, cluster=(name,)), rows)[0]
        for at, k in enumerate(columns):
            column = model.plan.columns[k]
            sums[names.index(name), :, at] = pair_sums(column, codes[k], groups[column.wave or 0])
    return sums


def undeclared_clusters(chunks: Chunks, model: Model) -> Iterator[Change]:
    plan, names = model.plan, _candidates(model)
    gaps = [k for k, each in enumerate(plan.columns) if each.role == "imputed" and each.missing]
    columns = sorted(gaps, key=lambda k: -plan.columns[k].missing)[:COLUMNS]
    if not names or not columns:
        return
    totals = sum(chunks.each(partial(_sum_chunk, model=model, names=names, columns=columns)), np.zeros(()))
    items = np.array([plan.columns[k].item.name for k in columns])
    for name, sums in zip(names, (PairSums(*each) for each in totals), strict=True):
        clear = sums.correlation > np.maximum(LEAST_CORRELATION, STANDARD_ERRORS * sums.standard_error)
        if (clear := clear & (items != name)).any():
            most = int((sums.correlation * clear).argmax())
            reason = (
                f"answers resemble each other within it (the intraclass correlation of {str(items[most])!r} is "
                f"{min(sums.correlation[most], 1):.2f}), and imputations will not. Name it under `cluster`"
            )
            yield Change(name, "looks like a cluster", reason, "warning")
