"""From a table's chunks to its model, with the rules that its answers show.

Rules are looked for in a sample, and confirmed on all rows by counts that add over chunks. So memory is bounded, and
both runners learn the same.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import polars as pl

from ..data.plan import Change
from ..spec.survey import Settings, Survey
from ..table.model import Discovered, Model
from ..table.preparing import Chunks, plan_model
from .clusters import find_per_items, with_clusters
from .counting import count_skips, with_skip_rules
from .markers import with_markers
from .sample import read_sample, sample_chunk
from .series import with_smooth_series
from .skip_rules import confirm_skips, propose_skips, tell_skips
from .undeclared import undeclared_clusters


def learn_model(chunks: Chunks, survey: Survey, settings: Settings) -> Model:
    if survey.cluster:
        survey, changes = find_per_items(chunks, survey, settings)
        model = with_clusters(chunks, _learn_rules(chunks, survey, settings))
    else:
        model = _learn_rules(chunks, survey, settings)
        changes = list(undeclared_clusters(chunks, model))
    return replace(model, changes=(*model.changes, *changes))


def _learn_rules(chunks: Chunks, survey: Survey, settings: Settings) -> Model:
    """Learnt rules join the declared ones in the model's survey, so that `apply` keeps them."""
    model = plan_model(chunks, survey, settings)
    if not any(column.missing for column in model.plan.columns):
        return model
    sample = pl.concat(chunks.each(partial(sample_chunk, model=model)))
    skips, changes = _learn_skips(chunks, sample, model)
    if applied := [rule for rule in skips if rule.applied]:
        model = plan_model(chunks, _with_skips(survey, applied), settings)
    model = replace(model, changes=(*model.changes, *changes), discovered=tuple(skips))
    return with_markers(chunks, with_smooth_series(chunks, model))  # last, as they refer to the final plan's codes


def _propose_skips(frame: pl.DataFrame, model: Model) -> tuple[list[Discovered], list[Change]]:
    sample = read_sample(frame, model)
    return propose_skips(sample, model) if sample.items else ([], [])


def _learn_skips(chunks: Chunks, sample: pl.DataFrame, model: Model) -> tuple[list[Discovered], list[Change]]:
    proposed, changes = chunks.once(partial(_propose_skips, sample, model))
    rules = {rule.item: rule.text for rule in proposed if rule.kind == "skip"}
    counts = chunks.each(partial(count_skips, model=model, rules=rules)) if rules else ()
    confirmed = list(confirm_skips(proposed, sum(counts, Counter()), model))
    return confirmed, [*changes, *tell_skips(confirmed, model)]


def _with_skips(survey: Survey, rules: Sequence[Discovered]) -> Survey:
    carried = {rule.item: replace(survey.variable(rule.item), type="ignore") for rule in rules if rule.kind != "skip"}
    survey = replace(survey, variables={**survey.variables, **carried})
    return with_skip_rules(survey, {rule.item: rule.text for rule in rules if rule.kind == "skip"})
