"""From latents back to codes."""

import numpy as np
from numpy.typing import NDArray

from ....data.cells import MISSING, Codes
from ....data.plan import Plan
from ..numerics.registers import Floats, Indices
from .blocks import Unit
from .system import System


class Decoder:
    def __init__(self, plan: Plan, system: System, cuts_at: Indices) -> None:
        self.plan, self.cuts_at = plan, cuts_at[[equation.row for equation in system.equations]]
        rows: dict[tuple[int, str], list[int]] = {}
        units: dict[tuple[int, str], Unit] = {}
        for k, equation in enumerate(system.equations):
            unit = system.units[equation.unit]
            rows.setdefault((unit.column, unit.part), []).append(k)
            units[unit.column, unit.part] = unit
        # An amount or a level is drawn for everybody, and a mass or an onset then overrides it.
        self.parts = [(units[key], rows[key]) for key in sorted(rows, key=lambda key: key[1] in ("mass", "onset"))]

    def codes(self, given: Codes, latents: Floats, cuts: Floats, rules_only: bool = False) -> Codes:
        """`given` with its gaps filled; or only those in the columns that skip rules read or govern."""
        completed = given.copy()
        for unit, rows in self.parts:
            if rules_only and self.plan.columns[unit.column].item.name not in self.plan.logic.columns:
                continue
            if unit.series:
                onset = self._states(latents[rows], rows, cuts, len(unit.counts))
                level = self.plan.columns[unit.column].item.absorbing or 0
                for wave, column in enumerate(unit.series):
                    spared = np.where(completed[column] < 0, level == 0, completed[column])
                    completed[column] = np.where(
                        given[column] < 0, np.where(onset <= wave, level, spared), given[column]
                    )
                continue
            gaps, filled = np.flatnonzero(given[unit.column] < 0), completed[unit.column]
            filled[gaps] = self._read(unit, rows, latents[rows].take(gaps, axis=1), cuts, filled[gaps])
        return completed

    def column(self, column: int, respondents: Indices, latents: Floats, cuts: Floats) -> Codes:
        """Some missing cells of one column that is not absorbing."""
        codes = np.full(len(respondents), MISSING, np.int16)
        for unit, rows in self.parts:
            if unit.column == column:
                codes = self._read(unit, rows, latents[rows].take(respondents, axis=1), cuts, codes)
        return codes

    def _read(self, unit: Unit, rows: list[int], latents: Floats, cuts: Floats, so_far: Codes) -> Codes:
        state = self._states(latents, rows, cuts, len(unit.counts))
        if unit.part == "mass":
            codes = np.where(state, np.where(so_far < 0, unit.states.argmax(), so_far), unit.states.argmin())
        else:
            codes = np.argsort(unit.states)[-len(unit.counts) :][state]
        return codes.astype(np.int16)

    def _states(self, latents: Floats, rows: list[int], cuts: Floats, states: int) -> NDArray[np.intp]:
        first = self.cuts_at[rows] + 1
        if len(rows) == 1:
            return cuts[first[0] : first[0] + states - 1].searchsorted(latents[0])
        hit = latents > cuts[first, None]
        return np.where(hit.any(0), hit.argmax(0), len(rows))
