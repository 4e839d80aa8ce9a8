"""A latent's draw within the interval that its cell allows."""

import numpy as np

from ....data.cells import RESTRICTED, Codes
from ..numerics.normal import OPEN, ZERO, Float, draw_beside, draw_between, probability, uniform
from ..numerics.registers import Flags, Floats, inner
from .inputs import RUN, BlockCells, Levels, Room
from .states import LEAST


@inner
def draw_truncated(
    mean: Floats, sd: Float, cuts: Floats, levels: Levels, cells: BlockCells, restricted: bool, stream: int, room: Room
) -> None:
    """Draw into `room.drawn`, between the cuts of each cell's level. Level -1 is anywhere, or anywhere admissible."""
    n, first, codes = len(mean), cells.first, cells.codes
    low, high, drawn = room.low[:n], room.high[:n], room.drawn[:n]
    if len(cuts) == 3 and not restricted and draw_beside(mean, sd, cuts[1], levels, stream, first, drawn, room.scratch):
        return
    last = np.uint32(len(cuts) - 2)
    for i in range(n):
        low[i] = cuts[np.uint32(max(levels[i], 0))]
        high[i] = cuts[min(np.uint32(levels[i]), last) + 1]  # -1 wraps round to the last level
    if restricted:
        for i in range(n):
            if cells.in_runs and codes[i] == RUN:
                low[i], high[i] = cuts[room.runs[0, i]], cuts[room.runs[1, i] + 1]
            elif codes[i] <= RESTRICTED:
                _open_levels(cells.admissible[RESTRICTED - codes[i]], cells.state_of, room.open_levels[: len(cuts)])
                low[i], high[i] = draw_interval(mean[i], sd, cuts, room.open_levels, stream, first + i)
    draw_between(mean, sd, low, high, stream + (1 << 50), first, drawn, room.scratch)


@inner
def _open_levels(admissible: Flags, state_of: Codes, open_levels: Flags) -> None:
    for level in range(len(open_levels)):
        open_levels[level] = False
    for code in range(len(state_of)):
        if admissible[code] and state_of[code] >= 0:
            open_levels[state_of[code]] = True


@inner
def draw_interval(
    mean: Float, sd: Float, cuts: Floats, open_levels: Flags, stream: int, position: int
) -> tuple[Float, Float]:
    """One run of neighbouring open levels, by its probability under N(mean, sd^2)."""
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
