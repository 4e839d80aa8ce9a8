"""Products of two items' answers that predict a third."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

# A normal score is rounded to steps of this size, up to this far from zero: few steps are quick to look up, and an
# extreme answer must not extrapolate a curve.
STEP, FARTHEST = 0.25, 2.75
NAMED = 8  # in one change
REORDERS = 0.03  # the strength from which a target should follow its factors
# The strength from which a complete target gets an equation. It then loses its splines, and the error of doing without
# is of second order.
PROMOTES = 0.15


@dataclass(frozen=True, order=True)
class Factor:
    """A number for each answer of an item: its normal score, or whether it is off the mass, or at one level."""

    item: str
    part: Literal["score", "mass", "level"] = "score"
    level: int = -1

    def values(self, counts: NDArray[Any], mass: int | None = None) -> NDArray[np.float64]:
        """By code, with mean zero among the answers. The score of a semicontinuous item is its amount's."""
        codes, weights = np.arange(len(counts)), counts + 1e-9
        if self.part != "score":
            values = 1.0 * (codes != mass if self.part == "mass" else codes == self.level)
            return values - np.average(values, weights=weights)
        weights = weights * (codes != mass)
        scores = ndtri(((np.cumsum(weights) - weights / 2) / weights.sum()).clip(1e-9, 1 - 1e-9))
        scores = np.round(scores.clip(-FARTHEST, FARTHEST) / STEP) * STEP if len(counts) > 2 else 1.0 * codes
        return (scores - np.average(scores, weights=weights)) * (codes != mass)


@dataclass(frozen=True)
class Interaction:
    """At every wave. The two factors are the same in a square."""

    target: Factor
    first: Factor
    second: Factor
    strength: float  # the share of the target's residual variance that it explains; 1 if the user listed it
    leads: bool = False  # whether it fits much better with this target than with either factor as the target

    @property
    def promotes(self) -> bool:
        """Whether its target gets an equation even if it is complete."""
        return self.leads and self.strength >= PROMOTES

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Interaction":
        target, first, second = (Factor(**stored[name]) for name in ("target", "first", "second"))
        return cls(target, first, second, stored["strength"], stored["leads"])


def describe(name: str, pairs: Iterable[tuple[Factor, Factor]]) -> tuple[str, str, str]:
    """The change that tells which products predict an item."""
    texts = list(dict.fromkeys(f"{first.item}:{second.item}" for first, second in map(sorted, pairs)))
    listed = ", ".join(texts[:NAMED]) + (f" and {len(texts) - NAMED} more" if len(texts) > NAMED else "")
    return name, "predicted by interactions", f"{listed}; `interactions: none` leaves them out"


def curves(interactions: tuple[Interaction, ...]) -> dict[str, float]:
    """The items whose squares predict, with the sum of those squares' strengths, the strongest first."""
    totals: Counter[str] = Counter()
    for each in interactions:
        totals.update({each.first.item: each.strength} if each.first == each.second else {})
    return dict(totals.most_common())


def tiers(interactions: tuple[Interaction, ...]) -> dict[str, int]:
    """For each target, the longest chain of factors before it. Where they form a cycle, the weakest gives way."""
    before: dict[str, set[str]] = {}  # at any remove
    for each in sorted(interactions, key=lambda each: -each.strength):
        above = {name for factor in (each.first, each.second) for name in (factor.item, *before.get(factor.item, ()))}
        directed = each.leads or each.first != each.second  # a curve may only echo the target's effect on its factor
        if directed and each.strength >= REORDERS and each.target.item not in above:
            before.setdefault(each.target.item, set())
            for name, earlier in before.items():
                earlier |= above if each.target.item in (name, *earlier) else set()
    depth: dict[str, int] = {}
    for name in sorted(before, key=lambda name: len(before[name])):
        depth[name] = 1 + max(depth.get(earlier, 0) for earlier in before[name])
    return depth
