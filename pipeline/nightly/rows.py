"""A chunk as rows of the output, which is how two nights can be set side by side: their codes and chunks differ."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gerbil.data.coding import to_codes
from gerbil.data.entries import ANSWER, OTHERWISE, Mask, holds, overlay, read_entries
from gerbil.table.conforming import open_grid
from gerbil.table.model import Model

NO_CODE = -1


class Rows:
    """The frame's rows, then those that `add_absent_waves` adds, in the order in which decoding gives them."""

    def __init__(self, frame: pl.DataFrame, model: Model) -> None:
        self.frame, self.model, self.grid = frame, model, open_grid(frame, model)
        self._cells = self.grid.output_cells()
        self.wave, self.respondent = np.divmod(self._cells, self.grid.shape[1])

    def __len__(self) -> int:
        return len(self._cells)

    def column(self, name: str) -> pl.Series:
        if len(self) == len(self.frame):
            return self.grid.frame.get_column(name).alias("")
        return self.grid.column(name).gather(self._cells)

    def indices(self, name: str) -> NDArray[np.intp]:
        """The plan's column that holds each row's cell of an item."""
        indices = np.array(self.model.plan.indices[name])
        return indices[self.wave.clip(max=len(indices) - 1)]

    def codes(self, name: str, values: pl.Series) -> NDArray[np.intp]:
        """The nearest code to each row's value; NO_CODE for a blank, a skip or a level that the model lacks."""
        entries, indices, plan = read_entries(name, values, self.model.survey), self.indices(name), self.model.plan
        known, item = np.isin(entries.state, (ANSWER, OTHERWISE)), plan.columns[indices[0]].item
        if item.discrete:
            known &= holds(entries.values, item.levels)
        codes = np.full(len(self), NO_CODE)
        for index in plan.indices[name]:
            if (here := known & (indices == index)).any():
                codes[here] = to_codes(plan.columns[index], entries.values.filter(here))
        return codes

    def by_wave(self, marked: Mask) -> Mask:
        """[wave, respondent]"""
        grid = np.zeros(self.grid.shape, np.bool_)
        grid[self.wave, self.respondent] = marked
        return grid

    def of_respondents(self, marked: Mask) -> Mask:
        """All rows of the respondents who have a marked one."""
        return np.asarray(self.by_wave(marked).any(0))[self.respondent]

    def of_clusters(self, marked: Mask) -> Mask:
        """The same, and all rows of the others in their outermost clusters, with whom they are drawn."""
        marked = self.of_respondents(marked)
        if not self.model.survey.cluster:
            return marked
        ids = self.column(self.model.survey.cluster[0]).rank("dense").fill_null(0).to_numpy()
        while (wider := self.of_respondents(marked | (np.isin(ids, ids[marked]) & (ids > 0)))).sum() > marked.sum():
            marked = wider  # a respondent who moves links two clusters
        return marked

    def only(self, chosen: Mask) -> "Rows":
        """`chosen` must take respondents whole."""
        return Rows(self.frame.filter(chosen[: len(self.frame)]), self.model)


def imputable(model: Model) -> list[str]:
    return [name for name in model.plan.indices if name not in (model.survey.weight, model.survey.strata)]


def written(model: Model) -> list[str]:
    """The columns in which an imputation can differ from the input."""
    return list(dict.fromkeys([*imputable(model), *model.plan.logic.rules]))


def splice(table: pl.DataFrame, where: Mask, rows: pl.DataFrame) -> pl.DataFrame:
    """The table with `rows` in place of the marked ones, in the columns that `rows` has."""
    given = {column.name: column.alias("") for column in rows}
    columns = {column.name: column.alias("") for column in table}
    return pl.DataFrame(columns | {name: overlay(columns[name], where, values) for name, values in given.items()})
