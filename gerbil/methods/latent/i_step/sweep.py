"""The I step: one Gibbs sweep over a chunk's latents (Robbins 2024, appendix A.1), a tile of respondents at a time.

With precision matrix W, row j given the rest is normal with variance 1 / W[j, j] and mean -s[j] / W[j, j], where the
precision-weighted sum s[j] adds W[j, k] x[k] over the other rows k. For each tile and each batch of a few blocks:

1. `sum_outside`: matrix products give the batch's sums, without the terms that are about to change.
2. `sum_inside`: each block adds the terms of the batch's earlier blocks and products, which makes its sums exact.
3. `draw_states`: a block with indicators draws the state of each missing cell, with its latents integrated out.
4. `_draw_latents`: each latent is drawn from its normal, truncated to the cell's state.
5. `update_residuals`: where the sums are taken from residuals (see `schedule`), those follow the batch's changes.

A block that is a factor of some product is then corrected by `accept_or_restore`.

Before all batches, `draw_jointly` moves the missing cells that would hold one another in place.

The forward batches come next. In them, respondents who do not inform an equation block draw it afresh from its own
equations, by the same code with other entries: after drop-out, that is one joint draw of all later waves.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....data.cells import RESTRICTED, Codes
from ..numerics.normal import ONE
from ..numerics.registers import Flags, Floats, aligned, copy, inner, kernel
from .inputs import PANEL, BlockCells, Chunk, Given, Levels, Limits, Room, Streams
from .joint import JointRoom, draw_jointly, joint_room
from .limits import hold_informative, limits_batch, record, restrict
from .metropolis import accept_or_restore, force_inadmissible, forget_residuals, set_aside
from .packing import Packing
from .products import ProductRoom, fill_products, product_room, refill_products
from .states import draw_states
from .sums import save_rows, sum_inside, sum_outside, update_residuals, write_residuals
from .tiles import fill_tile, follow_thresholds
from .truncation import draw_truncated

TILE_BYTES = 400_000  # about what a core's own cache holds
NARROWEST, WIDEST = 128, 512  # respondents in a tile


def sweep(
    chunk: Chunk, packing: Packing, given: Given, streams: Streams, matrix: Floats, limits: Limits | None = None
) -> Floats:
    """The new latents. Also fills `matrix`, which is [row, respondent]."""
    (size, respondents), height = matrix.shape, packing.schedule.height
    tiles = max(1, -(-respondents // min(max(TILE_BYTES // (4 * size), NARROWEST), WIDEST)))
    # An odd number of panels spreads the rows over the cache's sets.
    span = (-(-respondents // (tiles * PANEL)) | 1) * PANEL
    states, levels, missing = np.zeros((3, span), np.int32)
    mean, low, high, drawn = aligned(4, span)
    most = packing.blocks["states"][packing.blocks["indicators"] > 0].max(initial=0)
    tile, sums, scratch, choices = (
        aligned(rows, span) for rows in (packing.schedule.tile_rows, height + 1, 4, height + most + 2)
    )
    open_levels, runs = np.empty(len(given.cuts), bool), np.zeros((2, span), np.int32)
    room = Room(tile, sums, states, levels, missing, mean, low, high, drawn, scratch, choices, open_levels, runs)
    latents, products = np.empty_like(chunk.latents), product_room(packing.products, height, span)
    _sweep(
        chunk,
        packing,
        given,
        streams,
        room,
        joint_room(size, products.factors),
        products,
        matrix,
        latents,
        limits,
    )
    return latents


@kernel
def _sweep(
    chunk: Chunk,
    packing: Packing,
    given: Given,
    streams: Streams,
    room: Room,
    joint: JointRoom,
    products: ProductRoom,
    matrix: Floats,
    latents: Floats,
    limits: Limits | None,
) -> None:
    (size, respondents), schedule = matrix.shape, packing.schedule
    for first in range(0, respondents, room.tile.shape[1]):
        n = min(room.tile.shape[1], respondents - first)
        fill_tile(room.tile, first, n, chunk, packing, given.former)
        follow_thresholds(room.tile, first, n, chunk, given)
        fill_products(room.tile, n, packing.products, given.cuts, products)
        draw_jointly(room.tile[:size], first, n, chunk, packing, given, streams.joint, joint)
        forget_residuals(products)
        if limits is not None:  # without edits, Numba leaves these branches out
            hold_informative(limits, packing, chunk.informative, first, n, given.cuts, room.tile)
        for batch in schedule.batches:
            needed, by_residuals = not _is_idle(batch, packing, chunk.informative, first, n), schedule.saved > size
            if limits is not None:
                needed |= limits_batch(limits, batch)
            if by_residuals and needed and not batch.forward:
                save_rows(batch, n, schedule, room.tile)
            if needed:
                _sweep_batch(batch, first, n, chunk, packing, given, streams, room, products, limits)
            if by_residuals and batch.forward:
                write_residuals(batch, n, needed, schedule, given.precision, room.tile, room.sums)
            elif by_residuals and needed:
                update_residuals(batch, n, schedule, given.precision, room.tile)
        for row in range(size):
            copy(room.tile[row, :n], matrix[row, first : first + n])
        for k, row in enumerate(packing.latent_rows):
            copy(room.tile[row, :n], latents[k, first : first + n])


@inner
def _sweep_batch(
    batch: Any,
    first: int,
    n: int,
    chunk: Chunk,
    packing: Packing,
    given: Given,
    streams: Streams,
    room: Room,
    products: ProductRoom,
    limits: Limits | None,
) -> None:
    sum_outside(batch, n, packing.schedule, given.precision, room.tile, room.sums)
    done = np.intp(0)  # a literal would have its callees compiled twice
    for number in range(batch.first_block, batch.end_block):
        block = packing.blocks[number]
        width = block.latents + block.indicators
        is_factor = packing.products.factor_starts[number] < packing.products.factor_starts[number + 1]
        if is_factor and not batch.forward:
            _begin_proposal(number, first, n, chunk, packing, given, room, products)
        else:
            forget_residuals(products)
        lines = packing.schedule.lines[batch.first_line + done :][:width]
        sum_inside(lines, n, packing.schedule, given.precision, room.tile, room.sums[done:])
        own = given.precision[lines[0].own_entries_at :][: width * width].reshape(width, width)
        codes, state_of = chunk.codes[block.source, first : first + n], packing.states[block.states_at :][: block.codes]
        restricted = _look_up(codes, state_of, block.recoded, room.states)
        cells, sums = (
            BlockCells(first, codes, state_of, chunk.admissible, restricted, np.bool_(False)),
            room.sums[done:],
        )
        cuts = given.cuts[packing.cuts_at[block.row] :]
        kept = chunk.informative[block.equation_block, first : first + n]
        if limits is not None and limits.blocks[number].slot >= 0:
            cells = restrict(limits, number, batch.forward, cells, kept, sums[0], own[0, 0], given.cuts, room)
        if is_factor and not batch.forward:
            force_inadmissible(block, cells, cuts, room, products)
        if block.indicators:
            values = packing.values[block.indicators_at :][: block.states * block.indicators]
            table = values.reshape(block.states, block.indicators)
            stream = streams.states[block.row] + batch.forward
            draw_states(cells, block.nested >= 0, table, sums, own, cuts, stream, room)
            _write_indicators(block, table, kept, batch.forward, room)
        _draw_latents(block, cells, sums, own, cuts, streams.latents[batch.forward], kept, batch.forward, room)
        if is_factor and batch.forward:
            refill_products(room.tile, n, number, packing.products, given.cuts, products)
        elif is_factor:
            stream = streams.states[block.row] + (1 << 40)
            accept_or_restore(room.tile, first, n, number, block.row, width, packing.products, given, stream, products)
        if limits is not None and limits.blocks[number].slot >= 0:
            record(limits, number, batch.forward, first, kept, np.bool_(False), given.cuts, room.tile)
        done += width


@inner
def _begin_proposal(
    number: int, first: int, n: int, chunk: Chunk, packing: Packing, given: Given, room: Room, products: ProductRoom
) -> None:
    block = packing.blocks[number]
    codes, state_of = chunk.codes[block.source, first : first + n], packing.states[block.states_at :][: block.codes]
    _look_up(codes, state_of, block.recoded, room.states)
    for i in range(n):
        products.may_stay[i] = room.states[i] < 0
    set_aside(room.tile, n, number, block.row, block.latents + block.indicators, packing.products, given, products)


@inner
def _look_up(codes: Codes, state_of: Codes, recoded: int, states: Levels) -> bool:
    """Each cell's state, or -1. Returns whether any cell is restricted."""
    n, restricted = len(codes), False
    for i in range(n):
        states[i] = max(codes[i], -1)
        restricted |= codes[i] <= RESTRICTED
    if recoded:
        for i in range(n):
            found = state_of[np.uint32(max(states[i], 0))]
            states[i] = found if states[i] >= 0 else -1
    return restricted


