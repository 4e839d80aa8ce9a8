"""Which continuous items the default method splits: into separate modes, or into halves for their uneven spread."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from ..constraints.edits.system import ground
from ..data.modes import find_valleys
from ..data.plan import Change, Column
from ..table.clusters import per_items
from ..table.encoding import encode
from ..table.model import Model
from ..table.preparing import Chunks
from .spreads import FEWEST_ROWS, uneven_spreads

FEWEST_VALUES = 5  # in each mode, at each wave


def with_modes(chunks: Chunks, sample: pl.DataFrame, model: Model) -> Model:
    plan, changes = model.plan, list(model.changes)
    if plan.settings.method != "gerbil":
        return model
    free = dict(_free_items(model))
    splits = {name: valleys for name, columns in free.items() if (valleys := _valleys(columns))}
    for name, valleys in splits.items():
        places = ", ".join(f"{valley:.3g}" for valley in valleys)
        reason = f"few answers lie near {places}, so the mode and the position within it are modelled apart"
        changes.append(Change(name, f"has {len(valleys) + 1} separate modes", reason))
    # A series needs one latent, by which each wave predicts the next.
    whole = [name for name, own in free.items() if name not in splits and own[0].role == "imputed" and not model.waves]
    if whole and plan.settings.interactions != "none" and len(sample) >= FEWEST_ROWS:
        for name, middle in chunks.once(partial(_halved, sample, model, whole)).items():
            splits[name] = (middle,)
            reason = f"its answers below and above {middle:.3g} are modelled apart; `interactions: none` prevents that"
            changes.append(Change(name, "spread depends on other items", reason))
    items = {item.name: replace(item, splits=splits.get(item.name, ())) for item in plan.items}
    columns = tuple(replace(column, item=items[column.item.name]) for column in plan.columns)
    plan = replace(plan, items=tuple(items.values()), columns=columns) if splits else plan
    return replace(model, plan=plan, changes=tuple(changes))


def _free_items(model: Model) -> Iterator[tuple[str, list[Column]]]:
    """The continuous ones that nothing needs on one ordered scale, with their columns."""
    plan = model.plan
    ruled = {*ground(plan).drawn_items, *plan.logic.inputs, *plan.edits.loose, *per_items(model.survey)}
    ruled |= {plan.columns[marker.column].item.name for marker in plan.markers} | {*plan.repeating}
    for item in (item for item in plan.items if item.kind == "continuous" and item.name not in ruled):
        columns = [plan.columns[k] for k in plan.indices[item.name] if plan.columns[k].role != "fixed"]
        if columns and all(each.scores is None and each.coarse is None and not each.tails for each in columns):
            yield item.name, columns


def _valleys(columns: list[Column]) -> tuple[float, ...]:
    """The same for all waves, each of which must have every mode."""
    values, at = np.unique(np.concatenate([each.support for each in columns]), return_inverse=True)
    valleys = find_valleys(values, np.bincount(at, np.concatenate([each.counts for each in columns])))
    modes = (np.searchsorted(valleys, each.support[each.counts > 0]) for each in columns)
    fewest = min(np.bincount(each, minlength=len(valleys) + 1).min() for each in modes)
    return valleys if fewest >= FEWEST_VALUES else ()


def _halved(sample: pl.DataFrame, model: Model, names: list[str]) -> dict[str, float]:
    return uneven_spreads(model.plan, names, encode(sample, model).codes)
