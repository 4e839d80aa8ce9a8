"""A sample of the answers as standardised numbers, and how closely its items are related."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..data.cells import Codes
from ..data.interactions import Factor
from ..data.plan import Item, Plan
from ..table.encoding import encode
from ..table.model import Model
from ..table.preparing import Chunks
from .sample import sample_chunk

Floats = NDArray[np.float32]

MOST_LEVELS = 8  # of a categorical item, the commonest first
RELATED_ROWS = 5000


def with_relatedness(chunks: Chunks, model: Model) -> Model:
    """Only where an equation of the default method may have more terms than it can keep."""
    plan = model.plan
    rows = sum(len(each.counts) + 1 if each.item.discrete else 14 for each in plan.columns)  # at most
    if plan.settings.method != "gerbil" or rows <= plan.most_terms or not (factors := factors_of(plan)):
        return model
    related = chunks.once(partial(_relatedness, plan, factors, sample_codes(chunks, model, RELATED_ROWS)))
    return replace(model, plan=replace(plan, relatedness=related))


def _relatedness(plan: Plan, factors: list[Factor], codes: Codes) -> NDArray[np.uint8]:
    """[item, item]: the largest absolute correlation of their factors, in 255ths. A gap counts as the mean."""
    values, _ = long_values(plan, factors, codes)
    values /= np.sqrt((values**2).sum(1, keepdims=True) + 1e-9)
    number = {item.name: k for k, item in enumerate(plan.items)}
    items, firsts = np.unique([number[factor.item] for factor in factors], return_index=True)
    largest = np.maximum.reduceat(np.maximum.reduceat(np.abs(values @ values.T), firsts, 0), firsts, 1)
    related = np.full((len(number), len(number)), 255, np.uint8)  # an item without factors is never dropped
    related[np.ix_(items, items)] = (255 * largest).clip(0, 255)
    return related


def sample_codes(chunks: Chunks, model: Model, rows: float) -> Codes:
    """Of respondents who have about so many rows in all."""
    share = min(1.0, rows / model.plan.respondents / max(len(model.waves), 1))
    return np.hstack(list(chunks.each(partial(_sampled, model=model, share=share))))


def factors_of(plan: Plan) -> list[Factor]:
    return [factor for item in plan.items for factor in _factors_of(plan, item)]


def _sampled(frame: pl.DataFrame, model: Model, share: float) -> Codes:
    sample = sample_chunk(frame, model, share)
    return encode(sample, model).codes if len(sample) else np.zeros((len(model.plan.columns), 0), np.int16)


def _factors_of(plan: Plan, item: Item) -> Iterator[Factor]:
    columns = [plan.columns[k] for k in plan.indices[item.name] if plan.columns[k].role != "fixed"]
    if not columns or item.absorbing is not None or columns[0].scores is not None:
        return
    if item.kind == "categorical" and len(item.levels) > 2:
        counts = np.sum([column.counts for column in columns], axis=0)
        # The commonest level is the reference.
        yield from (Factor(item.name, "level", int(k)) for k in np.argsort(counts, kind="stable")[-2::-1][:MOST_LEVELS])
        return
    if item.mass is not None:
        yield Factor(item.name, "mass")
    if max(len(column.counts) for column in columns) > 1 + (item.mass is not None):
        yield Factor(item.name)


def has_curve(plan: Plan, factor: Factor) -> bool:
    return factor.part == "score" and max(len(plan.columns[k].counts) for k in plan.indices[factor.item]) > 2


def long_values(plan: Plan, factors: list[Factor], codes: Codes) -> tuple[Floats, NDArray[np.bool_]]:
    """[factor, wave and respondent]: standardised within each wave and 0 without an answer; and who answered."""
    waves = 1 + max(column.wave or 0 for column in plan.columns)
    values, known = (
        np.zeros((len(factors), waves, codes.shape[1]), np.float32),
        np.zeros((len(factors), waves, codes.shape[1]), bool),
    )
    for f, factor in enumerate(factors):
        for index in plan.indices[factor.item]:
            column, own = plan.columns[index], codes[index]
            mass, at = column.mass_code, slice(None) if column.wave is None else column.wave
            if column.role != "fixed":
                known[f, at] = (own >= 0) & ((own != mass) | (factor.part == "mass"))
                values[f, at] = np.r_[factor.values(column.counts, mass), 0][own.clip(-1)]
    values /= np.sqrt((values**2).sum((1, 2)) / known.sum((1, 2)).clip(1) + 1e-12).astype(np.float32)[:, None, None]
    return values.reshape(len(factors), -1), known.reshape(len(factors), -1)
