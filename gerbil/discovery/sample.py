"""The respondents among whom rules are looked for: a bounded sample that depends on the data alone."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..data.cells import ABSENT, MISSING, SKIPPED
from ..data.entries import AWAY, BLANK, OTHERWISE, SKIP, Entries, Mask, codes_of, holds, is_text, overlay
from ..data.logic import Routing
from ..data.plan import Item
from ..spec.survey import Value
from ..table.chunking import ROW, sortable
from ..table.conforming import open_grid, read_all
from ..table.grid import Grid
from ..table.identifiers import respondent_key
from ..table.model import Model

CELLS = 2_000_000
FEWEST, MOST = 1000, 60_000  # respondents
IDENTIFIERS = 20  # carried columns that are looked at
Bits = NDArray[np.uint64]


@dataclass(frozen=True, eq=False)
class Answers:
    """One item's cells, wave after wave."""

    item: Item
    levels: list[Any]  # in order; those of an amount are the values in the sample
    level: NDArray[np.int32]  # a position among them, or MISSING, SKIPPED or ABSENT
    coded: Mapping[Value, NDArray[np.intp]]  # the cells that hold each missing code
    unasked: NDArray[np.intp]  # the cells that hold `otherwise`, and may not have been asked
    constant: bool
    incomplete: bool  # in the whole table

    @property
    def name(self) -> str:
        return self.item.name

    @property
    def answered(self) -> Mask:
        return self.level >= 0

    @property
    def refused(self) -> Mask:
        refused = np.zeros(len(self.level), np.bool_)
        for cells in self.coded.values():
            refused[cells] = True
        return refused & (self.level == MISSING)

    @property
    def is_number(self) -> bool:
        return bool(self.levels) and not isinstance(self.levels[0], str | bool)

    @property
    def is_ordered_number(self) -> bool:
        return self.is_number and self.item.kind != "categorical"

    @property
    def is_summable(self) -> bool:
        return self.is_ordered_number or self.levels == [False, True]

    @property
    def changes(self) -> bool:
        """Whether its course over the waves is open: it has gaps, and is neither constant nor absorbing."""
        return self.incomplete and not self.constant and self.item.absorbing is None

    def where_asked(self) -> "Answers":
        level = self.level.copy() if len(self.unasked) else self.level
        level[self.unasked] = SKIPPED
        return replace(self, level=level)

    def numbers(self) -> NDArray[np.float64]:
        """NaN where there is no answer."""
        return np.r_[np.array(self.levels, np.float64), [np.nan] * -ABSENT][self.level]


@dataclass(frozen=True, eq=False)
class Sample:
    items: dict[str, Answers]
    shape: tuple[int, ...]  # waves, respondents
    share: float  # of all respondents
    given: Mask  # the cells that have a row in the table, which an added wave has not
    identifiers: list[NDArray[np.int32]]  # each cell's group by the clusters, and by columns outside the model; or -1
    clusters: NDArray[np.int32] | None = None  # likewise, by the innermost declared cluster

    @cached_property
    def present(self) -> Mask:
        return next(iter(self.items.values())).level != ABSENT

    def previous(self, level: NDArray[np.int32]) -> NDArray[np.int32]:
        return np.r_[np.full(self.shape[1], ABSENT, np.int32), level[: -self.shape[1]]]

    def independence(self, cells: Mask) -> float:
        """Respondents for each of these cells. Evidence is scaled by it, as a respondent's waves may just repeat."""
        return int(cells.reshape(self.shape).any(0).sum()) / max(int(cells.sum()), 1)


def share_of(model: Model) -> float:
    cells = max(len(model.waves), 1) * len(model.plan.items)
    return min(1.0, max(FEWEST, min(MOST, CELLS / cells)) / model.plan.respondents)


def _outside(model: Model) -> list[str]:
    """The columns outside the model that may put rows into groups."""
    return [*model.survey.cluster, *list(model.carried)[:IDENTIFIERS]]


def _has_labels(frame: pl.DataFrame, name: str) -> bool:
    return name in frame.columns and (is_text(frame.schema[name]) or frame.schema[name].is_numeric())


def _shortened(column: pl.Series) -> pl.Series:
    """Free text would make the sample large."""
    return column.alias("").cast(pl.String).str.head(64).alias(column.name) if is_text(column.dtype) else column


def _groups(grid: Grid, names: Sequence[str]) -> NDArray[np.int32]:
    columns = pl.DataFrame({str(k): sortable(grid.column(name)) for k, name in enumerate(names)})
    rank = pl.when(pl.all_horizontal(pl.all().is_not_null())).then(pl.struct(pl.all()).rank("dense").cast(pl.Int32))
    return columns.select(rank.fill_null(0) - 1).to_series().to_numpy()


