"""The respondents among whom rules are looked for: a bounded sample that depends on the data alone."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..data.cells import ABSENT, MISSING, SKIPPED
from ..data.entries import AWAY, BLANK, SKIP, Entries, Mask, codes_of, holds, is_text, overlay
from ..data.logic import Routing
from ..data.plan import Item
from ..spec.survey import Value
from ..table.chunking import ROW, sortable
from ..table.conforming import open_grid, read_all
from ..table.grid import Grid
from ..table.identifiers import respondent_key
from ..table.model import Model

CELLS = 3_000_000
FEWEST, MOST = 1000, 60_000  # respondents
Bits = NDArray[np.uint64]


@dataclass(frozen=True, eq=False)
class Answers:
    """One item's cells, wave after wave."""

    item: Item
    levels: list[Any]  # in order; those of an amount are the values in the sample
    level: NDArray[np.int32]  # a position among them, or MISSING, SKIPPED or ABSENT
    coded: Mapping[Value, NDArray[np.intp]]  # the cells that hold each missing code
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

    def numbers(self) -> NDArray[np.float64]:
        """NaN where there is no answer."""
        return np.r_[np.array(self.levels, np.float64), [np.nan] * -ABSENT][self.level]


@dataclass(frozen=True, eq=False)
class Sample:
    items: dict[str, Answers]
    shape: tuple[int, ...]  # waves, respondents
    share: float  # of all respondents

    @cached_property
    def present(self) -> Mask:
        return next(iter(self.items.values())).level != ABSENT

    def independence(self, cells: Mask) -> float:
        """Respondents for each of these cells. Evidence is scaled by it, as a respondent's waves may just repeat."""
        return int(cells.reshape(self.shape).any(0).sum()) / max(int(cells.sum()), 1)


def share_of(model: Model) -> float:
    cells = max(len(model.waves), 1) * len(model.plan.items)
    return min(1.0, max(FEWEST, min(MOST, CELLS / cells)) / model.plan.respondents)


def sample_chunk(frame: pl.DataFrame, model: Model) -> pl.DataFrame:
    """All rows of some respondents, without the columns that no rule could read."""
    survey = model.survey
    unread = {name for name, kind in model.types.items() if kind == "ignore"} - {*model.plan.logic.columns}
    kept = pl.DataFrame({each.name: each for each in frame if each.name not in unread - {*survey.keys}})
    if (share := share_of(model)) == 1:
        return kept
    respondent = np.arange(len(frame))
    if survey.id is not None and survey.wave is not None:
        respondent = sortable(frame.select(respondent_key(survey)).to_series()).rank("dense").to_numpy() - 1
    chosen = np.random.default_rng(frame.get_column(ROW)[0]).random(len(frame)) < share
    return kept.filter(chosen[respondent])


def read_sample(frame: pl.DataFrame, model: Model) -> Sample:
    """The cells as rules see them: where a question was not asked, they hold `otherwise` or are SKIPPED."""
    plan, grid = model.plan, open_grid(frame, model)
    entries = dict(read_all(grid, model))
    routing = Routing(plan.logic, entries)
    items = {}
    for item in (item for item in plan.items if item.name != model.survey.weight):
        name, read = item.name, entries[item.name]
        if name in routing.possibly:
            unasked = ((read.state == BLANK) & ~routing.possibly[name]) | (read.state == SKIP)
            values = overlay(read.values, unasked, pl.Series([plan.logic.rules[name].otherwise]))
            read = Entries(values, np.where(unasked, np.int8(SKIP), read.state))
        columns = [plan.columns[index] for index in plan.indices[name]]
        items[name] = Answers(
            item,
            *_levels(item, read),
            coded=_coded(name, grid),
            constant=len(columns) < grid.shape[0],
            incomplete=any(each.missing for each in columns),
        )
    return Sample(items, grid.shape, share_of(model))


def _levels(item: Item, entries: Entries) -> tuple[list[Any], NDArray[np.int32]]:
    values = entries.values
    if item.discrete:
        levels = list(dict.fromkeys([*item.levels, *values.drop_nulls().unique().sort()]))
        position = values.replace_strict(pl.Series(levels, dtype=values.dtype), pl.Series(range(len(levels))))
    else:
        levels, position = values.drop_nulls().unique().sort().to_list(), values.rank("dense") - 1
    level = position.cast(pl.Int32).fill_null(MISSING).to_numpy().copy()
    level[(entries.state == SKIP) & (level < 0)] = SKIPPED
    level[entries.state == AWAY] = ABSENT
    is_whole = values.dtype.is_float() and all(
        value.is_integer() and abs(value) < 2**53 for value in map(float, levels)
    )
    return list(map(int, levels)) if is_whole else levels, level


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
    return np.bitwise_count(bits).sum(-1, dtype=np.int64)  # type: ignore[no-any-return]


def listed(names: Iterable[str], most: int = 3) -> str:
    shown = [repr(name) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")
