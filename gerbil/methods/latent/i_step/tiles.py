"""A tile of the matrix, rebuilt from its latents and codes. Only latents are kept between iterations: that halves
what a worker holds, checkpoints and streams."""

import numpy as np

from ....data.cells import Codes
from ..numerics.normal import ONE, ZERO
from ..numerics.registers import Floats, Indices, copy, kernel
from ..p_step.thresholds import hat_height, is_bound
from .packing import Packing


@kernel
def fill_tile(tile: Floats, first: int, n: int, latents: Floats, codes: Codes, layout: Packing, cuts: Floats) -> None:
    """With respondents `first` to `first + n`. `cuts` are those that the latents were drawn under."""
    for i in range(n):
        tile[0, i] = ONE
    for column, row, at, levels in layout.covariates:
        code, terms, values = codes[column, first : first + n], layout.values[at:], tile[row]
        for i in range(n):
            values[i] = terms[min(np.uint16(code[i]), np.uint16(levels))]  # a negative code finds the zero at the end
    source = 0
    for _, row, count, features, nested, _, _, _, _, features_at in layout.units:
        for k in range(count):
            copy(latents[source + k, first : first + n], tile[row + k])
        source += count
        for f in range(features):
            values = tile[row + count + f]
            if nested >= 0:  # above its cut, where no earlier latent is
                latent, cut = tile[row + f], cuts[layout.cuts_at[row + f] + 1]
                for i in range(n):
                    values[i] = ONE if latent[i] > cut else ZERO
                for earlier in range(f):
                    taken = tile[row + count + earlier]
                    for i in range(n):
                        values[i] *= ONE - taken[i]
            else:  # a step between states f and f + 1
                latent, cut, at = tile[row], cuts[layout.cuts_at[row] + f + 1], features_at + f * features + f
                below, above = layout.values[at], layout.values[at + features]
                for i in range(n):
                    values[i] = above if latent[i] > cut else below


@kernel
def follow_thresholds(
    tile: Floats, first: int, n: int, latents: Floats, codes: Codes, hats: Indices, former: Floats, cuts: Floats
) -> None:
    """Take the latents along with the thresholds that have moved from `former` to `cuts`."""
    for row, at, column, _, moves_all, before, after, source in hats:
        shift, low, cut, high = cuts[at] - former[at], former[before], former[at], former[after]
        latent, code, values = latents[source, first : first + n], codes[column, first : first + n], tile[row]
        for i in range(n):
            values[i] += shift * hat_height(latent[i], low, cut, high) if is_bound(code[i], moves_all) else ZERO