def sample_chunk(frame: pl.DataFrame, model: Model, share: float | None = None) -> pl.DataFrame:
    """All rows of some respondents, without the columns that no rule could read."""
    survey = model.survey
    unread = {name for name, kind in model.types.items() if kind == "ignore"} - {
        *model.plan.logic.columns,
        *model.edit_inputs,
    }
    kept = pl.DataFrame({each.name: each for each in frame if each.name not in unread - {*survey.keys}})
    labels = (name for name in dict.fromkeys(_outside(model)) if name not in kept.columns and _has_labels(frame, name))
    kept = kept.hstack([_shortened(frame.get_column(name)) for name in labels])
    if (share := share or share_of(model)) == 1:
        return kept
    respondent = np.arange(len(frame))
    if survey.id is not None and survey.wave is not None:
        respondent = sortable(frame.select(respondent_key(survey)).to_series()).rank("dense").to_numpy() - 1
    chosen = np.random.default_rng(frame.get_column(ROW)[0]).random(len(frame)) < share
    return kept.filter(chosen[respondent])


def read_settled(grid: Grid, model: Model, names: Iterable[str]) -> dict[str, Entries]:
    """Some columns as rules see them: where a question was not asked, they are SKIP, and hold `otherwise`."""
    logic = model.plan.logic.only(names := list(names))
    stored = (name for name in dict.fromkeys([*names, *logic.columns]) if not logic.is_derived(name))
    entries = dict(read_all(grid, model, stored))
    routing = Routing(logic, entries)
    for name, possibly in routing.possibly.items():
        read = entries[name]
        unasked = ((read.state == BLANK) & ~possibly) | (read.state == SKIP)
        values = overlay(read.values, unasked, pl.Series([logic.rules[name].otherwise]))
        entries[name] = Entries(
            values, np.where(unasked | ((read.state == OTHERWISE) & ~routing.surely[name]), np.int8(SKIP), read.state)
        )
    return entries


def read_sample(frame: pl.DataFrame, model: Model) -> Sample:
    plan, grid = model.plan, open_grid(frame, model)
    entries, items = read_settled(grid, model, plan.indices), {}
    for item in (item for item in plan.items if item.name != model.survey.weight):
        name, read = item.name, entries[item.name]
        columns = [plan.columns[index] for index in plan.indices[name]]
        items[name] = Answers(
            item,
            *_levels(item, read),
            coded=_coded(name, grid),
            unasked=np.flatnonzero((read.state == SKIP) & read.values.is_not_null().to_numpy()),
            constant=len(columns) < grid.shape[0],
            incomplete=any(each.missing for each in columns),
        )
    nested = model.survey.cluster
    keys = [nested[: depth + 1] for depth in range(len(nested))] + [(name,) for name in _outside(model)[len(nested) :]]
    groups = [_groups(grid, names) for names in keys if all(_has_labels(frame, name) for name in names)]
    clusters = groups[len(nested) - 1] if nested and all(_has_labels(frame, name) for name in nested) else None
    return Sample(items, grid.shape, share_of(model), grid.rows.ravel() >= 0, groups, clusters)


def _levels(item: Item, entries: Entries) -> tuple[list[Any], NDArray[np.int32]]:
    held = entries.values.is_not_null().to_numpy() & (entries.state != AWAY)
    values = entries.values.filter(held)
    if values.dtype == pl.String:
        distinct = values.unique().sort()
        seen, position = distinct.to_list(), distinct.search_sorted(values).to_numpy()
    else:
        numbers, position = np.unique(values.to_numpy(), return_inverse=True)
        is_whole = numbers.dtype.kind == "f" and (np.abs(numbers) < 2**53).all() and (numbers % 1 == 0).all()
        seen = (numbers.astype(np.int64) if is_whole else numbers).tolist()
    levels = seen
    if item.discrete:  # `otherwise` may be none of its levels
        levels = list(dict.fromkeys([*(_plain(level) for level in item.levels), *seen]))
        position = np.array([levels.index(value) for value in seen], np.int32)[position]
    level = np.select([entries.state == AWAY, entries.state == SKIP], [ABSENT, SKIPPED], MISSING).astype(np.int32)
    level[held] = position
    return levels, level


def _plain(value: Value) -> Value:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _coded(name: str, grid: Grid) -> dict[Value, NDArray[np.intp]]:
    if not (codes := codes_of(name, grid.survey)[0]):
        return {}
    stored = grid.column(name)
    stored = stored if stored.dtype.is_float() else stored.cast(pl.String if is_text(stored.dtype) else pl.Float64)
    return {code: cells for code in codes if len(cells := np.flatnonzero(holds(stored, [code])))}


def to_bits(masks: Mask) -> Bits:
    """Masks along the last axis, 64 cells to a word."""
    padded = np.zeros((*masks.shape[:-1], -(-masks.shape[-1] // 64) * 64), np.bool_)
    padded[..., : masks.shape[-1]] = masks
    return np.packbits(padded, -1).view(np.uint64)


def count_bits(bits: Bits) -> NDArray[np.int64]:
    return np.bitwise_count(bits).sum(-1, dtype=np.int64)


def listed(names: Iterable[str], most: int = 3) -> str:
    shown = [repr(name) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")
