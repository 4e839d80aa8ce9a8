"""The discrete draws of the I step: a missing cell's category, or the interval of a limited cell's latent."""

import numpy as np
from numba import float32
from numpy.typing import NDArray

from ....data.cells import RESTRICTED, Codes
from ..numerics.normal import HALF, ONE, OPEN, ZERO, Float, exp, probability, tail, uniform
from ..numerics.registers import LANES, Flags, Floats, kernel

Levels = NDArray[np.int32]

# No state is quite impossible, so that a cell whose limits defy the model still gets one.
LEAST = np.float32(1e-30)


@kernel
def choose_states(
    state: Levels,
    code: Codes,
    state_of: Codes,
    admissible: Flags,
    nested: bool,
    table: Floats,
    pull: Floats,
    inner: Floats,
    cuts: Floats,
    stream: int,
    first: int,
    cells: Levels,
    work: Floats,
) -> None:
    """Fill in the states that are -1. `pull` and `inner` are the unit's own; `cells` and `work` are scratch space.

    A state's weight is its probit probability times the later equations' likelihood, which for features f is
    exp(-f' pull - f' W f / 2).
    """
    states, features = table.shape
    latents = states - 1 if nested else 1
    count = 0
    for i in range(len(state)):
        cells[count] = i
        count += state[i] < 0
    if count == 0:
        return
    n = -(-count // LANES) * LANES  # repeating a cell is cheaper than a loop's scalar remainder
    for i in range(count, n):
        cells[i] = cells[0]
    lowest, running, pulls, energy = work[0], work[1], work[2:], work[2 + latents + features :]
    for r in range(latents + features):
        for i in range(n):
            pulls[r, i] = pull[r, np.uint32(cells[i])]

    for s in range(states):
        here, own = energy[s], ZERO
        for i in range(n):
            here[i] = ZERO
        for f in range(features):
            value, source = table[s, f], pulls[latents + f]
            if value != ZERO:
                for g in range(features):
                    own += HALF * value * table[s, g] * inner[latents + f, latents + g]
                for i in range(n):
                    here[i] += value * source[i]
        for i in range(n):
            here[i] += own
    for i in range(n):
        lowest[i], running[i] = OPEN, ONE
        if code[cells[i]] <= RESTRICTED:
            for c in range(len(state_of)):
                if state_of[c] >= 0 and not admissible[RESTRICTED - code[cells[i]], c]:
                    energy[state_of[c], i] = OPEN
    for s in range(states):
        here = energy[s]
        for i in range(n):
            lowest[i] = here[i] if here[i] < lowest[i] else lowest[i]

    # Each row of `energy` now becomes the total weight of the states up to it.
    for s in range(states):
        here, k = energy[s], min(s, latents - 1)
        scale, source = np.sqrt(inner[k, k]), pulls[k]
        if nested:
            cut = cuts[3 * s + 1] * scale if s < latents else -OPEN
            for i in range(n):
                b = cut + source[i] / scale
                beyond = tail(b)
                here[i] = exp(lowest[i] - here[i]) * max(running[i] * (beyond if b > ZERO else ONE - beyond), LEAST)
                running[i] *= max(ONE - beyond if b > ZERO else beyond, LEAST) if running[i] > LEAST else ZERO
        else:
            low, high = cuts[s] * scale, cuts[s + 1] * scale
            for i in range(n):
                shift = source[i] / scale
                here[i] = exp(lowest[i] - here[i]) * max(probability(low + shift, high + shift), LEAST)
        if s:
            before = energy[s - 1]
            for i in range(n):
                here[i] += before[i]

    total = energy[states - 1]
    for i in range(n):
        lowest[i], running[i] = total[i] * uniform(stream, first + cells[i]), ZERO
    for s in range(states - 1):
        here = energy[s]
        for i in range(n):
            running[i] += float32(here[i] < lowest[i])
    for i in range(n):
        state[cells[i]] = np.int32(running[i])


@kernel
def choose_interval(
    mean: Float,
    sd: Float,
    cuts: Floats,
    state_of: Codes,
    admissible: Flags,
    stream: int,
    position: int,
    open_levels: Flags,
) -> tuple[Float, Float]:
    """One run of admissible levels, by its probability under N(mean, sd^2). `open_levels` is scratch space."""
    for level in range(len(cuts)):
        open_levels[level] = False
    for code in range(len(state_of)):
        if admissible[code] and state_of[code] >= 0:
            open_levels[state_of[code]] = True
    low, high, total, start = -OPEN, OPEN, ZERO, 0
    for level in range(len(cuts) - 1):
        if not open_levels[level]:
            start = level + 1
        elif not open_levels[level + 1]:
            weight = max(probability((cuts[start] - mean) / sd, (cuts[level + 1] - mean) / sd), LEAST)
            total += weight
            if uniform(stream + (level << 32), position) * total < weight:
                low, high = cuts[start], cuts[level + 1]
    return low, high
