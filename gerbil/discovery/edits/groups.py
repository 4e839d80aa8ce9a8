"""Items that belong to a group and not to its members, as a teacher's do in a table of pupils.

A relation among such items has one piece of evidence for each group. Groups are those of the declared clusters, and of
any other column that could be an identifier.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from ..sample import Answers, Sample

FEWEST_CODES, FEWEST_NUMBERS = 20, 150  # distinct values of an identifier; the second is more than there are ages
SHARED = 0.98  # the intraclass correlation of an item that belongs to the group


def _may_identify(answers: Answers) -> bool:
    if answers.item.kind == "categorical":
        return len(answers.levels) >= FEWEST_CODES
    return len(answers.levels) >= FEWEST_NUMBERS and isinstance(answers.levels[0], int)


class Groups:
    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._groupings = [*sample.identifiers, *(each.level for each in sample.items.values() if _may_identify(each))]
        self._sizes: dict[str, NDArray[np.float64]] = {}

    def _repeats(self, answers: Answers, group: NDArray[np.int32]) -> float:
        """The respondents who share each answer, on average; 1 if the item varies within the groups."""
        if group is answers.level and answers.item.discrete:  # what its own levels decide is a rule, as a region is
            return 1
        cells = answers.answered & (group >= 0)
        member, level = group[cells], answers.level[cells].astype(np.float64)
        sizes = np.bincount(member)
        if (freedom := len(member) - np.count_nonzero(sizes)) < len(member) / 3 or not len(member):
            return 1
        within = level - (np.bincount(member, level) / np.maximum(sizes, 1))[member]
        if within @ within / freedom > (1 - SHARED) * level.var():
            return 1
        return max(1, len(member) / np.count_nonzero(sizes) * self._sample.independence(cells) / self._sample.share)

    def repeats(self, names: Iterable[str]) -> float:
        """The most respondents that share one piece of evidence on these items."""
        items = [self._sample.items[name] for name in names if name in self._sample.items]
        for each in (each for each in items if each.name not in self._sizes):
            self._sizes[each.name] = np.array([self._repeats(each, group) for group in self._groupings])
        return float(np.min([self._sizes[each.name] for each in items], 0).max(initial=1))
