"""From a model and its chunks to its markers, and what to say of them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from ...data.cells import SKIPPED, Codes
from ...data.markers import Marker
from ...data.plan import Change, Column, Plan
from ...table.encoding import encode_counting
from ...table.model import Model
from ...table.preparing import Chunks
from ..factors import sample_codes
from .evidence import Doubles, Suspect, count_evidence, is_confirmed
from .levels import Levels
from .relations import Relations

CELLS = 6_000_000  # in the sample
FEWEST, MOST = 2000, 200_000  # respondents in it
LISTED = 4  # names or levels in a change


def with_markers(chunks: Chunks, model: Model) -> Model:
    plan = model.plan
    if not _targets(plan):
        return model
    respondents = np.clip(CELLS / len(plan.columns), FEWEST, MOST)
    sample = sample_codes(chunks, model, respondents * max(len(model.waves), 1))
    suspects, evidence = chunks.once(partial(_search, plan, sample, model.survey.weight))
    if suspects and respondents < plan.respondents:
        evidence = sum(chunks.each(partial(_count, model=model, suspects=suspects)), 0 * evidence)
    confirmed = _confirm(plan, suspects, evidence)
    plan = replace(plan, markers=_merge(confirmed))
    return replace(model, plan=plan, changes=(*model.changes, *_tell(plan, confirmed)))


def _targets(plan: Plan) -> list[int]:
    return [k for k, column in enumerate(plan.columns) if column.role == "imputed" and column.missing]


def _count(frame: pl.DataFrame, model: Model, suspects: Sequence[Suspect]) -> Doubles:
    return count_evidence(model.plan, suspects, encode_counting(frame, model)[0].codes)


def _search(plan: Plan, sample: Codes, weight: str | None) -> tuple[list[Suspect], Doubles]:
    sample = sample.take(np.random.default_rng(0).permutation(sample.shape[1]), axis=1)
    levels, relations, suspects = Levels(plan, sample, weight), Relations(plan, sample), []
    for target in _targets(plan):
        own = list(levels.suspects(target))
        suspects += [*own, *relations.suspects(target, own)]
    return suspects, count_evidence(plan, suspects, sample)


def _confirm(plan: Plan, suspects: Sequence[Suspect], evidence: Doubles) -> list[Suspect]:
    confirmed: list[Suspect] = []
    for suspect, (answers, gaps, scores) in zip(suspects, evidence, strict=True):
        if suspect.lesser:  # it follows the others of its column
            last = confirmed[-1] if confirmed else None
            holds = not answers and last and (last.target, *last.tables) == (suspect.target, *suspect.tables)
        else:
            holds = is_confirmed(plan, suspect, int(answers), int(gaps), scores)
        if holds:
            counted = tuple(replace(marker, respondents=int(answers + gaps)) for marker in suspect.markers)
            confirmed.append(replace(suspect, markers=counted))
    return confirmed


def _merge(confirmed: Iterable[Suspect]) -> tuple[Marker, ...]:
    """For each target and column, one for its own values, and after it one for a relation."""
    merged: dict[tuple[int, int, bool], Marker] = {}
    for marker in (marker for suspect in confirmed for marker in suspect.markers):
        key = marker.target, marker.column, marker.whole or bool(marker.partners)
        if before := merged.get(key):
            codes, count = tuple(sorted(before.codes + marker.codes)), before.respondents + marker.respondents
            marker = replace(marker, codes=codes, span=marker.span or before.span, respondents=count)
        merged[key] = marker
    return tuple(merged.values())


def _listed(words: Iterable[str]) -> str:
    words = list(dict.fromkeys(words))
    return ", ".join(words[:LISTED]) + (f" and {len(words) - LISTED:,} more" if len(words) > LISTED else "")


def _value(column: Column, code: int) -> str:
    if code == SKIPPED:
        return "blank"
    return repr(column.item.levels[code]) if column.item.discrete else f"{column.support[code]:g}"


def _tell(plan: Plan, confirmed: Iterable[Suspect]) -> Iterator[Change]:
    """A change for each predictor and kind of marker, over all waves and targets."""
    groups: dict[tuple[str, str], list[Suspect]] = {}
    for suspect in confirmed:
        marker = suspect.markers[0]
        kind = "relation" if len(suspect.tables) > 1 else "span" if marker.span else "values"
        groups.setdefault((plan.columns[marker.column].item.name, kind), []).append(suspect)
    for (name, kind), suspects in groups.items():
        targets = _listed(repr(plan.columns[suspect.target].item.name) for suspect in suspects)
        markers = [suspect.markers[0] for suspect in suspects]
        if kind == "span":
            reason = f"at one end of its scale, next to nobody answered {targets}; no curve can be fitted there"
            yield Change(name, "followed in a straight line beyond the answers", reason)
            continue
        if kind == "values":
            values = _listed(_value(plan.columns[each.column], code) for each in markers for code in each.codes)
            where = f"where it is {values}"
        else:
            others = (
                plan.columns[k].item.name for each in suspects for k in each.tables if k != each.markers[0].column
            )
            where = f"where it breaks its relation with {_listed(map(repr, others))}"
        reason = f"next to nobody answered {targets} {where}, so the data cannot tell what that does to the answer"
        yield Change(name, "left out where it marks the gaps", reason)
