"""The I step: one Gibbs sweep over a chunk's latents (Robbins 2024), blocked so that BLAS does most of the work.

With precision matrix W, row j given the rest is normal with variance 1 / W[j, j] and mean -pull / W[j, j], where
`pull` is the sum of W[j, k] x[k] over the other rows. For each tile of respondents and block of rows:

1. One matrix product gives the block's pulls.
2. Each unit adds the changes made earlier in the block, which keeps its pull exact.
3. A unit with features draws the state of each missing cell, with its latents integrated out.
4. Each latent is drawn from its normal, truncated to the cell's state.

A respondent is `held` at a stage by any answer in it or downstream of it. Those who are not first draw it afresh from
its own equations, by the same code with other weights: after drop-out, that is one joint draw of all later waves.
"""

import numpy as np
from numpy.typing import NDArray

from ...cells import LIMITED, Codes
from .blocks import Layout
from .normal import ONE, ZERO, Floats, draw_beside, draw_between, kernel
from .states import Levels, choose_interval, choose_states

TILE = 512


@kernel
def sweep(
    matrix: Floats,
    codes: Codes,
    allowed: NDArray[np.bool_],
    held: NDArray[np.bool_],
    layout: Layout,
    weights: Floats,
    cuts: Floats,
    streams: NDArray[np.int64],
) -> None:
    """Update `matrix` [row, respondent] in place. `held` is [stage, respondent]; `streams` is [3, row]."""
    size, respondents = matrix.shape
    most = 1
    for b in range(len(layout.blocks)):
        most = max(most, layout.blocks[b, 3])
    tiles = -(-respondents // TILE)
    span = -(-respondents // (16 * tiles)) * 16 if tiles else 16
    tile = np.zeros((size, span), np.float32)
    pull, change = np.empty((most, span), np.float32), np.empty((most, span), np.float32)
    work, levels = np.empty((8, span), np.float32), np.empty((2, span), np.int32)

    for first in range(0, respondents, span):
        n = min(span, respondents - first)
        for row in range(size):
            _copy(matrix[row, first : first + n], tile[row])
        for b in range(len(layout.blocks)):
            forward, first_unit, last_unit, rows, first_span, last_span, inner_at = layout.blocks[b]
            share = _share(held[layout.units[first_unit, 6] : layout.units[last_unit - 1, 6] + 1], first, n)
            if share == forward:  # a forward block with everybody held, or a Gibbs block with nobody
                continue
            for s in range(first_span, last_span):
                low, high, at = layout.spans[s]
                part = weights[at : at + rows * (high - low)].reshape(rows, high - low)
                np.dot(part, tile[low:high], pull[:rows] if s == first_span else change[:rows])
                if s > first_span:
                    for r in range(rows):
                        _add(pull[r], change[r])
            inner = weights[inner_at : inner_at + rows * rows].reshape(rows, rows)
            done = 0
            for u in range(first_unit, last_unit):
                column, row, latents, features, nested, states, stage, states_at, count, features_at = layout.units[u]
                end = done + latents + features
                for r in range(done, end):
                    _catch_up(pull[r], inner[r], change, done)
                code, state_of = codes[column, first : first + n], layout.states[states_at : states_at + count]
                state, level, new = levels[0, :n], levels[1, :n], work[3, :n]
                kept = held[stage, first : first + n]
                limited = _look_up(code, state_of, state)
                if features:
                    table = layout.features[features_at : features_at + states * features].reshape(states, features)
                    choose_states(
                        state, code, state_of, allowed, nested >= 0, table, pull, inner, done,
                        cuts[layout.cuts_at[row] :], streams[2, row] + forward, first,
                    )  # fmt: skip
                    for f in range(features):
                        for i in range(n):
                            new[i] = table[state[i], f]
                        _replace(tile[row + latents + f], change[done + latents + f], new, kept, forward)
                for k in range(latents):
                    at = layout.cuts_at[row + k]
                    own, mean = cuts[at : at + (3 if nested >= 0 else states + 1)], work[2, :n]
                    variance, source = ONE / inner[done + k, done + k], pull[done + k]
                    for i in range(n):
                        mean[i] = -variance * source[i]
                    if nested >= 0:
                        position = nested + k
                        for i in range(n):
                            level[i] = -1 if state[i] < position else state[i] == position
                    _draw(
                        mean, np.sqrt(variance), own, level if nested >= 0 else state, code, state_of, allowed,
                        limited and not features, streams[forward, row + k], first, work,
                    )  # fmt: skip
                    _replace(tile[row + k], change[done + k], new, kept, forward)
                done = end
        for row in range(size):
            _copy(tile[row, :n], matrix[row, first : first + n])


@kernel
def _draw(
    mean: Floats,
    sd: float,
    cuts: Floats,
    level: Levels,
    code: Codes,
    state_of: Codes,
    allowed: NDArray[np.bool_],
    limited: bool,
    stream: int,
    first: int,
    work: Floats,
) -> None:
    """Draw into work[3], between the cuts of each cell's level."""
    n = len(mean)
    low, high, new = work[0, :n], work[1, :n], work[3, :n]
    if len(cuts) == 3 and not limited and draw_beside(mean, sd, cuts[1], level, stream, first, new, work[4:]):
        return
    last = np.uint32(len(cuts) - 2)
    for i in range(n):
        low[i] = cuts[np.uint32(max(level[i], 0))]
        high[i] = cuts[min(np.uint32(level[i]), last) + 1]  # -1 wraps round to the last level
    if limited:
        for i in range(n):
            if code[i] <= LIMITED:
                permitted = allowed[LIMITED - code[i]]
                low[i], high[i] = choose_interval(mean[i], sd, cuts, state_of, permitted, stream, first + i)
    draw_between(mean, sd, low, high, stream + (1 << 50), first, new, work[4:])


@kernel
def _look_up(code: Codes, state_of: Codes, state: Levels) -> bool:
    """Each cell's state, or -1. Returns whether any cell is limited."""
    limited = False
    for i in range(len(code)):
        state[i] = max(code[i], -1)
        limited |= code[i] <= LIMITED
    if len(state_of) != 2 or state_of[0] != 0 or state_of[1] != 1:
        for i in range(len(code)):
            found = state_of[np.uint32(max(state[i], 0))]
            state[i] = found if state[i] >= 0 else -1
    return limited


@kernel
def _share(held: NDArray[np.bool_], first: int, n: int) -> float:
    total = 0
    for stage in range(len(held)):
        part = held[stage, first : first + n]
        for i in range(n):
            total += part[i]
    return total / (n * len(held)) if total < n * len(held) else 1.0


@kernel
def _copy(source: Floats, target: Floats) -> None:
    # Numba's slice assignment is several times slower.
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def _add(total: Floats, part: Floats) -> None:
    for i in range(len(total)):
        total[i] += part[i]


@kernel
def _catch_up(pull: Floats, weight: Floats, change: Floats, done: int) -> None:
    """pull += weight[:done] @ change[:done], four rows at a time to spare loads and stores."""
    for k in range(0, done - 3, 4):
        a, b, c, d = weight[k], weight[k + 1], weight[k + 2], weight[k + 3]
        if a != ZERO or b != ZERO or c != ZERO or d != ZERO:
            w, x, y, z = change[k], change[k + 1], change[k + 2], change[k + 3]
            for i in range(len(pull)):
                pull[i] += a * w[i] + b * x[i] + c * y[i] + d * z[i]
    for k in range(done - done % 4, done):
        a, w = weight[k], change[k]
        if a != ZERO:
            for i in range(len(pull)):
                pull[i] += a * w[i]


@kernel
def _replace(values: Floats, change: Floats, new: Floats, held: NDArray[np.bool_], forward: int) -> None:
    for i in range(len(new)):
        value = values[i] if held[i] & (forward == 1) else new[i]
        change[i] = value - values[i]
        values[i] = value
    for i in range(len(new), len(change)):
        change[i] = ZERO
