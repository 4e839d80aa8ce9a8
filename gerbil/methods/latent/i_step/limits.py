"""Bounds and edits within the sweep: a block's admissible states before it is drawn, and its values afterwards.

Each of the two passes has its own domains. In the forward pass, the cells that inform their block count as given. In
the other pass all are drawn, but a cell that was drawn forward keeps its code if it still may.
"""

from typing import Any

import numpy as np

from ....constraints.edits.admitting import admit, value_within
from ....constraints.edits.normal import mean_keeping_shift
from ....constraints.edits.propagation import assign, inner
from ....data.cells import MISSING, RESTRICTED
from ....data.edits import INFORMED, UNKNOWN
from ..numerics.registers import Flags, Floats
from .inputs import AMOUNT, MASS, RUN, BlockCells, Limits, Room
from .packing import Packing
from .states import state_at


@inner
def _state(block: Any, cuts: Floats, tile: Floats, i: int) -> int:
    """As the tile's latents have it."""
    return state_at(tile, i, block.row, block.nested > 0, block.states, cuts[block.cuts_at :])


@inner
def _code(limits: Limits, number: int, cuts: Floats, tile: Floats, i: int) -> int:
    """The code that a block has settled; -1 if it is a mass that leaves it to the amount."""
    block = limits.blocks[number]
    mass = limits.blocks[block.partner] if block.part == AMOUNT else block
    if mass.part == MASS and _state(mass, cuts, tile, i) == 0:
        return int(limits.system.slots[block.slot].mass)
    if block.part == MASS and block.partner >= 0:
        return -1
    return int(limits.code_of[block.codes_at + _state(block, cuts, tile, i)])


@inner
def record(
    limits: Limits, number: int, forward: int, first: int, chosen: Flags, which: bool, cuts: Floats, tile: Floats
) -> None:
    """Give the edits the block's values, in the cells where `chosen` equals `which`; in the second pass, in all."""
    slot, system = limits.blocks[number].slot, limits.system
    for i in range(len(chosen)):
        r = limits.row_of[forward, first + i]
        if r >= 0 and limits.status[r, slot] & UNKNOWN and (not forward or chosen[i] == which):
            domain = limits.domains[forward, r]
            code = _code(limits, number, cuts, tile, i) if domain[slot, 0] < domain[slot, 1] else -1
            if code >= 0:
                assign(system, domain, limits.status[r], limits.work, slot, value_within(system, domain, slot, code))


@inner
def _is_admitted(limits: Limits, code: int, first: int, last: int, masked: bool) -> bool:
    return first <= code <= last and (not masked or limits.work.mask[code])


@inner
def _mass_states(
    limits: Limits, number: int, informed: bool, span: tuple[int, int, bool], cuts: Floats, tile: Floats, i: int
) -> None:
    """An informed cell leaves the mass only for an admissible amount, which weighs the two states exactly."""
    block, (first, last, masked) = limits.blocks[number], span
    mass = limits.system.slots[block.slot].mass
    at_mass, elsewhere = _is_admitted(limits, mass, first, last, masked), first != mass or last != mass
    if at_mass and elsewhere and informed and block.partner >= 0:
        amount = limits.blocks[block.partner]
        elsewhere = _is_admitted(
            limits, limits.code_of[amount.codes_at + _state(amount, cuts, tile, i)], first, last, masked
        )
    limits.sets[i, 0], limits.sets[i, 1] = at_mass, elsewhere


@inner
def restrict(
    limits: Limits, number: int, forward: int, cells: BlockCells, informative: Flags, sums: Floats, precision: float,
    cuts: Floats, room: Room,
) -> BlockCells:  # fmt: skip
    """The block's cells, with marks that stand for runs or sets of states. Shifts `sums` to keep truncated means."""
    block, system, n = limits.blocks[number], limits.system, len(cells.codes)
    slot, described, restricted = block.slot, system.slots[block.slot], False
    for i in range(n):
        r, limits.marks[i] = limits.row_of[forward, cells.first + i], MISSING
        if r < 0 or cells.codes[i] >= 0 or not limits.status[r, slot] & UNKNOWN or (forward and informative[i]):
            continue
        if block.part == AMOUNT and _state(limits.blocks[block.partner], cuts, room.tile, i) == 0:
            continue
        domain, status = limits.domains[forward, r], limits.status[r]
        first, last, masked = admit(system, domain, status, limits.work, slot, cells.codes[i], cells.admissible)
        if not forward and not informative[i]:
            code = _code(limits, number, cuts, room.tile, i)
            if code >= 0 and _is_admitted(limits, code, first, last, masked):
                first, last, masked = code, code, False
        if not masked and first == 0 and last == described.codes - 1:
            continue
        informed, restricted, limits.marks[i] = status[slot] & INFORMED > 0, True, RESTRICTED - i
        if block.part == MASS:
            _mass_states(limits, number, informed, (first, last, masked), cuts, room.tile, i)
            continue
        low = max(cells.state_of[first], cells.state_of[min(first + (first == described.mass), described.codes - 1)])
        high = cells.state_of[last - (last == described.mass and last > 0)]
        low, high = max(min(low, high), 0), max(low, high, 0)
        if masked or block.by_state:
            for state in range(block.states):
                limits.sets[i, state] = _is_admitted(
                    limits, limits.code_of[block.codes_at + state], first, last, masked
                )
        else:
            limits.marks[i], room.runs[0, i], room.runs[1, i] = RUN, low, high
        if described.tilted and not informed and not block.by_state and low < high:
            root, own = np.sqrt(precision), cuts[block.cuts_at :]
            centre = sums[i] / root
            sums[i] -= root * mean_keeping_shift(own[low] * root + centre, own[high + 1] * root + centre)
    return BlockCells(
        cells.first, limits.marks[:n], limits.identity[: block.states], limits.sets, restricted, restricted
    )


@inner
def hold_informative(
    limits: Limits, packing: Packing, informative: Flags, first: int, n: int, cuts: Floats, tile: Floats
) -> None:
    """Before the forward pass of a tile."""
    for number in range(len(limits.blocks)):
        if limits.blocks[number].slot >= 0:
            chosen = informative[packing.blocks[number].equation_block, first : first + n]
            record(limits, number, np.intp(1), first, chosen, np.bool_(True), cuts, tile)


@inner
def limits_batch(limits: Limits, batch: Any) -> bool:
    """Whether a batch must run even if nobody informs it: the cells before it may have moved."""
    found = False
    for number in range(batch.first_block, batch.end_block):
        found |= limits.blocks[number].slot >= 0
    return found and not batch.forward
