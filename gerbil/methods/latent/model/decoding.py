"""From latents back to codes."""

import numpy as np
from numpy.typing import NDArray

from ....data.cells import MISSING, Codes
from ....data.plan import Plan
from ..numerics.registers import Floats, Indices
from .blocks import LatentBlock
from .system import System


class Decoder:
    def __init__(self, plan: Plan, system: System) -> None:
        self.plan, self.cuts_at = plan, system.cuts_at[system.latent_rows]
        rows: dict[tuple[int, str, int], list[int]] = {}
        blocks: dict[tuple[int, str, int], LatentBlock] = {}
        for k, equation in enumerate(system.equations):
            block = system.blocks[equation.block]
            rows.setdefault((block.column, block.part, block.mode), []).append(k)
            blocks[block.column, block.part, block.mode] = block
        # An amount or a level is drawn for everybody, and a mass or an onset then overrides it. A mode comes
        # before its positions, and leaves a code of its own for one of them to replace.
        self.parts = [(blocks[key], rows[key]) for key in sorted(rows, key=lambda key: key[1] in ("mass", "onset"))]

    def codes(self, given: Codes, latents: Floats, cuts: Floats, rules_only: bool = False) -> Codes:
        """`given` with its gaps filled; or only those in the columns that skip rules read or govern."""
        completed = given.copy()
        for block, rows in self.parts:
            if rules_only and self.plan.columns[block.column].item.name not in self.plan.logic.columns:
                continue
            if block.series:
                onset = self._states(latents[rows], rows, cuts, len(block.counts))
                level = self.plan.columns[block.column].item.absorbing or 0
                for wave, column in enumerate(block.series):
                    spared = np.where(completed[column] < 0, level == 0, completed[column])
                    completed[column] = np.where(
                        given[column] < 0, np.where(onset <= wave, level, spared), given[column]
                    )
                continue
            gaps, filled = np.flatnonzero(given[block.column] < 0), completed[block.column]
            filled[gaps] = self._read(block, rows, latents[rows].take(gaps, axis=1), cuts, filled[gaps])
        return completed

    def column(self, column: int, respondents: Indices, latents: Floats, cuts: Floats) -> Codes:
        """Some missing cells of one column that is not absorbing."""
        codes = np.full(len(respondents), MISSING, np.int16)
        for block, rows in self.parts:
            if block.column == column:
                codes = self._read(block, rows, latents[rows].take(respondents, axis=1), cuts, codes)
        return codes

    def _read(self, block: LatentBlock, rows: list[int], latents: Floats, cuts: Floats, so_far: Codes) -> Codes:
        state = self._states(latents, rows, cuts, len(block.counts))
        if block.part == "mass":
            codes = np.where(state, np.where(so_far < 0, block.states.argmax(), so_far), block.states.argmin())
        elif block.part == "mode":
            codes = block.states.searchsorted(state)
        else:
            codes = np.argsort(block.states)[-len(block.counts) :][state]
            codes = np.where(block.states[so_far] < 0, so_far, codes) if block.part == "position" else codes
        return codes.astype(np.int16)

    def _states(self, latents: Floats, rows: list[int], cuts: Floats, states: int) -> NDArray[np.intp]:
        first = self.cuts_at[rows] + 1
        if len(rows) == 1:
            return cuts[first[0] : first[0] + states - 1].searchsorted(latents[0])
        hit = latents > cuts[first, None]
        return np.where(hit.any(0), hit.argmax(0), len(rows))
