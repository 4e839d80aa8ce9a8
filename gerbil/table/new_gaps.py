"""Gaps in columns that were complete when the model was fitted. Only new respondents can have them."""

from collections.abc import Collection, Iterable
from dataclasses import replace

import polars as pl

from ..data.cells import Codes
from ..data.plan import Plan
from ..spec.expressions import named
from .chunking import CELLS, FEWEST, ROW
from .identifiers import joined, respondent_key
from .model import Model

MOST_RESPONDENTS = 20_000  # in the sample of the fitted table
SMALL_CLUSTER = 100  # members. Such clusters are sampled whole, as few of their members would otherwise meet.


def gap_columns(plan: Plan, codes: Codes) -> frozenset[int]:
    return frozenset(k for k, column in enumerate(plan.columns) if column.role == "complete" and codes[k].min() < 0)


def opened(model: Model, indices: Collection[int]) -> Model:
    """The model with these columns imputed. Every code means what it meant."""
    columns = [replace(each, role="imputed") if k in indices else each for k, each in enumerate(model.plan.columns)]
    return replace(model, plan=replace(model.plan, columns=tuple(columns)))


def sampling_unit(model: Model) -> pl.Expr:
    """A key for the rows that are sampled together: a respondent's, or a small cluster's."""
    key = respondent_key(model.survey).cast(pl.String) if model.survey.wave else pl.col(ROW)
    if model.plan.clusters and (level := model.plan.clusters[-1]).size <= SMALL_CLUSTER:
        key = joined(map(named, model.survey.cluster[: level.depth + 1])).fill_null(key.cast(pl.String))
    return key


def sample_of(frames: Iterable[pl.DataFrame], model: Model) -> pl.DataFrame:
    """Respondents from all over the fitted table, about a chunk of them, however it is cut. The frames hold ROW."""
    wanted = min(max(CELLS // len(model.plan.columns), FEWEST), MOST_RESPONDENTS)
    chosen = sampling_unit(model).hash(0) % model.plan.respondents < wanted
    return pl.concat(frame.filter(chosen) for frame in frames).sort(ROW)
