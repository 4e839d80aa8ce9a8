"""The latent side of `not_at_random`: an imputed cell's latent z becomes z + shift * s, and is read as a code again.

s is the standard deviation of that latent over the respondents who were asked, with nothing shifted. The chains keep
only codes, so z is drawn again, given the respondent's codes and the chain's last parameters.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from ...data.cells import Cells, Codes
from ...errors import InputError
from ..interface import Arrays, Key
from .model.blocks import LatentBlock
from .numerics.registers import Doubles, Flags, Floats
from .parameters import Parameters
from .sampler import APPLY_SWEEPS, LatentNormal

SWEEPS = 12  # every cell has its code, so the latents have little room to move
FEWEST_ASKED = 30  # for a standard deviation; with fewer, everybody counts as asked

Ranges = Callable[[int], NDArray[np.intp]]  # of a column: [(lowest, highest), respondent], the admissible codes


def latent_spreads(method: LatentNormal, sample: Cells, parameters: Arrays, key: Key) -> Doubles:
    """s, by equation. That of an amount is among those who have one."""
    latents, _ = method.draw_latents(sample, parameters, key, APPLY_SWEEPS)
    codes = method.decoder.codes(sample.codes, latents, _cuts(method, parameters))
    asked, spreads = (sample.codes >= 0) | sample.wanted, latents.std(axis=1, dtype=np.float64)
    for block, rows in method.decoder.parts:
        counted = asked[block.column] & (
            block.part not in ("amount", "position") or block.states[codes[block.column]] >= 0
        )
        if not block.series and counted.sum() >= FEWEST_ASKED:
            spreads[rows] = latents[rows][:, counted].std(axis=1, dtype=np.float64)
    return spreads


class ShiftableLatents:
    """A chunk's latents under one imputation. They are drawn once, and serve every shift."""

    def __init__(
        self, method: LatentNormal, settled: Codes, clusters: NDArray[np.int32], parameters: Arrays, key: Key
    ) -> None:
        self._method, self._parameters = method, Parameters.from_arrays(parameters)
        self._cuts = _cuts(method, parameters)
        given = Cells(settled, np.zeros((0, 1), np.bool_), np.zeros(0, np.int64), clusters=clusters)
        self._latents, self._matrix = method.draw_latents(given, parameters, key, SWEEPS)

    def shifted(self, name: str, shift: float, spreads: Doubles, encoded: Codes, ranges: Ranges) -> Codes:
        """[the item's column, respondent], with all of its unanswered cells shifted."""
        latents = self._latents.copy()
        for block, row in self._blocks(name):
            step = shift * spreads[row] * self._direction(block)
            latents[row] += step
            if block.part in ("value", "amount"):
                self._keep_rank(block, row, step, ranges(block.column), latents[row])
        return self._method.decoder.codes(encoded, latents, self._cuts)[self._method.plan.indices[name]]

    def _blocks(self, name: str) -> Iterator[tuple[LatentBlock, int]]:
        plan = self._method.plan
        parts = [(block, rows) for block, rows in self._method.decoder.parts if block.column in plan.indices[name]]
        if any(block.nested for block, _ in parts):
            raise InputError(
                f"{name!r} cannot be shifted: some of its levels mark another item's gaps, so the model gives it no "
                "single scale. Recode those levels as skipped."
            )
        return ((block, rows[0]) for block, rows in parts)

    def _direction(self, block: LatentBlock) -> int:
        """Which way a latent must go for its item to rise. A mass amid the other values keeps its share."""
        column = self._method.plan.columns[block.column]
        if block.part not in ("mass", "onset"):
            return 1
        # A high latent means "off the mass", or "absorbed late".
        left = column.item.absorbing if block.part == "onset" else int(block.states.argmin())
        return int(left == 0) - int(left == len(column.support) - 1)

    def _keep_rank(self, block: LatentBlock, row: int, step: float, ranges: NDArray[np.intp], latents: Floats) -> None:
        """Within limits, the latent's normal distribution moves by `step` and the cell keeps its rank in what is left.

        Cutting the shifted latents off would heap them on the limit.
        """
        from scipy.stats import truncnorm  # which would take every process half a second to load

        system, below = self._method.system, np.r_[0, np.cumsum(block.states >= 0)]
        own, lowest, highest = system.latent_rows[row], below[ranges[0]], below[ranges[1] + 1]
        limited: Flags = (lowest < highest) & (highest - lowest < len(block.counts))
        if not limited.any():
            return
        stacked, variances = self._method.stacked(self._parameters.coefficients, self._parameters.variances)
        precisions = stacked[:, own] / variances @ stacked
        before, spread = self._latents[row, limited], precisions[own] ** -0.5
        mean = before - precisions @ self._matrix[: system.size, limited] / precisions[own]
        low, high = (self._cuts[system.cuts_at[own] + states[limited]] for states in (lowest, highest))
        rank = truncnorm.cdf(before, (low - mean) / spread, (high - mean) / spread, mean, spread).clip(1e-9, 1 - 1e-9)
        mean += step
        after = truncnorm.ppf(rank, (low - mean) / spread, (high - mean) / spread, mean, spread).astype(np.float32)
        latents[limited] = after.clip(np.nextafter(low, high), high)


def _cuts(method: LatentNormal, parameters: Arrays) -> Floats:
    return method.cuts.given(Parameters.from_arrays(parameters).thresholds)
