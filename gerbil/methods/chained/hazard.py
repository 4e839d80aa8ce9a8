"""Items with a state that is never left. Each wave has two equations, among those who have not entered it before.

A gap with no later answer in the state is drawn from the hazard, wave after wave, so a drop-out needs one sweep.
Otherwise only the timing is open, which takes a regression of its own: among those in the state by the next wave.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..interface import Arrays
from ..predictors import Indices
from .chunk import Chunk
from .discrete import Discrete
from .logits import Design


class Absorbing(Discrete):
    def _later(self) -> list[int]:
        return [k for k in self.predictors.plan.indices[self.described.item.name] if k > self.column]

    def _at_risk(self, chunk: Chunk) -> NDArray[np.bool_]:
        earlier = [k for k in self.predictors.plan.indices[self.described.item.name] if k < self.column]
        return (chunk.codes[earlier] != self.described.item.absorbing).all(axis=0)

    def _bound(self, chunk: Chunk, rows: Indices) -> NDArray[np.bool_]:
        """Who is known to be in the state at some later wave."""
        return (chunk.cells.codes[self._later()][:, rows] == self.described.item.absorbing).any(axis=0)


class Hazard(Absorbing):
    def informants(self, chunk: Chunk) -> Indices:
        """Those not yet absorbed, who answered at this wave or later.

        A later answer settles a gap only if it shows no change. Leaving out the other gaps would lower the hazard.
        """
        codes = chunk.codes[self.column]
        followed = (chunk.cells.codes[[self.column, *self._later()]] >= 0).any(axis=0)
        return np.flatnonzero(followed & self._at_risk(chunk) & (codes >= 0) & self.fitted[codes.clip(0)])

    def _chances(self, chunk: Chunk, parameters: Arrays, rows: Indices) -> Iterator[tuple[Indices, Design]]:
        """Whether those who are bound to enter do so now is left to `Timing`."""
        entering = self.codes == self.described.item.absorbing
        for part, chances in super()._chances(chunk, parameters, rows):
            chances[np.ix_(entering, self._bound(chunk, part))] = 0
            yield part, chances


class Timing(Absorbing):
    def _about_to_enter(self, chunk: Chunk, rows: Indices) -> Indices:
        """Of these rows, those at risk whose next value is the state."""
        later = chunk.codes[self._later()][:, rows]
        following = later[(later >= 0).argmax(axis=0), np.arange(len(rows))]
        return rows[(following == self.described.item.absorbing) & self._at_risk(chunk)[rows]]

    def informants(self, chunk: Chunk) -> Indices:
        return self._about_to_enter(chunk, super().informants(chunk))

    def recipients(self, chunk: Chunk) -> Indices:
        rows = super().recipients(chunk)
        return self._about_to_enter(chunk, rows[self._bound(chunk, rows)])
