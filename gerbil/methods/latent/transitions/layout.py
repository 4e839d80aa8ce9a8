"""Where a series lies in the system of equations, and its codes on the scale of its latents."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr, ndtri

from ....data.cells import Codes
from ....data.plan import Change, Plan
from ....data.series import Series
from ..model.system import System
from ..numerics.normal import OPEN
from ..numerics.registers import Doubles, Floats, Indices
from .law import Scale


class SeriesLayout:
    """Arrays are by wave. A wave without an equation has -1 for its `blocks` and `equations`, and row 0."""

    def __init__(self, plan: Plan, system: System, series: Series, blocks: Indices, equation_of: Indices) -> None:
        self.plan, self.system, self.series, self.blocks = plan, system, series, blocks
        self.columns = np.array(plan.indices[series.item])
        self.described = [plan.columns[k] for k in self.columns]
        self.modelled = np.flatnonzero(blocks >= 0)
        self.wave_of = {int(blocks[wave]): int(wave) for wave in self.modelled}  # by block
        self.rows = np.where(blocks >= 0, np.array(system.first_rows)[blocks], 0)
        self.equations = np.where(blocks >= 0, equation_of[self.rows], -1)
        self._answered = np.array([each.role != "fixed" for each in self.described])
        self._masses = np.array([-1 if each.mass_code is None else each.mass_code for each in self.described])
        # A wave that few attended is predicted by later ones, so those follow the wave before it.
        earlier = (np.flatnonzero((self._answered & (blocks < own))[:wave]) for wave, own in enumerate(blocks))
        self.previous = np.array([each.max(initial=-1) for each in earlier], np.intp)
        self.width = max(len(each.support) for each in self.described)
        self._driver_values = [
            [
                each.factor.values(plan.columns[k].counts, plan.columns[k].mass_code)
                for k in plan.indices[each.factor.item]
            ]
            for each in series.drivers
        ]

    def on_scale(self, codes: Codes) -> Codes:
        """[wave, respondent]: the item's codes, with -1 at the mass, and at waves that have no scale."""
        own = codes[self.columns]
        own[(own == self._masses[:, None]) | ~self._answered[:, None]] = -1
        return own

    def scale(self, cuts: Floats) -> Scale:
        edges = np.full((len(self.blocks), self.width + 1), float(OPEN))
        for wave, column in enumerate(self.described):
            counted = np.arange(len(column.counts)) != self._masses[wave]
            if self.blocks[wave] >= 0:
                own = cuts[self.system.cuts_at[self.rows[wave]] + np.r_[0, counted.cumsum()]]
            else:
                below = np.r_[0, ((column.counts + 1e-3) * counted).cumsum()]
                own = ndtri(below / below[-1]).clip(-OPEN, OPEN)
            edges[wave, : len(own)] = own
        below = ndtr(edges)
        centres = ndtri(((below[:, 1:] + below[:, :-1]) / 2).clip(1e-9, 1 - 1e-9)).clip(edges[:, :-1], edges[:, 1:])
        heaps, has_stayers = np.sqrt(np.diff(below).clip(0)), self.series.stayers > 0
        return Scale(edges, centres.clip(-8, 8), heaps, self.previous, has_stayers, self.series.direction * has_stayers)

    def drivers(self, codes: Codes) -> Floats:
        """[wave, driver, respondent]. One that is not known counts as average."""
        values = np.zeros((len(self.blocks), len(self.series.drivers), codes.shape[1]), np.float32)
        for k, (driver, by_code) in enumerate(zip(self.series.drivers, self._driver_values, strict=True)):
            own = codes[self.plan.indices[driver.factor.item]]
            if driver.changed:
                known, changed = (own >= 0) & (own[self.previous] >= 0), own != own[self.previous]
                values[:, k] = np.where(known, changed, changed[1:][known[1:]].sum() / max(known[1:].sum(), 1))
            else:
                values[:, k] = [np.r_[table, 0][row.clip(-1)] for table, row in zip(by_code, own, strict=True)]
        return values

    def change(self) -> Change:
        if not self.series.stayers:
            return Change(self.series.item, "may jump between waves", "its changes have heavier tails than a normal's")
        drivers = dict.fromkeys("changes of " * each.changed + each.factor.item for each in self.series.drivers)
        reason = "successive answers are equal more often than a normal model allows"
        reason += f"; the chance depends on {', '.join(drivers)}" * bool(drivers)
        return Change(self.series.item, "may stay the same between waves", reason)


def lay_out(plan: Plan, system: System, equation_of: Indices) -> Iterator[SeriesLayout]:
    """Of the series that predict by their latents. One whose levels mark another item's gaps does not."""
    numbers = {block.column: k for k, block in enumerate(system.blocks) if block.part in ("value", "amount")}
    for series in plan.series:
        blocks = np.array([numbers.get(column, -1) for column in plan.indices[series.item]])
        if not any(system.blocks[k].nested or system.blocks[k].indicators is not None for k in blocks[blocks >= 0]):
            yield SeriesLayout(plan, system, series, blocks, equation_of)


def centred(scale: Scale, codes: Codes, latents: Floats) -> Doubles:
    """[wave, respondent]: the centres of the codes, and the latents where there are none."""
    return np.where(codes >= 0, np.take_along_axis(scale.centres, codes.clip(0).astype(np.intp), 1), latents)
