"""What passes between the steps, typed. A runner stores it as dicts of arrays."""

from dataclasses import dataclass, field, fields
from typing import ClassVar, Self

import numpy as np

from ..interface import Arrays
from .numerics.registers import Doubles, Floats, Indices


@dataclass(frozen=True, eq=False)
class _Stored:
    _keys: ClassVar[dict[str, str]] = {}  # of the fields whose stored name is another

    def to_arrays(self) -> Arrays:
        return {self._keys.get(each.name, each.name): getattr(self, each.name) for each in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        keys = {each.name: cls._keys.get(each.name, each.name) for each in fields(cls)}
        return cls(**{name: arrays[key] for name, key in keys.items() if key in arrays})


@dataclass(frozen=True, eq=False)
class Parameters(_Stored):
    """The result of a P step. `p_step.priors` has the order of the arrays, and `LatentNormal.labels` their names."""

    coefficients: Doubles  # of each equation, then each family's common means
    local_scales: Doubles  # squared; one for each coefficient
    group_scales: Doubles  # [equation or family, shrinkage group]
    variances: Doubles
    thresholds: Floats
    former_thresholds: Floats  # under which the present latents were drawn
    references: Indices  # the reference item of each traced one
    precision: Floats  # its entries, as the I step packs them
    transitions: Doubles = field(default_factory=lambda: np.zeros(0))  # of the mover-stayer step; format 1 has none

    _keys: ClassVar[dict[str, str]] = {
        "local_scales": "local",
        "group_scales": "spreads",
        "former_thresholds": "former thresholds",
        "references": "partners",
        "precision": "weights",
    }


@dataclass(frozen=True, eq=False)
class Statistics(_Stored):
    """The result of an I step. All of it adds over chunks."""

    cross_products: Floats  # as `CrossProducts.of` packs them
    beside_thresholds: Doubles  # [threshold, (cells below, cells above)] as far as its neighbours
    traced: Doubles  # the sums behind the traces
    residuals: Doubles  # and behind the fixed-point check
    transitions: Doubles  # and behind the mover-stayer step


@dataclass(frozen=True, eq=False)
class StartStatistics(_Stored):
    """What the answers alone say. All of it adds over chunks."""

    scores: Floats  # the cross-products of `AvailableCases`
    weights: Floats
    pilot_correlations: Floats
