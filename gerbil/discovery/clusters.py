"""The declared clusters as the data show them: their sizes, and the items that never differ within one."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..data.clusters import Level
from ..data.plan import Change
from ..errors import refuse
from ..spec.bounds import declared_edits
from ..spec.edits import parse_edit
from ..spec.survey import Settings, Survey
from ..table.clusters import cluster_id, per_items
from ..table.encoding import encode
from ..table.model import Model
from ..table.preparing import Chunks, plan_model
from .resemblance import Doubles, PairSums, pair_sums
from .sample import listed

CHANCE_DIFFERENCES = 50  # that an item would have shown, for their absence to make it one of the cluster
MODELLING = {"gerbil": "has random effects", "chained": "predicts its members' gaps by the others' answers"}


class Census(NamedTuple):
    """Of one level."""

    sums: PairSums  # by column
    size: float
    seen: int  # the clusters that the sampler sees: one in each chunk that has members
    named: int  # the clusters that have an id
    parted: int  # the further pieces of those that lie in several chunks


def _count_chunk(frame: pl.DataFrame, model: Model) -> tuple[Doubles, Doubles, list[NDArray[np.uint64]]]:
    cells, survey, columns = encode(frame, model), model.survey, model.plan.columns
    sums, sizes, keys = np.zeros((len(survey.cluster), len(PairSums._fields), len(columns))), [], []
    ids = [cluster_id(name, frame.schema, survey).alias(str(k)) for k, name in enumerate(survey.cluster)]
    for depth, clusters in enumerate(cells.clusters):
        for k, column in enumerate(columns):
            waves = clusters if column.wave is None else clusters[[column.wave]]
            sums[depth, :, k] = sum(pair_sums(column, cells.codes[k], each) for each in waves) / len(waves)
        sizes.append([np.mean([(np.bincount(each) ** 2).sum() for each in clusters]), clusters.max() + 1])
        keys.append(frame.select(ids[: depth + 1]).drop_nulls(str(depth)).unique().hash_rows().to_numpy())
    return sums, np.array(sizes), keys


def _take_census(chunks: Chunks, model: Model) -> list[Census]:
    sums, sizes, keys = np.zeros(()), np.zeros(()), []
    for own_sums, own_sizes, own_keys in chunks.each(partial(_count_chunk, model=model)):
        sums, sizes = sums + own_sums, sizes + own_sizes
        keys.append(own_keys)
    levels = []
    for own, (squares, count), pieces in zip(sums, sizes, map(np.concatenate, zip(*keys, strict=True)), strict=True):
        named = len(np.unique(pieces))
        levels.append(Census(PairSums(*own), squares / model.plan.respondents, int(count), named, len(pieces) - named))
    return levels


def _ruled_with(model: Model, name: str) -> set[str]:
    """The columns whose values limit an item's, or decide whether it is asked."""
    logic = model.plan.logic
    edits = [set(logic.leaves(parse_edit(text).inputs)) for text in declared_edits(model.survey)]
    gates = logic.leaves(logic.rules[name].condition.inputs) if name in logic.rules else ()
    return set(gates).union(*(inputs for inputs in edits if name in inputs)) - {name}


def _personal(model: Model, census: list[Census], per: dict[str, int], name: str) -> list[str]:
    """Those of them in which members may differ."""
    plan, depth, bracket = model.plan, per[name], model.survey.variable(name).bracket
    shared = {*model.survey.cluster[: depth + 1], model.survey.wave, *(other for other in per if per[other] <= depth)}
    shared |= {bracket["column"]} if bracket else set()
    for other, indices in plan.indices.items():
        if not census[depth].sums.differing[indices].any() and not any(plan.columns[k].missing for k in indices):
            shared.add(other)
    return sorted(_ruled_with(model, name) - shared)


