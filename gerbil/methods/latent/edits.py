"""The sampler's side of bounds and edits: what its sweep is given, and the moves of a known total's parts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...constraints.edits.completing import by_slot
from ...constraints.edits.scales import scales_of
from ...constraints.edits.splitting import Law
from ...constraints.edits.sweeping import EditSweep
from ...constraints.edits.system import ground
from ...data.cells import Cells
from ...data.edits import SPLIT
from ...data.plan import Plan
from .i_step.inputs import AMOUNT, LONGEST_TILE, MASS, VALUE, Limits
from .model.decoding import Decoder
from .model.system import System
from .numerics.registers import Doubles, Flags, Floats, Indices
from .numerics.tables import tabulate

Equations = Callable[[], tuple[Doubles, Doubles]]  # as A x = noise: the matrix A, and the variance of each of its rows


class LimitedBlock(NamedTuple):
    slot: int  # -1 if no edit reads the block's column
    part: int
    partner: int  # the amount of a mass, or the mass of an amount; or -1
    row: int
    cuts_at: int
    states: int
    nested: int
    by_state: int  # 1 if its state is drawn before its latent, from a set
    codes_at: int  # where the code of each of its states begins


class LatentEdits:
    def __init__(self, plan: Plan, system: System, decoder: Decoder) -> None:
        self.plan, self.system, self.decoder, self.grounding = plan, system, decoder, ground(plan)
        drawn = {k: slot for k, slot in self.grounding.slot_of.items() if self.grounding.system.slots["drawn"][slot]}
        numbers: dict[tuple[int, str], int] = {(block.column, block.part): k for k, block in enumerate(system.blocks)}
        codes, rows = [np.zeros(0, np.intp)], []
        for block, row in zip(system.blocks, system.first_rows, strict=True):
            slot, states = drawn.get(block.column, -1), len(block.counts)
            part = {"mass": MASS, "amount": AMOUNT}.get(block.part, VALUE)
            partner = numbers.get((block.column, {MASS: "amount", AMOUNT: "mass"}.get(part, "")), -1)
            by_state, at = block.indicators is not None, sum(map(len, codes))
            rows.append(
                LimitedBlock(slot, part, partner, row, system.cuts_at[row], states, bool(block.nested), by_state, at)
            )
            if slot >= 0:
                codes.append(np.argsort(block.states, kind="stable")[-states:])
        self.blocks, self.code_of = tabulate(LimitedBlock, rows), np.concatenate(codes)
        self.limited = np.flatnonzero(self.blocks["slot"] >= 0)
        unfitted = self.grounding.system.slots["unfitted"]
        self.selective = {
            k for k, slot in drawn.items() if unfitted[slot] or plan.columns[k].item.name in plan.edits.limited
        }

    def _codes(self, cells: Cells, who: Indices, latents: Floats, cuts: Floats) -> np.ndarray:
        """[respondent, slot]"""
        codes = self.decoder.codes(cells.codes[: len(self.plan.columns), who], latents[:, who], cuts)
        return by_slot(self.grounding, codes, np.arange(len(who)))

    def limits(self, cells: Cells, latents: Floats, cuts: Floats, informative: Flags) -> Limits | None:
        """For one sweep. `latents` are those before it, under `cuts`; all 0 at a start."""
        who = cells.bounded
        if not len(who) or not len(self.limited):
            return None
        sweep = EditSweep(self.plan, cells)
        rows = np.arange(len(who)) if sweep.absorbing else sweep.splitting
        if len(rows) and latents[:, who[rows]].any():
            sweep.hold(self._codes(cells, who[rows], latents, cuts), rows)
        row_of = np.full((2, cells.codes.shape[1]), -1)
        row_of[:, who] = np.arange(len(who))
        row_of[1, informative[np.unique(self.system.equation_blocks.of_block[self.limited])].all(0)] = -1
        most = int(self.blocks["states"][self.limited].max())
        room = (
            np.zeros(LONGEST_TILE, np.int16),
            np.zeros((LONGEST_TILE, most), np.bool_),
            np.arange(most, dtype=np.int16),
        )
        domains = np.stack([sweep.domains] * 2)
        return Limits(sweep.system, sweep.work, domains, sweep.status, row_of, self.blocks, self.code_of, *room)

    def split(
        self,
        cells: Cells,
        latents: Floats,
        matrix: Floats,
        cuts: Floats,
        equations: Equations,
        rng: np.random.Generator,
    ) -> None:
        """Move the parts of known totals, in `latents` and `matrix` alike."""
        if not (cells.status & SPLIT).any():
            return
        sweep = EditSweep(self.plan, cells)
        slots, scales = self.grounding.system.slots, scales_of(self.grounding)
        layout, edges, mass_cuts = np.full((len(slots), 2, 2), -1), scales.edges.copy(), np.zeros(len(slots))
        listed: list[int] = []
        for number in np.flatnonzero(np.isin(self.blocks["slot"], sweep.parts)):
            block, own = self.blocks[number], self.system.blocks[number]
            slot, factor, at = block["slot"], int(block["part"] != MASS), block["cuts_at"]
            width = 1 + (own.width == 2 and len(own.counts) == 2)
            layout[slot, factor, :width] = len(listed) + np.arange(width)
            listed += range(block["row"], block["row"] + width)
            if block["part"] == MASS:
                mass_cuts[slot] = cuts[at + 1]
            else:
                below = np.r_[0, (own.states >= 0).cumsum()]
                edges[slots["start"][slot] + np.arange(len(below))] = cuts[at + below]
        rows, who, (stacked, variances) = np.array(listed), cells.bounded[sweep.splitting], equations()
        entered = np.flatnonzero(stacked[:, rows].any(1))
        entries = (stacked[np.ix_(entered, rows)].T / variances[entered]) @ stacked[entered]
        used = np.flatnonzero(entries.any(0))
        sums = np.ascontiguousarray((entries[:, used] @ matrix[np.ix_(used, who)]).T)
        values = np.ascontiguousarray(matrix[np.ix_(rows, who)].T, np.float64)
        law = Law(layout, np.ascontiguousarray(entries[:, rows]), edges, mass_cuts, scales.shares, scales.widths)
        sweep.split(self._codes(cells, who, latents, cuts), law, values, sums, rng)
        matrix[np.ix_(rows, who)] = values.T
        own_rows = np.flatnonzero(np.isin(self.system.latent_rows, rows))
        latents[np.ix_(own_rows, who)] = matrix[np.ix_(self.system.latent_rows[own_rows], who)]
