"""`not_at_random`: a step after the chain, so that a shift never feeds back into the parameters.

1. The chosen cells' latents move by the shift, within the codes that the rules admit.
2. Those cells are pinned as if they were answers, with the gates and the inputs of `where` that chose them.
3. Their respondents' other gaps are drawn again, given the pins, from the chain's last parameters. So are those of
   a cell that kept its code: whether it did depends on them, so they are no longer a fair draw.

The random numbers do not depend on the shift, and a shift of 0 changes nothing.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..constraints.ranges import admissible_range, nearest_admissible
from ..data.cells import Cells, Codes
from ..data.entries import Mask, overlay
from ..methods.interface import Arrays, Key, Method
from ..methods.latent import LatentNormal
from ..methods.latent.shifting import ShiftableLatents, latent_spreads
from ..spec.expressions import parse
from ..table.clusters import per_items
from ..table.conforming import open_grid
from ..table.decoding import decode, settle, stored_columns
from ..table.encoding import encode
from ..table.grid import Grid
from ..table.model import Model
from ..table.not_at_random import Shifts, chosen_rows

# Steps that no chain reaches, for their random numbers.
SPREADS, LATENTS, OTHERS = range(2**29, 2**29 + 3)


@dataclass(frozen=True, eq=False)
class ChainEnd:
    model: Model
    method: Method
    parameters: Arrays
    number: int

    @property
    def latent(self) -> LatentNormal:
        assert isinstance(self.method, LatentNormal)
        return self.method

    def key(self, step: int, chunk: int) -> Key:
        return Key(self.model.plan.settings.seed, self.number, step, chunk)

    def spreads(self, sample: Cells) -> NDArray[np.float64]:
        """The units of the shifts, from a sample of the fitted table."""
        return latent_spreads(self.latent, sample, self.parameters, self.key(SPREADS, 0))


@dataclass(frozen=True, eq=False)
class ChunkShifter:
    """One imputation of one chunk."""

    chain: ChainEnd
    spreads: NDArray[np.float64]
    number: int
    frame: pl.DataFrame
    cells: Cells
    codes: Codes  # as the chain left them

    def shifted(self, shifts: Shifts) -> Codes:
        if not (shifts := {name: assumed for name, assumed in shifts.items() if assumed["shift"]}):
            return self.codes
        plan, cells = self.chain.model.plan, self.cells
        codes = np.where(self._settled >= 0, self._settled, self.codes)
        pinned, concerned = np.zeros(codes.shape, np.bool_), np.zeros(codes.shape[1], np.bool_)
        for name, assumed in shifts.items():
            indices, chosen = plan.indices[name], self.chosen(name, assumed["where"])
            ranges = partial(admissible_range, plan, cells)
            targets = self._latents.shifted(name, assumed["shift"], self.spreads, cells.codes, ranges)
            for index, target, own in zip(indices, targets, chosen, strict=True):
                target = nearest_admissible(plan, cells, codes, index, np.where(own, target, codes[index]))
                concerned |= own
                codes[index], pinned[index] = np.where(own, target, codes[index]), own
            inputs = plan.logic.leaves(parse(assumed["where"]).inputs) if assumed["where"] else ()
            for other in {*plan.columns[indices[0]].item.gates, *inputs} & plan.indices.keys() - {name}:
                pinned[plan.indices[other]] = cells.wanted[plan.indices[other]]
        free = cells.wanted & ~pinned & self._imputed[:, None]
        if (concerned & free.any(0)).any():
            # Who is drawn must not depend on the shift, or their random numbers would. Clusters stay whole.
            drawn = np.asarray(pinned.any(0) & free.any(0)) | bool(self.chain.model.survey.cluster)
            others = self._draw_others(codes, pinned, drawn)
            codes = np.where(free & (others >= 0), others, codes)
        return np.where(concerned, codes, self.codes)

    def chosen(self, name: str, where: str | None) -> Mask:
        """[the item's column, respondent]: the cells to shift.

        `where` reads the unshifted imputation, but the item itself as it was recorded, with its missing codes.
        """
        plan, grid = self.chain.model.plan, self._grid
        indices = plan.indices[name]
        chosen: Mask = np.ones(grid.rows.size, np.bool_)
        if where is not None:
            table = self._decode(self.codes)[0].with_columns(self._given[name].alias(name))
            chosen = np.zeros(grid.rows.size, np.bool_)
            chosen[self._order] = chosen_rows(name, where, table)
        chosen = chosen.reshape(grid.shape)
        if self.cells.clusters.size and (depth := per_items(self.chain.model.survey).get(name)) is not None:
            members = zip(self.cells.clusters[depth], chosen, strict=True)  # they share one value
            chosen = np.array([np.isin(clusters, clusters[own]) for clusters, own in members])
        if (
            len(indices) < len(chosen) or plan.columns[indices[0]].item.absorbing is not None
        ):  # one latent for all waves
            chosen = np.asarray(chosen.any(0))
        return chosen & self.cells.wanted[indices] & self._imputed[indices, None]

    def _draw_others(self, codes: Codes, pinned: Mask, drawn: Mask) -> Codes:
        """The pins are written into the rows, which are encoded anew, so that every rule takes them for answers."""
        model, grid = self.chain.model, self._grid
        wave, respondent = np.divmod(self._order, grid.shape[1])
        (completed, flags), columns = self._decode(codes), dict(self._given)
        for name, indices in model.plan.indices.items():
            if pinned[indices].any():
                own = np.broadcast_to(pinned[indices], grid.shape)[wave, respondent]
                own &= flags.get_column(name).alias("").eq_missing("imputed").to_numpy()
                columns[name] = overlay(columns[name], own, completed.get_column(name).alias("").filter(own))
        frame = pl.DataFrame(columns).filter(drawn[respondent])
        cells, places = encode(frame, model), np.empty(np.count_nonzero(drawn), np.intp)
        places[open_grid(frame, model).output_cells() % len(places)] = respondent[drawn[respondent]]
        # New respondents may have gaps in columns that this model takes for complete.
        cells = replace(
            cells, codes=np.where(self._complete & (cells.codes < 0), codes[:, places].clip(0), cells.codes)
        )
        others = codes.copy()
        others[:, places] = self.chain.method.apply(cells, self.chain.parameters, self.chain.key(OTHERS, self.number))
        return others

    def _decode(self, codes: Codes) -> tuple[pl.DataFrame, pl.DataFrame]:
        return decode(self.frame, self.chain.model, self.cells, codes, self.chain.number + 1)

    @cached_property
    def _imputed(self) -> Mask:
        return np.array([column.role == "imputed" for column in self.chain.model.plan.columns])

    @cached_property
    def _complete(self) -> Mask:
        return np.array([[column.role == "complete"] for column in self.chain.model.plan.columns])

    @cached_property
    def _grid(self) -> Grid:
        return open_grid(self.frame, self.chain.model)

    @cached_property
    def _order(self) -> NDArray[np.intp]:
        return self._grid.output_cells()

    @cached_property
    def _given(self) -> dict[str, pl.Series]:
        return stored_columns(self._grid, self._order)

    @cached_property
    def _settled(self) -> Codes:
        return settle(self.chain.model, self.cells, self.codes, self.chain.number + 1)

    @cached_property
    def _latents(self) -> ShiftableLatents:
        settled = np.where(self._complete & (self._settled < 0), self.codes.clip(0), self._settled)
        chain = self.chain
        return ShiftableLatents(
            chain.latent, settled, self.cells.clusters, chain.parameters, chain.key(LATENTS, self.number)
        )
