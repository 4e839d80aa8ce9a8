"""A joint draw of missing cells that nearly decide one another: near duplicates, or an item's run of missed waves.

Drawn one at a time, each such cell is held in place by the others. So from a missing cell, follow the tight links
through the respondent's other missing cells, and propose them all afresh, each from its own equation in turn. Their own
densities cancel against the proposal's, and Metropolis's rule accepts with probability

    exp(-sum of (new residual^2 - old residual^2) / (2 sigma^2))

over the other equations that they enter. Equation blocks that the respondent does not inform are left out of the sum.
That integrates them out, as the sweep begins by drawing them afresh. An onset is proposed even alone, because after
drop-out the waves that were drawn from it would hold it.

An answer's latent holds a missing cell too, if that cell nearly decides the answer. Where such a latent predicts
nothing, it is carried along: drawn afresh within its interval, so that its equation counts by that interval's
probability alone. A proposal may break an edit, which the sweep then restores.
"""

from typing import Any, NamedTuple

import numpy as np

from ....constraints.edits.normal import area, draw_within
from ....data.cells import RESTRICTED
from ..numerics.normal import HALF, ZERO, Float, inside, uniform
from ..numerics.registers import Flags, Floats, Indices, aligned, inner, scalar
from .inputs import PANEL, Chunk, Given
from .links import Links
from .packing import Packing
from .products import ProductPacking, factor_value
from .sums import find_residuals

MOST_BLOCKS = 24  # in one proposal; more would hardly ever be accepted
MANY_ROOTS = 12  # these draws are not vectorised, so where they are many, respondents take turns
FAR = 1e6  # standard deviations: an open end
UNTOUCHED, TOUCHED, PROPOSED = range(3)


class JointRoom(NamedTuple):
    """Working space for one respondent, and for the PANEL of them whose first residuals are found together."""

    chosen: Indices  # their positions in the tile
    panel: Floats  # [row, respondent], before any proposal
    panel_residuals: Floats  # [equation, respondent], where `panel_known`
    panel_known: Flags
    values: Floats  # by row
    proposed: Floats  # equal to those between proposals
    factors: Floats  # of the proposed rows
    tile_factors: Floats  # [factor, respondent of the tile]
    residuals: Floats  # by equation, where `known`
    changes: Floats
    known: Flags
    status: Indices
    touched: Indices  # a list of equations
    members: Indices  # a list of blocks
    taken: Flags  # by block: whether it was in a proposal already


def joint_room(rows: int, tile_factors: Floats) -> JointRoom:
    values, proposed, residuals, changes = np.zeros((4, rows), np.float32)
    status, touched, members = np.zeros((3, rows), np.intp)
    panel_known, known, taken = np.zeros((3, rows), bool)
    factors = np.zeros(len(tile_factors), np.float32)
    panel = np.zeros(PANEL, np.intp), aligned(rows, PANEL), aligned(rows, PANEL), panel_known
    return JointRoom(
        *panel, values, proposed, factors, tile_factors, residuals, changes, known, status, touched, members, taken
    )


