"""A table's edits: proposed from the sample, confirmed on all rows, and told to the analyst."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..data.plan import Change
from ..spec.bounds import declared_edits
from ..spec.edits import parse_edit
from ..table.clusters import per_items
from ..table.model import Discovered, Model
from . import sql
from .edits.bands import bands
from .edits.candidate import Candidate, universes
from .edits.dummies import dummies
from .edits.groups import Groups
from .edits.implied import without_implied
from .edits.orders import courses, orders
from .edits.pairs import forbidden_pairs
from .edits.sums import sums
from .sample import Sample

MOST_CANDIDATES = 500  # each costs a look at every row


def _items(text: str) -> frozenset[str]:
    return frozenset(parse_edit(text).inputs)


def declared_edits_of(sample: Sample, model: Model) -> list[Candidate]:
    """In the form in which they can imply a candidate; and with them, that time goes on."""
    wave, waves = model.survey.wave, list(model.waves)
    clock = [f"{sql.column(wave)} >= {sql.previous(wave)}"] if wave and waves == sorted(waves) else []
    return [Candidate(text, 0, 0, frozenset()) for text in clock] + [
        Candidate(text, 0, 0, universes(*(sample.items[name] for name in _items(text))))
        for text in declared_edits(model.survey)
        if _items(text) <= sample.items.keys()
    ]


def propose_edits(sample: Sample, model: Model) -> list[Candidate]:
    """Items that a declared rule relates are left to it."""
    survey, wave, declared = model.survey, model.survey.wave, declared_edits(model.survey)
    # Where values are known only by an interval, the answers are not like the rest.
    coarse = {name for name, each in survey.variables.items() if each.bracket or each.censored_if}
    left_out = {*coarse, *per_items(survey)}  # a cluster's one value is settled after its members' edits
    sample = replace(sample, items={name: each for name, each in sample.items.items() if name not in left_out})
    if not sample.items:
        return []
    totals = list(sums(sample, wave, model.waves))
    # `otherwise` counts in a sum. What else it goes with follows from its skip rule.
    sample = replace(sample, items={name: each.where_asked() for name, each in sample.items.items()})
    sets = list(dummies(sample))
    pairs = (each for each in forbidden_pairs(sample) if not any(_within(each.text, other.text) for other in sets))
    found = [*sets, *totals, *orders(sample), *pairs, *bands(sample)]
    found += courses(sample, wave, model.waves) if wave else []
    # Members get one value after the edits are kept, which would break an edit that reads a personal item too.
    per = per_items(survey)
    found = [each for each in found if len({per.get(name) for name in _items(each.text)}) <= 1]
    related = {frozenset(parse_edit(text).terms) for text in declared}
    rows = sample.present.sum() / sample.share
    groups, found = Groups(sample), [each for each in found if each.is_beyond_chance(rows)]
    hopeful = {
        each.text: each
        for each in (replace(each, rate=each.rate / groups.repeats(_items(each.text))) for each in found)
        if each.is_beyond_chance(rows) and frozenset(parse_edit(each.text).terms) not in related
    }
    return sorted(hopeful.values(), key=lambda each: -each.rate)[:MOST_CANDIDATES]


def _within(text: str, other: str) -> bool:
    return set(parse_edit(text).terms) <= set(parse_edit(other).terms)


def confirm_edits(
    candidates: Sequence[Candidate], given: Sequence[Candidate], counts: NDArray[np.int64], model: Model
) -> list[Discovered]:
    """`counts` are those of `count_edits` on all rows. An edit is applied only if no row breaks it."""
    support = {each.text: (int(rows), int(broken)) for each, rows, broken in zip(candidates, *counts, strict=True)}
    sound = [each for each in candidates if each.is_beyond_chance(*support[each.text])]
    kept = without_implied([each for each in sound if not support[each.text][1]], given, model.plan)
    doubted = without_implied([each for each in sound if support[each.text][1]], [*given, *kept], model.plan)
    gapped = [column.item.name for column in model.plan.columns if column.missing]
    owner = {each.text: next(name for name in parse_edit(each.text).inputs if name in gapped) for each in sound}
    return [
        Discovered("edit", owner[each.text], each.text, *support[each.text], applied=each in kept)
        for each in sorted([*kept, *doubted], key=lambda each: gapped.index(owner[each.text]))
    ]


def tell_edits(rules: Iterable[Discovered]) -> Iterator[Change]:
    for rule in rules:
        line = f"`- {sql.in_config(rule.text)}`"
        if rule.applied:
            reason = f"{line} holds in all {rule.support:,} rows that can be checked; `learn_edits: false` drops it"
            yield Change(rule.item, "edit learnt", reason)
        elif not rule.broken:
            reason = f"{line} holds in all {rule.support:,} rows, but the learnt edits are too many to keep together"
            yield Change(rule.item, "edit suspected, not applied", f"{reason}; add those that matter to `edits`")
        else:
            reason = f"{line} fails in {rule.broken:,} of {rule.support:,} rows; if those are errors, add it to `edits`"
            yield Change(rule.item, "edit suspected, not applied", reason)
