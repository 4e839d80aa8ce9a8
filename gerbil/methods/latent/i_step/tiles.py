"""A tile of the matrix, rebuilt from its latents and codes. Only latents are kept between iterations: that halves
what a worker holds, checkpoints and streams."""

from typing import Any

import numpy as np

from ..model.thresholds import is_bound, shift_basis
from ..numerics.normal import ONE, ZERO
from ..numerics.registers import Floats, copy, inner
from .inputs import Chunk, Given
from .packing import Packing


@inner
def fill_tile(tile: Floats, first: int, n: int, chunk: Chunk, packing: Packing, cuts: Floats) -> None:
    """With respondents `first` to `first + n`. `cuts` are those that the latents were drawn under."""
    for i in range(n):
        tile[0, i] = ONE
    filled = 0
    for term in packing.covariates:
        code, by_code, values = (
            chunk.codes[term.source, first : first + n],
            packing.values[term.values_at :],
            tile[term.row],
        )
        last = np.uint16(term.codes)
        adds, filled = term.row == filled, term.row  # a row may be a sum over several columns
        for i in range(n):
            value = by_code[min(np.uint16(code[i]), last)]  # a negative code finds the zero at the end
            values[i] = values[i] + value if adds else value
    for k, row in enumerate(packing.latent_rows):
        copy(chunk.latents[k, first : first + n], tile[row])
    for block in packing.blocks:
        for f in range(block.indicators):
            _fill_indicator(tile, n, block, f, packing, cuts)


@inner
def _fill_indicator(tile: Floats, n: int, block: Any, f: int, packing: Packing, cuts: Floats) -> None:
    row, first_indicator = block.row, block.row + block.latents
    values = tile[first_indicator + f]
    if block.nested >= 0:  # above its cut, where no earlier latent is
        latent, cut = tile[row + f], cuts[packing.cuts_at[row + f] + 1]
        for i in range(n):
            values[i] = ONE if latent[i] > cut else ZERO
        for earlier in range(f):
            taken = tile[first_indicator + earlier]
            for i in range(n):
                values[i] *= ONE - taken[i]
    else:  # a step between states f and f + 1
        latent, cut, at = tile[row], cuts[packing.cuts_at[row] + f + 1], block.indicators_at + f * block.indicators + f
        below, above = packing.values[at], packing.values[at + block.indicators]
        for i in range(n):
            values[i] = above if latent[i] > cut else below


@inner
def follow_thresholds(tile: Floats, first: int, n: int, chunk: Chunk, given: Given) -> None:
    """Take the latents along with the thresholds that have moved: z += shift * basis(z)."""
    for threshold in given.moved:
        low, cut, high = given.former[threshold.below], given.former[threshold.cut], given.former[threshold.above]
        latent, code = (
            chunk.latents[threshold.latent, first : first + n],
            chunk.codes[threshold.source, first : first + n],
        )
        shift, binds, values = given.cuts[threshold.cut] - cut, threshold.binds_missing, tile[threshold.row]
        for i in range(n):
            values[i] += shift * shift_basis(latent[i], low, cut, high) if is_bound(code[i], binds) else ZERO
