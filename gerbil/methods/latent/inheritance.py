"""A chain's first parameters from the last ones of another run, matched by label."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from .labelling import Coefficient, Labels
from .model.labels import Label
from .model.thresholds import Cuts
from .numerics.registers import Floats, Indices
from .numerics.tables import Table
from .p_step.regressions import Estimates
from .parameters import Parameters

MOST_LOST = 0.25  # the sum of squares of an equation's coefficients that have no match, over its variance
NEARLY_ALL = 0.9


class Inheritance:
    """An equation is inherited unless it has lost terms that mattered; its new ones start at zero. Any other keeps its
    usual start."""

    def __init__(self, labels: Labels, base: Labels, example: Parameters, waves: Mapping[int, int]) -> None:
        def today(label: Label) -> Label:
            return label if label.wave is None else label._replace(wave=waves.get(label.wave, -1))

        coefficients = [
            Coefficient(today(each.equation), today(each.predictor), each.lag) for each in base.coefficients
        ]
        present, variances = (
            set(labels.coefficients),
            dict(zip(map(today, base.equations), example.variances, strict=True)),
        )
        lost = dict.fromkeys(map(today, base.entries), 0.0)
        for each, value in zip(coefficients, example.coefficients, strict=True):
            lost[each.equation] += 0 if each in present else value**2 / variances.get(each.equation, 1)
        kept = {label for label, squares in lost.items() if squares <= MOST_LOST}
        self._own = np.array([each.equation in kept for each in labels.coefficients], bool)
        self._coefficients = _match(
            labels.coefficients, [each if each.equation in kept else None for each in coefficients]
        )
        self._equations, self._entries = (
            _match(new, [label if label in kept else None for label in map(today, old)])
            for new, old in ((labels.equations, base.equations), (labels.entries, base.entries))
        )
        self._thresholds = _match(labels.thresholds, list(map(today, base.thresholds)))
        self.is_nearly_whole = len(self._equations[0]) >= NEARLY_ALL * len(labels.equations)

    def overwrite(self, now: Estimates, base: Parameters) -> None:
        now.coefficients[self._own] = 0
        for name, (new, old) in {
            "coefficients": self._coefficients,
            "local_scales": self._coefficients,
            "group_scales": self._entries,
            "variances": self._equations,
        }.items():
            values = getattr(base, name)[old]
            # An older model may have fewer shrinkage groups.
            getattr(now, name)[(new, *map(slice, values.shape[1:]))] = values

    def overwrite_thresholds(self, values: Floats, base: Parameters, cuts: Cuts, thresholds: Table) -> None:
        """Those of each latent for which they stay in order between the fixed ones."""
        (new, old), proposed = self._thresholds, values.copy()
        proposed[new] = base.thresholds[old]
        trial = cuts.given(proposed)
        ordered = (trial[thresholds["below"]] < proposed) & (proposed < trial[thresholds["above"]])
        taken = ~np.isin(thresholds["latent"], thresholds["latent"][~ordered])
        values[taken] = proposed[taken]


def _match(new: Sequence[Hashable], old: Sequence[Hashable]) -> tuple[Indices, Indices]:
    """The positions, in each, of the labels that both have."""
    where = {label: k for k, label in enumerate(old)}
    pairs = np.array([(k, where[label]) for k, label in enumerate(new) if label in where], np.intp).reshape(-1, 2)
    return pairs[:, 0], pairs[:, 1]
