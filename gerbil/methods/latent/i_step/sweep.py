"""The I step: one Gibbs sweep over a chunk's latents (Robbins 2024), a tile of respondents at a time.

With precision matrix W, row j given the rest is normal with variance 1 / W[j, j] and mean -pull / W[j, j], where
`pull` is the sum of W[j, k] x[k] over the other rows. For each tile and each block of a few units:

1. Matrix products give the block's pulls, without the terms that are about to change.
2. Each unit adds the terms of the units before it in the block, which makes its pull exact.
3. A unit with features draws the state of each missing cell, with its latents integrated out.
4. Each latent is drawn from its normal, truncated to the cell's state.

A respondent is `held` at a stage by any answer in it or downstream of it. Those who are not first draw it afresh from
its own equations, by the same code with other weights: after drop-out, that is one joint draw of all later waves.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....data.cells import RESTRICTED, Codes
from ..numerics.normal import ONE, ZERO, draw_beside, draw_between
from ..numerics.registers import LANES, Floats, Indices, aligned, copy, fused, kernel, load, repeat, store
from .packing import STRIP, Packing
from .states import Flags, Levels, choose_interval, choose_states
from .tiles import fill_tile, follow_thresholds

PANEL = 2 * LANES  # respondents whose sums are in the registers together
TILE_BYTES = 400_000  # about what a core's own cache holds
NARROWEST, WIDEST = 128, 512  # respondents in a tile


class Room(NamedTuple):
    """Working space, with a column for each respondent of a tile."""

    tile: Floats
    pull: Floats
    draws: Floats
    choices: Floats
    levels: Levels
    open_levels: Flags


class Given(NamedTuple):
    """The parameters of a sweep."""

    weights: Floats
    cuts: Floats
    former: Floats  # the cuts of the sweep before
    hats: Indices  # of the thresholds that have moved since


def sweep(
    latents: Floats,
    codes: Codes,
    admissible: Flags,
    held: Flags,
    layout: Packing,
    given: Given,
    streams: NDArray[np.int64],
    matrix: Floats,
) -> Floats:
    """The new latents. Also fills `matrix` [row, respondent]. `held` is [stage, respondent]; `streams` is [3, row]."""
    size, respondents = matrix.shape
    tiles = max(1, -(-respondents // min(max(TILE_BYTES // (4 * size), NARROWEST), WIDEST)))
    # An odd number of panels spreads the rows over the cache's sets.
    span = (-(-respondents // (tiles * PANEL)) | 1) * PANEL
    tile, pull, draws, choices = (aligned(rows, span) for rows in (size, layout.height + 1, 8, 2 * layout.height + 2))
    room = Room(tile, pull, draws, choices, np.zeros((3, span), np.int32), np.empty(len(given.cuts), bool))
    drawn = np.empty_like(latents)
    _sweep(latents, codes, admissible, held, layout, given, streams, room, matrix, drawn)
    return drawn


@kernel
def _sweep(
    latents_before: Floats,
    codes: Codes,
    admissible: Flags,
    held: Flags,
    layout: Packing,
    given: Given,
    streams: NDArray[np.int64],
    room: Room,
    matrix: Floats,
    drawn: Floats,
) -> None:
    size, respondents = matrix.shape
    tile, pull, work, choices, levels, open_levels = room
    weights, cuts, former, hats = given
    for first in range(0, respondents, tile.shape[1]):
        n = min(tile.shape[1], respondents - first)
        fill_tile(tile, first, n, latents_before, codes, layout, former)
        follow_thresholds(tile, first, n, latents_before, codes, hats, former, cuts)
        for b in range(len(layout.blocks)):
            forward, first_unit, last_unit, first_strip, last_strip, first_line = layout.blocks[b]
            share = _share(held[layout.units[first_unit, 6] : layout.units[last_unit - 1, 6] + 1], first, n)
            if share == forward:  # a forward block with everybody held, or a Gibbs block with nobody
                continue
            for s in range(first_strip, last_strip):
                low, high, at = layout.strips[s, :3]
                _multiply(tile, n, layout.terms[low:high], weights[at:], pull, layout.strips[s, 3:])
            done = 0
            for u in range(first_unit, last_unit):
                column, row, latents, features, nested, states, stage, states_at, count, features_at = layout.units[u]
                width = latents + features
                for r in range(done, done + width):
                    low, high, at, own_at = layout.lines[first_line + r]
                    _catch_up(tile, n, layout.terms[low:high], weights[at:], pull, r)
                inner = weights[own_at : own_at + width * width].reshape(width, width)
                code, state_of = codes[column, first : first + n], layout.states[states_at : states_at + count]
                state, level, new = levels[0, :n], levels[1, :n], work[3, :n]
                kept = held[stage, first : first + n]
                restricted = _look_up(code, state_of, layout.recoded[u], state)
                if features:
                    table = layout.values[features_at : features_at + states * features].reshape(states, features)
                    choose_states(
                        state, code, state_of, admissible, nested >= 0, table, pull[done:], inner,
                        cuts[layout.cuts_at[row] :], streams[2, row] + forward, first, levels[2], choices,
                    )  # fmt: skip
                    for f in range(features):
                        for i in range(n):
                            new[i] = table[np.uint32(state[i]), f]
                        _replace(tile[row + latents + f], new, kept, forward)
                for k in range(latents):
                    at = layout.cuts_at[row + k]
                    own, mean = cuts[at : at + (3 if nested >= 0 else states + 1)], work[2, :n]
                    variance, source = ONE / inner[k, k], pull[done + k]
                    for i in range(n):
                        mean[i] = -variance * source[i]
                    if nested >= 0:
                        position = np.int32(nested + k)
                        for i in range(n):
                            level[i] = -1 if state[i] < position else state[i] == position
                    _draw(
                        mean, np.sqrt(variance), own, level if nested >= 0 else state, code, state_of, admissible,
                        restricted and not features, streams[forward, row + k], first, work, open_levels,
                    )  # fmt: skip
                    _replace(tile[row + k], new, kept, forward)
                done += width
        for row in range(size):
            copy(tile[row, :n], matrix[row, first : first + n])
        for k, row in enumerate(layout.latents):
            copy(tile[row, :n], drawn[k, first : first + n])


@kernel
def _multiply(tile: Floats, n: int, terms: NDArray[np.uint32], weights: Floats, pull: Floats, places: Indices) -> None:
    """pull[places] = weights' @ tile[terms], with the weights as [term, STRIP]."""
    for i in range(0, n, PANEL):
        a = b = c = d = e = f = repeat(ZERO, PANEL)
        for k in range(len(terms)):
            x, w = load(tile, terms[k], i, PANEL), STRIP * k
            a, b = fused(repeat(weights[w], PANEL), x, a), fused(repeat(weights[w + 1], PANEL), x, b)
            c, d = fused(repeat(weights[w + 2], PANEL), x, c), fused(repeat(weights[w + 3], PANEL), x, d)
            e, f = fused(repeat(weights[w + 4], PANEL), x, e), fused(repeat(weights[w + 5], PANEL), x, f)
        store(pull, places[0], i, a), store(pull, places[1], i, b), store(pull, places[2], i, c)
        store(pull, places[3], i, d), store(pull, places[4], i, e), store(pull, places[5], i, f)