@inner
def draw_jointly(
    tile: Floats, first: int, n: int, chunk: Chunk, packing: Packing, given: Given, stream: int, room: JointRoom
) -> None:
    links, count = given.links, 0
    every = min(1 + len(links.roots) // MANY_ROOTS, 4)
    for i in range((stream + every - first % every) % every, n if len(links.roots) else 0, every):
        for root in links.roots:
            if _gather_members(root, first + i, chunk, packing, links, room.members):
                room.chosen[count] = i
                count += 1
                break
        if count == PANEL or (count and i + every >= n):
            for row in range(len(tile)):
                room.panel_known[row] = False
                for k in range(count):
                    room.panel[row, k] = tile[row, room.chosen[k]]
            for k in range(count):
                _draw_respondent(tile, first, k, chunk, packing, given, stream, room)
            count = 0


@scalar
def _draw_respondent(
    tile: Floats, first: int, k: int, chunk: Chunk, packing: Packing, given: Given, stream: int, room: JointRoom
) -> None:
    i = room.chosen[k]
    for row in range(len(tile)):
        room.values[row] = room.proposed[row] = room.panel[row, k]
        room.known[row] = room.taken[row] = False
    for f in range(len(room.factors)):
        room.factors[f] = room.tile_factors[f, i]
    for root in given.links.roots:
        count = 0 if room.taken[root] else _gather_members(root, first + i, chunk, packing, given.links, room.members)
        if count:
            members = room.members[:count]
            accepted = _propose(members, first + i, k, chunk, packing, given, stream + (root << 44), room)
            for b in members:
                _settle(b, accepted, tile, i, packing, given.cuts, room)


@scalar
def _is_free(b: int, i: int, chunk: Chunk, packing: Packing, links: Links) -> bool:
    block = packing.blocks[b]
    code = chunk.codes[block.source, i]
    return code < 0 and (code > RESTRICTED or links.is_onset[b]) and chunk.informative[block.equation_block, i]


@scalar
def _gather_members(root: int, i: int, chunk: Chunk, packing: Packing, links: Links, members: Indices) -> int:
    """The free blocks that tight links reach from the root, and those that they carry, in the order of their
    equations. Returns their number, or 0 if there is nothing to propose."""
    if not _is_free(root, i, chunk, packing, links):
        return 0
    members[0], count, done = root, 1, 0
    while done < count:
        parent = members[done]
        end = links.tight_starts[parent + _is_free(parent, i, chunk, packing, links)]
        for link in range(links.tight_starts[parent], end):
            child = links.tight_blocks[link]
            block, at = packing.blocks[child], count
            carried = links.carries[link] and block.indicators > 0 and chunk.informative[block.equation_block, i]
            while members[at - 1] > child:
                at -= 1
            joins = carried or _is_free(child, i, chunk, packing, links)
            if joins and count < MOST_BLOCKS and members[at - 1] != child:
                for k in range(count, at, -1):
                    members[k] = members[k - 1]
                members[at], count = child, count + 1
        done += 1
    return count if count > 1 or links.is_onset[root] else 0


@scalar
def _propose(
    members: Indices, i: int, k: int, chunk: Chunk, packing: Packing, given: Given, stream: int, room: JointRoom
) -> bool:
    """Write a proposal into `room.proposed`, and return whether it is accepted."""
    links, touched, admissible, energy = given.links, np.intp(0), True, ZERO
    for b in members:
        block = packing.blocks[b]
        rows = range(block.row, block.row + block.latents)
        if not _is_free(b, i, chunk, packing, links):
            state = _write_indicators(block, packing, given.cuts, room.proposed)
            for row in rows:
                if room.status[links.equation_of[row]] == TOUCHED:
                    low, high = _interval(block, row - block.row, state, given.cuts[packing.cuts_at[row] :])
                    energy += _carry(row, low, high, uniform(stream + (row + 1 << 29), i), links, room)
            continue
        room.taken[b] = True
        for row in rows:
            e = links.equation_of[row]
            touched = _touch(e, k, touched, links, room)
            radius = np.sqrt(-2 * np.log(uniform(stream + (row + 1 << 29), i)))
            noise = links.sd[e] * radius * np.cos(2 * np.pi * uniform(stream - (row + 1 << 29), i))
            room.proposed[row] = room.values[row] - (room.residuals[e] + room.changes[e]) + noise
            room.changes[e], room.status[e] = noise - room.residuals[e], PROPOSED
        state, code = _write_indicators(block, packing, given.cuts, room.proposed), chunk.codes[block.source, i]
        admissible = admissible and (code > RESTRICTED or chunk.admissible[RESTRICTED - code, state])
        for row in range(block.row, block.row + block.latents + block.indicators if admissible else 0):
            touched = _pass_on(row, room.proposed[row] - room.values[row], i, k, touched, chunk, links, room)
        products = packing.products
        if admissible and _refill_factors(b, room.proposed, products, given.cuts, room.factors):
            for p in products.own_products[products.product_starts[b] : products.product_starts[b + 1]]:
                product = products.products[p]
                value = room.factors[product.first] * room.factors[product.second]
                touched = _pass_on(product.row, value - room.proposed[product.row], i, k, touched, chunk, links, room)
                room.proposed[product.row] = value
    for e in room.touched[:touched]:
        if room.status[e] == TOUCHED:
            energy += room.changes[e] * (room.residuals[e] + HALF * room.changes[e]) / links.sd[e] ** 2
    accepted = admissible and (energy <= 0 or np.log(uniform(stream, i)) < -energy)
    for e in room.touched[:touched]:
        room.residuals[e] += room.changes[e] if accepted else ZERO
        room.changes[e], room.status[e] = ZERO, UNTOUCHED
    return accepted


@scalar
def _settle(b: int, accepted: bool, tile: Floats, i: int, packing: Packing, cuts: Floats, room: JointRoom) -> None:
    """Keep or undo the proposal for a block's rows, factors and products."""
    block, products, kept = packing.blocks[b], packing.products, room.proposed if accepted else room.values
    for row in range(block.row, block.row + block.latents + block.indicators):
        tile[row, i] = room.values[row] = room.proposed[row] = kept[row]
    _refill_factors(b, kept, products, cuts, room.factors)
    for f in products.own_factors[products.factor_starts[b] : products.factor_starts[b + 1]]:
        room.tile_factors[f, i] = room.factors[f]
    for p in products.own_products[products.product_starts[b] : products.product_starts[b + 1]]:
        row = products.products[p].row
        tile[row, i] = room.values[row] = room.proposed[row] = kept[row]


@scalar
def _refill_factors(b: int, values: Floats, products: ProductPacking, cuts: Floats, factors: Floats) -> bool:
    """Returns whether any has changed."""
    changed = False
    for f in products.own_factors[products.factor_starts[b] : products.factor_starts[b + 1]]:
        value = factor_value(f, values[products.factors[f].row], products, cuts)
        changed, factors[f] = changed | (value != factors[f]), value
    return changed


@scalar
def _pass_on(row: int, moved: Float, i: int, k: int, touched: int, chunk: Chunk, links: Links, room: JointRoom) -> int:
    """Note a row's change in the equations that it enters. Returns the number of touched equations."""
    for use in range(links.use_starts[row], links.use_starts[row + 1] if moved else 0):
        e = links.use_equations[use]
        if chunk.informative[links.equation_blocks[e], i]:
            touched = _touch(e, k, touched, links, room)
            room.changes[e] -= links.coefficients[links.use_terms[use]] * moved
    return touched


@scalar
def _interval(block: Any, k: int, state: int, cuts: Floats) -> tuple[Float, Float]:
    """Of a block's k-th latent in a state. `cuts` begin with that latent's."""
    if block.nested < 0:
        return cuts[state], cuts[state + 1]
    return cuts[1 if k == state else 0], cuts[1 if k < state else 2]


@scalar
def _carry(row: int, low: Float, high: Float, u: Float, links: Links, room: JointRoom) -> Float:
    """Draw a latent within its interval, about its new mean. Returns log P(interval | old) / P(interval | new)."""
    e = links.equation_of[row]
    sd, old = np.float64(links.sd[e]), room.values[row] - room.residuals[e]
    new = old - room.changes[e]
    before, after = area((low - old) / sd, (high - old) / sd), area((low - new) / sd, (high - new) / sd)
    drawn = new + sd * draw_within(max((low - new) / sd, -FAR), min((high - new) / sd, FAR), np.float64(u))
    room.proposed[row] = inside(np.float32(drawn), low, high)
    room.changes[e], room.status[e] = room.proposed[row] - new - room.residuals[e], PROPOSED
    return np.float32(np.log(max(before, 1e-200) / max(after, 1e-250)))


@scalar
def _touch(e: int, k: int, touched: int, links: Links, room: JointRoom) -> int:
    """List an equation among those that the proposal changes, with its present residual. Returns their number."""
    if room.status[e] != UNTOUCHED:
        return touched
    if not room.known[e]:  # then no proposal has changed it
        if not room.panel_known[e]:
            find_residuals(room.panel, np.intp(PANEL), e, links, room.panel_residuals, e)
        room.residuals[e], room.known[e], room.panel_known[e] = room.panel_residuals[e, k], True, True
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
