"""The inner loops of the latent-class model.

`entries` [column, respondent] holds each cell's row of the table, or -1 where nothing is known. `odds`
[respondent, class] covers the respondents from `start` on.
"""

import numpy as np
from numpy.typing import NDArray

from ..compiling import compiled
from ..predictors import Indices

Table = NDArray[np.float32]

NEGLIGIBLE = np.float32(-80)  # the exponential of less is denormal, and slow


@compiled()
def add_evidence(entries: NDArray[np.int32], start: int, table: Table, log_weights: Table, odds: Table) -> None:
    """Fill `odds` with the logarithm of each class's posterior chance over the likeliest one's."""
    for i in range(len(odds)):
        line = odds[i]
        for k in range(len(line)):
            line[k] = log_weights[k]
        for j in range(len(entries)):
            entry = entries[j, start + i]
            if entry >= 0:
                evidence = table[entry]
                for k in range(len(line)):
                    line[k] += evidence[k]
        # Of two negative floats the larger has the smaller bits, and a minimum of integers is vectorised.
        bits = line.view(np.uint32)
        least = bits[0]
        for k in range(len(bits)):
            least = min(least, bits[k])
        top = np.uint32(least).view(np.float32)
        for k in range(len(line)):
            line[k] = max(line[k] - top, NEGLIGIBLE)


@compiled(fastmath={"reassoc"})
def draw_and_count(
    entries: NDArray[np.int32],
    start: int,
    odds: Table,
    uniforms: NDArray[np.float64],
    classes: Indices,
    counts: Indices,
) -> None:
    for i in range(len(odds)):
        line = odds[i]
        total = np.float32(0)
        for k in range(len(line)):
            total += line[k]
        # Just short of the total, so that rounding cannot carry the search past the last likely class.
        left, chosen = uniforms[i] * total * (1 - 1e-6) - line[0], 0
        while left > 0 and chosen < len(line) - 1:
            chosen += 1
            left -= line[chosen]
        classes[start + i] = chosen
        for j in range(len(entries)):
            if entries[j, start + i] >= 0:
                counts[entries[j, start + i], chosen] += 1
