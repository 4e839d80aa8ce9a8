"""The stored form of a chain's state."""

import numpy as np

from gerbil.mcmc.chains import ChainState
from gerbil.methods.interface import Arrays

from ..store.arrays import pack, unpack
from ..store.path import StoragePath


def write_state(state: ChainState, path: StoragePath) -> None:
    arrays: Arrays = {"step": np.array(state.step), "traces": np.array(state.traces)}
    arrays |= {f"statistics.{name}": array for name, array in state.statistics.items()}
    arrays |= {f"parameters.{name}": array for name, array in (state.parameters or {}).items()}
    path.write_sealed(pack(arrays))


def read_state(path: StoragePath) -> ChainState:
    arrays = unpack(path.read_sealed())
    step, traces = int(arrays.pop("step")), tuple(arrays.pop("traces"))
    statistics, parameters = (
        {name.removeprefix(kind): array for name, array in arrays.items() if name.startswith(kind)}
        for kind in ("statistics.", "parameters.")
    )
    return ChainState(step, statistics, parameters if step > 0 else parameters or None, traces)
