"""A joint draw of missing cells that nearly decide one another: near duplicates, or an item's run of missed waves.

Drawn one at a time, each such cell is held in place by the others. So from a missing cell, follow the tight links
through the respondent's other missing cells, and propose them all afresh, each from its own equation in turn. Their own
densities cancel against the proposal's, and Metropolis's rule accepts with probability

    exp(-sum of (new residual^2 - old residual^2) / (2 sigma^2))

over the other equations that they enter. Equation blocks that the respondent does not inform are left out of the sum.
That integrates them out, as the sweep begins by drawing them afresh. An onset is proposed even alone, because after
drop-out the waves that were drawn from it would hold it.
"""

from typing import Any, NamedTuple

import numpy as np

from ....data.cells import RESTRICTED
from ..numerics.normal import HALF, ZERO, uniform
from ..numerics.registers import Flags, Floats, Indices, inner, scalar
from .inputs import Chunk, Given
from .links import Links
from .packing import Packing

MOST_BLOCKS = 24  # in one proposal; more would hardly ever be accepted
MANY_ROOTS = 12  # these draws are not vectorised, so where they are many, respondents take turns
UNTOUCHED, TOUCHED, PROPOSED = range(3)


class JointRoom(NamedTuple):
    """Working space for one respondent."""

    values: Floats  # by row
    proposed: Floats
    residuals: Floats  # by equation, where `known`
    changes: Floats
    known: Flags
    status: Indices
    touched: Indices  # a list of equations
    members: Indices  # a list of blocks
    taken: Flags  # by block: whether it was in a proposal already


def joint_room(rows: int) -> JointRoom:
    values, proposed, residuals, changes = np.zeros((4, rows), np.float32)
    status, touched, members = np.zeros((3, rows), np.intp)
    known, taken = np.zeros((2, rows), bool)
    return JointRoom(values, proposed, residuals, changes, known, status, touched, members, taken)


@inner
def draw_jointly(
    tile: Floats, first: int, n: int, chunk: Chunk, packing: Packing, given: Given, stream: int, room: JointRoom
) -> None:
    links = given.links
    every = min(1 + len(links.roots) // MANY_ROOTS, 4)
    for i in range((stream + every - first % every) % every, n if len(links.roots) else 0, every):
        loaded = False
        for root in links.roots:
            if not _is_free(root, first + i, chunk, packing, links) or (loaded and room.taken[root]):
                continue
            count = _gather_members(root, first + i, chunk, packing, links, room.members)
            if count == 1 and not links.is_onset[root]:
                continue
            if not loaded:
                for row in range(len(tile)):
                    room.values[row], room.known[row], room.taken[row] = tile[row, i], False, False
                loaded = True
            members = room.members[:count]
            if _propose(members, first + i, chunk, packing, given, stream + (root << 44), room):
                for b in members:
                    block = packing.blocks[b]
                    for row in range(block.row, block.row + block.latents + block.indicators):
                        tile[row, i] = room.values[row] = room.proposed[row]


@scalar
def _is_free(b: int, i: int, chunk: Chunk, packing: Packing, links: Links) -> bool:
    block = packing.blocks[b]
    code = chunk.codes[block.source, i]
    return code < 0 and (code > RESTRICTED or links.is_onset[b]) and chunk.informative[block.equation_block, i]


@scalar
def _gather_members(root: int, i: int, chunk: Chunk, packing: Packing, links: Links, members: Indices) -> int:
    """The free blocks that tight links reach from the root, in the order of their equations. Returns their number."""
    members[0], count, done = root, 1, 0
    while done < count:
        for child in links.tight_blocks[links.tight_starts[members[done]] : links.tight_starts[members[done] + 1]]:
            at = count
            while members[at - 1] > child:
                at -= 1
            if count < MOST_BLOCKS and members[at - 1] != child and _is_free(child, i, chunk, packing, links):
                for k in range(count, at, -1):
                    members[k] = members[k - 1]
                members[at], count = child, count + 1
        done += 1
    return count


@inner
def _propose(
    members: Indices, i: int, chunk: Chunk, packing: Packing, given: Given, stream: int, room: JointRoom
) -> bool:
    """Write a proposal into `room.proposed`, and return whether it is accepted."""
    links, touched, admissible = given.links, np.intp(0), True
    for b in members:
        block, room.taken[b] = packing.blocks[b], True
        for row in range(block.row, block.row + block.latents):
            e = links.equation_of[row]
            touched = _touch(e, touched, links, room)
            radius = np.sqrt(-2 * np.log(uniform(stream + (row + 1 << 29), i)))
            noise = links.sd[e] * radius * np.cos(2 * np.pi * uniform(stream - (row + 1 << 29), i))
            room.proposed[row] = room.values[row] - (room.residuals[e] + room.changes[e]) + noise
            room.changes[e], room.status[e] = noise - room.residuals[e], PROPOSED
        state, code = _write_indicators(block, packing, given.cuts, room.proposed), chunk.codes[block.source, i]
        admissible = admissible and (code > RESTRICTED or chunk.admissible[RESTRICTED - code, state])
        for row in range(block.row, block.row + block.latents + block.indicators):
            moved = room.proposed[row] - room.values[row]
            for use in range(links.use_starts[row], links.use_starts[row + 1] if moved and admissible else 0):
                e = links.use_equations[use]
                if chunk.informative[links.equation_blocks[e], i]:
                    touched = _touch(e, touched, links, room)
                    room.changes[e] -= links.coefficients[links.use_terms[use]] * moved
    energy = ZERO
    for e in room.touched[:touched]:
        if room.status[e] == TOUCHED:
            energy += room.changes[e] * (room.residuals[e] + HALF * room.changes[e]) / links.sd[e] ** 2
    accepted = admissible and np.log(uniform(stream, i)) < -energy
    for e in room.touched[:touched]:
        room.residuals[e] += room.changes[e] if accepted else ZERO
        room.changes[e], room.status[e] = ZERO, UNTOUCHED
    return accepted


@scalar
def _touch(e: int, touched: int, links: Links, room: JointRoom) -> int:
    """List an equation among those that the proposal changes, with its present residual. Returns their number."""
    if room.status[e] != UNTOUCHED:
        return touched
    if not room.known[e]:
        residual = room.values[links.rows[e]]
        for k in range(links.term_starts[e], links.term_starts[e + 1]):
            residual -= links.coefficients[np.uintp(k)] * room.values[np.uintp(links.term_rows[np.uintp(k)])]
        room.residuals[e], room.known[e] = residual, True
    room.status[e], room.touched[touched] = TOUCHED, e
    return touched + 1


@scalar
def _write_indicators(block: Any, packing: Packing, cuts: Floats, values: Floats) -> int:
    """Those of the state that the block's latents give, which is returned."""
    state, nested = 0, block.nested >= 0
    while block.indicators and state < block.states - 1:
        row = block.row + state * nested
        if (values[row] > cuts[packing.cuts_at[row] + 1 + state * (not nested)]) == nested:
            break
        state += 1
    for f in range(block.indicators):
        values[block.row + block.latents + f] = packing.values[block.indicators_at + state * block.indicators + f]
    return state
