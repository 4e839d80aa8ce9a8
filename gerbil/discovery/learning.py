"""From a table's chunks to its model, with the rules that its answers show.

Rules are looked for in a sample, and confirmed on all rows by counts that add over chunks. So memory is bounded, and
both runners learn the same.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import polars as pl

from ..data.plan import Change
from ..spec.survey import Settings, Survey
from ..table.model import Discovered, Model
from ..table.planning.planner import make_model
from ..table.preparing import Chunks, profile_table
from .clusters import find_per_items, with_clusters
from .counting import count_edits, count_skips, with_skip_rules
from .edit_rules import confirm_edits, declared_edits_of, propose_edits, tell_edits
from .edits.candidate import Candidate
from .factors import with_relatedness
from .feasibility import with_feasible_edits
from .interactions import with_interactions
from .markers import with_markers
from .modes import with_modes
from .movers import with_mover_stayer_series
from .sample import read_sample, sample_chunk
from .series import with_smooth_series
from .skip_rules import confirm_skips, propose_skips, tell_skips
from .undeclared import undeclared_clusters


class Proposals(NamedTuple):
    skips: Sequence[Discovered] = ()
    changes: Sequence[Change] = ()
    edits: Sequence[Candidate] = ()
    declared: Sequence[Candidate] = ()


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
    profile = profile_table(chunks, survey)
    model = make_model(profile, survey, settings)
    if not any(column.missing for column in model.plan.columns):
        return model
    sample = pl.concat(chunks.each(partial(sample_chunk, model=model)))
    proposed = chunks.once(partial(_propose, sample, model, skips=True))
    skips = _confirm_skips(chunks, proposed.skips, model)
    changes = [*proposed.changes, *tell_skips(skips, model)]
    if settings.learn_skips and proposed.skips:
        survey = _with_skips(survey, skips)
        profile = profile_table(chunks, survey)
        model = make_model(profile, survey, settings)
        proposed = chunks.once(partial(_propose, sample, model, skips=False)) if settings.learn_edits else proposed

    def plan(learnt: Sequence[str]) -> Model:
        return make_model(profile, replace(survey, edits=(*survey.edits, *learnt)), settings)

    model, edits = with_feasible_edits(chunks, model, _confirm_edits(chunks, proposed, model), plan)
    model = replace(model, changes=(*model.changes, *changes, *tell_edits(edits)), discovered=(*skips, *edits))
    model = with_mover_stayer_series(chunks, sample, with_smooth_series(chunks, model))
    model = with_interactions(chunks, with_relatedness(chunks, model))
    return with_modes(chunks, sample, with_markers(chunks, model))  # last, as markers refer to the final plan's codes


def _propose(frame: pl.DataFrame, model: Model, skips: bool) -> Proposals:
    """Edits wait for the skip rules that are to be applied, as those decide which cells have values."""
    sample, settings = read_sample(frame, model), model.plan.settings
    proposed = Proposals(*propose_skips(sample, model)) if skips and sample.items else Proposals()
    if not sample.items or not settings.learn_edits or (settings.learn_skips and proposed.skips):
        return proposed
    return proposed._replace(edits=propose_edits(sample, model), declared=declared_edits_of(sample, model))


def _confirm_skips(chunks: Chunks, proposed: Sequence[Discovered], model: Model) -> list[Discovered]:
    rules = {rule.item: rule.text for rule in proposed if rule.kind == "skip"}
    counts = chunks.each(partial(count_skips, model=model, rules=rules)) if rules else ()
    return list(confirm_skips(proposed, sum(counts, Counter()), model))


def _confirm_edits(chunks: Chunks, proposed: Proposals, model: Model) -> list[Discovered]:
    if not (texts := [each.text for each in proposed.edits]):
        return []
    counts = reduce(np.add, chunks.each(partial(count_edits, model=model, texts=texts)))
    return chunks.once(partial(confirm_edits, proposed.edits, proposed.declared, counts, model))


def _with_skips(survey: Survey, rules: Sequence[Discovered]) -> Survey:
    carried = {rule.item: replace(survey.variable(rule.item), type="ignore") for rule in rules if rule.kind != "skip"}
    survey = replace(survey, variables={**survey.variables, **carried})
    return with_skip_rules(survey, {rule.item: rule.text for rule in rules if rule.kind == "skip"})