@inner
def _write_indicators(block: Any, table: Floats, kept: Flags, forward: int, room: Room) -> None:
    drawn, states = room.drawn[: len(kept)], room.states
    for f in range(block.indicators):
        for i in range(len(drawn)):
            drawn[i] = table[np.uint32(states[i]), f]
        _replace(room.tile[block.row + block.latents + f], drawn, kept, forward)


@inner
def _draw_latents(
    block: Any,
    cells: BlockCells,
    sums: Floats,
    own: Floats,
    cuts: Floats,
    streams: NDArray[np.int64],
    kept: Flags,
    forward: int,
    room: Room,
) -> None:
    """z[j] ~ N(-s[j] / W[j, j], 1 / W[j, j]), within the cuts of its state."""
    n, nested = len(kept), block.nested >= 0
    mean, states, levels = room.mean[:n], room.states[:n], room.levels[:n]
    count = 3 if nested else block.states + 1
    for k in range(block.latents):
        variance, total = ONE / own[k, k], sums[k]
        for i in range(n):
            mean[i] = -variance * total[i]
        if nested:  # below its cut before the state's own latent, above it there, and free afterwards
            rank = np.int32(block.nested + k)
            for i in range(n):
                levels[i] = -1 if states[i] < rank else states[i] == rank
        draw_truncated(
            mean, np.sqrt(variance), cuts[k * count :][:count], levels if nested else states, cells,
            cells.restricted and not block.indicators, streams[block.row + k], room,
        )  # fmt: skip
        _replace(room.tile[block.row + k], room.drawn[:n], kept, forward)


@inner
def _is_idle(batch: Any, packing: Packing, informative: Flags, first: int, n: int) -> bool:
    """A forward batch has nothing to draw if all of the tile inform it, and any other if none does."""
    blocks = packing.blocks
    parts = informative[blocks[batch.first_block].equation_block : blocks[batch.end_block - 1].equation_block + 1]
    total = 0
    for p in range(len(parts)):
        part = parts[p, first : first + n]
        for i in range(n):
            total += part[i]
    return total == batch.forward * n * len(parts)


@inner
def _replace(values: Floats, drawn: Floats, informative: Flags, forward: int) -> None:
    if forward:
        for i in range(len(drawn)):
            old, new = values[i], drawn[i]
            values[i] = old if informative[i] else new
    else:
        copy(drawn, values)