@kernel
def _catch_up(tile: Floats, n: int, terms: NDArray[np.uint32], weights: Floats, pull: Floats, place: int) -> None:
    """pull[place] += weights @ tile[terms]"""
    for i in range(0, n if len(terms) else 0, PANEL):
        total = load(pull, place, i, PANEL)
        for k in range(len(terms)):
            total = fused(repeat(weights[k], PANEL), load(tile, terms[k], i, PANEL), total)
        store(pull, place, i, total)


@kernel
def _draw(
    mean: Floats,
    sd: float,
    cuts: Floats,
    level: Levels,
    code: Codes,
    state_of: Codes,
    admissible: Flags,
    restricted: bool,
    stream: int,
    first: int,
    work: Floats,
    open_levels: Flags,
) -> None:
    """Draw into work[3], between the cuts of each cell's level."""
    n = len(mean)
    low, high, new = work[0, :n], work[1, :n], work[3, :n]
    if len(cuts) == 3 and not restricted and draw_beside(mean, sd, cuts[1], level, stream, first, new, work[4:]):
        return
    last = np.uint32(len(cuts) - 2)
    for i in range(n):
        low[i] = cuts[np.uint32(max(level[i], 0))]
        high[i] = cuts[min(np.uint32(level[i]), last) + 1]  # -1 wraps round to the last level
    if restricted:
        for i in range(n):
            if code[i] <= RESTRICTED:
                limits = admissible[RESTRICTED - code[i]]
                low[i], high[i] = choose_interval(mean[i], sd, cuts, state_of, limits, stream, first + i, open_levels)
    draw_between(mean, sd, low, high, stream + (1 << 50), first, new, work[4:])


@kernel
def _look_up(code: Codes, state_of: Codes, recoded: bool, state: Levels) -> bool:
    """Each cell's state, or -1. Returns whether any cell is limited."""
    restricted = False
    for i in range(len(code)):
        state[i] = max(code[i], -1)
        restricted |= code[i] <= RESTRICTED
    if recoded:
        for i in range(len(code)):
            found = state_of[np.uint32(max(state[i], 0))]
            state[i] = found if state[i] >= 0 else -1
    return restricted


@kernel
def _share(held: Flags, first: int, n: int) -> float:
    total = 0
    for stage in range(len(held)):
        part = held[stage, first : first + n]
        for i in range(n):
            total += part[i]
    return total / (n * len(held)) if total < n * len(held) else 1.0


@kernel
def _replace(values: Floats, new: Floats, held: Flags, forward: int) -> None:
    if forward:
        for i in range(len(new)):
            old, drawn = values[i], new[i]
            values[i] = old if held[i] else drawn
    else:
        copy(new, values)