def _uniform_items(model: Model, census: list[Census]) -> Iterator[tuple[str, int]]:
    plan = model.plan
    for name, indices in plan.indices.items():
        variable, columns = model.survey.variable(name), [plan.columns[k] for k in indices]
        free = variable.per is None and variable.absorbing is None and variable.type != "checkbox"
        if free and any(column.missing for column in columns):
            unlike = [1 - ((each.counts / max(each.counts.sum(), 1)) ** 2).sum() for each in columns]
            for depth, sums in enumerate(each.sums for each in census):
                if not sums.differing[indices].any() and sums.pairs[indices] @ unlike >= CHANCE_DIFFERENCES:
                    yield name, depth
                    break


def find_per_items(chunks: Chunks, survey: Survey, settings: Settings) -> tuple[Survey, list[Change]]:
    """The survey, with `per` on the incomplete items whose answers never differ within a cluster."""
    census = _take_census(chunks, model := plan_model(chunks, survey, settings))
    declared = {name: depth for name, depth in per_items(survey).items() if name in model.plan.indices}
    per = declared | dict(_uniform_items(model, census))
    while unfit := [name for name in per if name not in declared and _personal(model, census, per, name)]:
        per = {name: depth for name, depth in per.items() if name not in unfit}
    refuse(
        f"Variable {name!r} is `per` {survey.cluster[depth]!r}, but a rule ties it to {listed(others)}, in which "
        "members may differ. Declare that `per` too, or remove the rule or the `per`."
        for name, depth in declared.items()
        if (others := _personal(model, census, per, name))
    )
    variables, changes = dict(survey.variables), []
    for name, depth in per.items():
        level, differing = survey.cluster[depth], census[depth].sums.differing[model.plan.indices[name]].any()
        if name not in declared:
            variables[name] = replace(survey.variable(name), per=level)
            reason = "its answers never differ within one; set `per: false` to let its imputations differ"
            changes.append(Change(name, f"given one value in each {level}", reason))
        elif differing:
            reason = f"members of one {level} gave different answers; all are kept, and the first fills gaps"
            changes.append(Change(name, "answers conflict", reason))
    return replace(survey, variables=variables), changes


def with_clusters(chunks: Chunks, model: Model) -> Model:
    """Give the plan the levels that have effects to learn: those with several clusters, not all of one respondent."""
    plan, per, levels, changes = model.plan, per_items(model.survey), list[Level](), list[Change]()
    for depth, (name, census) in enumerate(zip(model.survey.cluster, _take_census(chunks, model), strict=True)):
        items = tuple(item for item in plan.indices if per.get(item) == depth)
        if census.named > 1 and census.size > 1:
            uniform = np.flatnonzero(census.sums.differing == 0).tolist()
            resemblance = census.sums.correlation.clip(-1, 1).round(4).tolist()
            levels.append(Level(name, depth, census.seen, census.size, tuple(resemblance), tuple(uniform), items))
            changes += _tell(model, levels[-1], census)
        elif model.survey.ids != model.survey.cluster[: depth + 1]:
            reason = "it names under two clusters" if census.named < 2 else "no two respondents share a cluster"
            changes.append(Change(name, "clusters not modelled", reason))
    plan = replace(plan, clusters=tuple(levels) if plan.settings.method in MODELLING else ())
    return replace(model, plan=plan, changes=(*model.changes, *changes))


def _tell(model: Model, level: Level, census: Census) -> Iterator[Change]:
    plan, method = model.plan, model.plan.settings.method
    unanswered = [name for name in level.items if any(plan.columns[k].missing for k in plan.indices[name])]
    if method in MODELLING:
        yield Change(level.name, "clusters modelled", f"each of its {census.named:,} clusters {MODELLING[method]}")
    else:
        reason = f"method {method} ignores them, so imputations resemble each other too little. The default does not"
        yield Change(level.name, "clusters not modelled", reason)
    for name in unanswered if method != "gerbil" else ():
        reason = (
            f"where no member of a {level.name} answered, method {method} draws it given one member's answers alone"
        )
        yield Change(name, "imputed for one member", reason)
    if census.parted:
        reason = f"some are too large, or too linked by people who move, to lie in one chunk. {census.parted:,} further"
        reason += " pieces count as clusters of their own"
        if unanswered:
            reason += f", and may get different values of {listed(unanswered)}. Fill those beforehand"
        yield Change(level.name, "clusters parted", reason, "warning" if unanswered else "decision")
