"""The draw of a missing cell's state, in a block that predicts by indicators.

With the block's latents integrated out, a state with indicator values f has the weight

    probit probability * exp(-energy),    energy = f's + f'Wf / 2

where s holds the indicators' precision-weighted sums and W their precision entries. The second factor is the likelihood
of the later equations.
"""

import numpy as np
from numba import float32

from ....data.cells import RESTRICTED
from ..numerics.normal import HALF, ONE, OPEN, ZERO, exp, probability, tail, uniform
from ..numerics.registers import LANES, Floats, inner
from .inputs import BlockCells, Levels, Room

# No state is quite impossible, so that a cell whose restrictions defy the model still gets one.
LEAST = np.float32(1e-30)


@inner
def draw_states(
    cells: BlockCells, nested: bool, table: Floats, sums: Floats, own: Floats, cuts: Floats, stream: int, room: Room
) -> None:
    """Fill in the `room.states` that are -1. `table` is [state, indicator]; `sums` and `own` are the block's."""
    rows = len(own)
    missing = room.missing[: _list_missing(room.states[: len(cells.codes)], room.missing)]
    if len(missing) == 0:
        return
    lowest, spare, gathered, energy = room.choices[0], room.choices[1], room.choices[2:], room.choices[2 + rows :]
    for r in range(rows):
        for i in range(len(missing)):
            gathered[r, i] = sums[r, np.uint32(missing[i])]
    energy, lowest, spare = energy[: len(table)], lowest[: len(missing)], spare[: len(missing)]
    _energies(table, gathered, own, len(missing), energy)
    _exclude_inadmissible(cells, missing, energy, lowest)
    _accumulate_weights(nested, gathered, own, cuts, lowest, spare, energy)
    _pick(energy, stream, cells.first, missing, lowest, spare, room.states)


@inner
def _list_missing(states: Levels, missing: Levels) -> int:
    count = 0
    for i in range(len(states)):
        missing[count] = i
        count += states[i] < 0
    padded = -(-count // LANES) * LANES  # repeating a cell is cheaper than a loop's scalar remainder
    for i in range(count, padded):
        missing[i] = missing[0]
    return padded


@inner
def _energies(table: Floats, sums: Floats, own: Floats, n: int, energy: Floats) -> None:
    states, indicators = table.shape
    latents = len(own) - indicators
    for s in range(states):
        here, quadratic = energy[s], ZERO
        for i in range(n):
            here[i] = ZERO
        for f in range(indicators):
            value, source = table[s, f], sums[latents + f]
            if value != ZERO:
                for g in range(indicators):
                    quadratic += HALF * value * table[s, g] * own[latents + f, latents + g]
                for i in range(n):
                    here[i] += value * source[i]
        for i in range(n):
            here[i] += quadratic


@inner
def _exclude_inadmissible(cells: BlockCells, missing: Levels, energy: Floats, lowest: Floats) -> None:
    """Also finds each cell's lowest energy, from which the others are measured so that no weight overflows."""
    codes, state_of = cells.codes, cells.state_of
    for i in range(len(missing)):
        lowest[i] = OPEN
        if codes[missing[i]] <= RESTRICTED:
            for c in range(len(state_of)):
                if state_of[c] >= 0 and not cells.admissible[RESTRICTED - codes[missing[i]], c]:
                    energy[state_of[c], i] = OPEN
    for s in range(len(energy)):
        here = energy[s]
        for i in range(len(missing)):
            lowest[i] = here[i] if here[i] < lowest[i] else lowest[i]


@inner
def _accumulate_weights(
    nested: bool, sums: Floats, own: Floats, cuts: Floats, lowest: Floats, reached: Floats, energy: Floats
) -> None:
    """Each row of `energy` becomes the total weight of the states up to it."""
    n, latents = len(lowest), len(energy) - 1 if nested else 1
    for i in range(n):
        reached[i] = ONE  # the probability that no earlier latent is above its cut
    for s in range(len(energy)):
        here, k = energy[s], min(s, latents - 1)
        scale, source = np.sqrt(own[k, k]), sums[k]
        if nested:
            cut = cuts[3 * s + 1] * scale if s < latents else -OPEN
            for i in range(n):
                b = cut + source[i] / scale
                beyond = tail(b)
                here[i] = exp(lowest[i] - here[i]) * max(reached[i] * (beyond if b > ZERO else ONE - beyond), LEAST)
                reached[i] *= max(ONE - beyond if b > ZERO else beyond, LEAST) if reached[i] > LEAST else ZERO
        else:
            low, high = cuts[s] * scale, cuts[s + 1] * scale
            for i in range(n):
                shift = source[i] / scale
                here[i] = exp(lowest[i] - here[i]) * max(probability(low + shift, high + shift), LEAST)
        if s:
            before = energy[s - 1]
            for i in range(n):
                here[i] += before[i]


@inner
def _pick(
    totals: Floats, stream: int, first: int, missing: Levels, height: Floats, passed: Floats, states: Levels
) -> None:
    """The first state whose running total reaches a uniform share of the whole."""
    whole = totals[len(totals) - 1]
    for i in range(len(missing)):
        height[i], passed[i] = whole[i] * uniform(stream, first + missing[i]), ZERO
    for s in range(len(totals) - 1):
        here = totals[s]
        for i in range(len(missing)):
            passed[i] += float32(here[i] < height[i])
    for i in range(len(missing)):
        states[missing[i]] = np.int32(passed[i])


@inner
def state_at(tile: Floats, i: int, row: int, nested: bool, states: int, cuts: Floats) -> int:
    """As the latents from `row` on have it. `cuts` begin with the block's own."""
    if nested:
        for k in range(states - 1):
            if tile[row + k, i] > cuts[3 * k + 1]:
                return k
        return states - 1
    first, end = 0, states - 1
    while first < end:
        middle = (first + end) // 2
        first, end = (middle + 1, end) if cuts[middle + 1] < tile[row, i] else (first, middle)
    return first
