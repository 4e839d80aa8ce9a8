"""The clusters of a chunk's respondents, and the items that have one value in each."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..data.cells import MISSING, RESTRICTED, Cells, Codes
from ..data.entries import ANSWER, BLANK, OTHERWISE, Entries, is_text
from ..data.plan import Plan
from ..spec.expressions import named
from ..spec.survey import Survey

if TYPE_CHECKING:
    from .exact_values import Exact

Numbers = NDArray[np.int32]


def cluster_id(name: str, schema: pl.Schema, survey: Survey) -> pl.Expr:
    """A cluster column, null where it is blank or holds one of its own codes."""
    column, variable, dtype = named(name), survey.variable(name), schema[name]
    codes = [*(variable.missing or ()), *(variable.skipped or ())]
    if dtype.is_numeric():
        column = column.fill_nan(None) if dtype.is_float() else column
        blank = column.cast(pl.Float64).is_in([float(code) for code in codes if not isinstance(code, str)])
    else:
        column = column.cast(pl.String)
        blank = column.str.strip_chars().is_in(["", *map(str, codes)]) if is_text(dtype) else column.is_null()
    return pl.when(~blank).then(column).alias("cluster")


def number_clusters(frame: pl.DataFrame, survey: Survey, rows: NDArray[np.intp]) -> Numbers:
    """[level, wave, respondent], from 0 at each level. `rows` is [wave, respondent], and -1 where there is none.

    An inner id counts within its outer cluster. Without an id at some wave, a respondent stays in the cluster of the
    wave before, or else of the next; and without any, is alone.
    """
    own, levels = np.broadcast_to(np.arange(rows.shape[1]), rows.shape), list[NDArray[np.int64]]()
    for name in reversed(survey.cluster):
        ranks = frame.select(cluster_id(name, frame.schema, survey).rank("dense").fill_null(0)).to_series()
        ids = np.r_[ranks.to_numpy().astype(np.int64), 0][rows]
        for wave, source in _neighbouring_waves(len(rows)):
            ids[wave] = np.where(ids[wave], ids[wave], ids[source])
        levels.insert(0, own := np.where(ids, ids, ids.max() + 1 + own))
    numbers = np.zeros((len(levels) + 1, *rows.shape), np.int32)
    for depth, ids in enumerate(levels):
        pairs = numbers[depth].astype(np.int64) * (ids.max() + 1) + ids
        numbers[depth + 1] = np.unique(pairs, return_inverse=True)[1].reshape(rows.shape)
    return numbers[1:].copy()


def _neighbouring_waves(waves: int) -> Iterator[tuple[int, int]]:
    yield from ((wave, wave - 1) for wave in range(1, waves))
    yield from ((wave, wave + 1) for wave in reversed(range(waves - 1)))


def _first_of_each(groups: NDArray[np.integer], candidates: NDArray[np.intp]) -> NDArray[np.intp]:
    """For each member, the first of the candidates in its group, or -1."""
    found, at = np.unique(groups[candidates], return_index=True)
    first = np.full(groups.max() + 1, -1)
    first[found] = candidates[at]
    return first[groups]


def share_answers(entries: Entries, clusters: Numbers, rows: NDArray[np.intp]) -> Entries:
    """Give each blank the first answer of its cluster at its wave, as an answer. `clusters` is [wave, respondent]."""
    groups = (clusters + np.arange(len(clusters))[:, None] * (int(clusters.max()) + 1)).ravel()
    given = np.flatnonzero((entries.state == ANSWER) | (entries.state == OTHERWISE))
    source = _first_of_each(groups, given[np.argsort(rows.ravel()[given])])
    fillable = (entries.state == BLANK) & (source >= 0)
    values = entries.filled(fillable, entries.values.gather(source[fillable])).values
    return Entries(values, np.where(fillable, entries.state[source], entries.state))


def per_items(survey: Survey) -> dict[str, int]:
    """The items that have one value in a cluster, with the columns of their brackets; and the depth of its level."""
    return {
        column: survey.cluster.index(each.per)
        for name, each in survey.variables.items()
        if each.per in survey.cluster
        for column in (name, *([each.bracket["column"]] if each.bracket else ()))
    }


def share_imputations(plan: Plan, survey: Survey, cells: Cells, codes: Codes, exact: "Exact") -> None:
    """Where no member answered such an item, give all the value of one: of the first whose follow-ups restrict it."""
    for name, depth in per_items(survey).items() if cells.clusters.size else ():
        for k in plan.indices.get(name, ()):
            mark, clusters = cells.codes[k], cells.clusters[depth, plan.columns[k].wave or 0]
            restricted, free = np.flatnonzero(mark <= RESTRICTED), np.flatnonzero(mark == MISSING)
            source = _first_of_each(clusters, np.r_[restricted, free])
            agreeing = restricted[cells.admissible[RESTRICTED - mark[restricted], codes[k, source[restricted]]]]
            takers = np.r_[free, np.setdiff1d(agreeing, cells.joint)]
            codes[k, takers] = codes[k, source[takers]]
            if k in exact:
                values = np.full(len(mark), np.nan)
                values[exact[k][0]] = exact[k][1]
                values[takers] = values[source[takers]]
                exact[k] = np.flatnonzero(~np.isnan(values)), values[~np.isnan(values)]
