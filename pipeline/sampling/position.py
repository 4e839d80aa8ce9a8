"""How far a chain has come: all of it but its chunks' states."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from gerbil.methods.seam import Arrays, Key, Method

from ..store.arrays import pack, unpack
from ..store.place import Place

UNSTARTED = -1


@dataclass(frozen=True, eq=False)
class Position:
    step: int = UNSTARTED  # the last finished one, as in `Key`
    statistics: Arrays = field(default_factory=dict)
    parameters: Arrays | None = None
    traces: tuple[NDArray[np.float64], ...] = ()

    def draw(self, method: Method, chain: int) -> Arrays | None:
        """The parameters of the next step; the start has none."""
        if self.step == UNSTARTED:
            return None
        return method.draw(self.statistics, self.parameters, Key(method.plan.settings.seed, chain, self.step + 1))

    def after(self, method: Method, parameters: Arrays | None, statistics: Arrays) -> "Position":
        step = self.step + 1
        traced = (method.trace(statistics),) if step and step % method.steps == 0 else ()
        return Position(step, statistics, parameters, self.traces + traced)

    def write(self, place: Place) -> None:
        arrays: Arrays = {"step": np.array(self.step), "traces": np.array(self.traces)}
        arrays |= {f"statistics.{name}": array for name, array in self.statistics.items()}
        arrays |= {f"parameters.{name}": array for name, array in (self.parameters or {}).items()}
        place.write_sealed(pack(arrays))

    @classmethod
    def read(cls, place: Place) -> "Position":
        arrays = unpack(place.read_sealed())
        step, traces = int(arrays.pop("step")), tuple(arrays.pop("traces"))
        statistics, parameters = (
            {name.removeprefix(kind): array for name, array in arrays.items() if name.startswith(kind)}
            for kind in ("statistics.", "parameters.")
        )
        return cls(step, statistics, parameters if step > 0 else None, traces)
