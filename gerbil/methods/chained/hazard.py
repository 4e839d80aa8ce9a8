"""Items with a state that is never left, imputed wave by wave from the chance of entering it."""

from collections.abc import Iterator

import numpy as np

from ..predictors import Indices
from ..seam import Arrays
from .chunk import Chunk
from .discrete import Discrete
from .logits import Design


class Hazard(Discrete):
    def _waves(self) -> tuple[list[int], list[int]]:
        """The item's earlier columns, and its later ones."""
        places = self.predictors.plan.places[self.described.item.name]
        return [k for k in places if k < self.column], [k for k in places if k > self.column]

    def informants(self, chunk: Chunk) -> Indices:
        """Those not yet absorbed, who answered at this wave or later.

        A later answer settles a gap only if it shows no change. Leaving out the other gaps would lower the hazard.
        """
        earlier, later = self._waves()
        codes = chunk.codes[self.column]
        followed = (chunk.cells.codes[[self.column, *later]] >= 0).any(axis=0)
        at_risk = (chunk.codes[earlier] != self.described.item.absorbing).all(axis=0)
        return np.flatnonzero(followed & at_risk & (codes >= 0) & self.fitted[codes.clip(0)])

    def _chances(self, chunk: Chunk, parameters: Arrays) -> Iterator[tuple[Indices, Design]]:
        """Someone absorbed by a later wave entered at one of the waves until then, each taken to have this hazard."""
        state, (_, later) = self.described.item.absorbing, self._waves()
        entering = self.codes == state
        for rows, chances in super()._chances(chunk, parameters):
            if later and entering.any():
                absorbed = chunk.cells.codes[later][:, rows] == state
                hazard = chances[entering][0].astype(np.float64).clip(1e-12, 1 - 1e-12)
                in_time = -np.expm1((1 + absorbed.argmax(axis=0)) * np.log1p(-hazard))
                chances[~entering] *= np.where(absorbed.any(axis=0), in_time, 1)
            yield rows, chances
