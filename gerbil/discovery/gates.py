"""Every item as a possible gate, in a few bins each, so that all can be screened at once for one follow-up."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..data.cells import ABSENT, MISSING, SKIPPED
from ..data.entries import Mask
from .sample import Answers, count_bits, to_bits
from .splits import LEAK, MOST_LEVELS

TAIL = np.array([0.004, 0.01, 0.02, 0.04, 0.08, 0.15, 0.25, 0.37])
SHARES = np.r_[TAIL, 0.5, 1 - TAIL[::-1]]  # at which an amount is cut; finely in the tails, where skips begin
TRIED = 16  # gates that pass the screen, and are then judged on their own levels


def _bins(gate: Answers) -> Mask:
    """[bin, cell]. The first bin holds the cells that were not asked."""
    count = len(gate.levels)
    starts = np.arange(count)
    if count > MOST_LEVELS and not gate.item.discrete:
        shares = np.cumsum(np.bincount(gate.level[gate.answered], minlength=count)) / gate.answered.sum()
        at = shares.searchsorted(SHARES)
        starts = np.unique(np.r_[0, 1, at, count - 1])
    ends = np.r_[starts[1:], count]
    return np.vstack([gate.level == SKIPPED, (gate.level >= starts[:, None]) & (gate.level < ends[:, None])])


class Gates:
    def __init__(self, items: Iterable[Answers]) -> None:
        self.items = {each.name: each for each in items if len(each.levels) > 1}
        self.names = list(self.items)
        blocks = [to_bits(_bins(gate)) for gate in self.items.values()]
        self._bits = np.concatenate(blocks) if blocks else np.zeros((0, 0), np.uint64)
        self._sizes = np.array([len(block) for block in blocks], np.intp)
        self._starts = np.cumsum(self._sizes) - self._sizes

    def mark_unasked(self, name: str, unasked: Mask, asked: Mask) -> None:
        """Once an item has a rule, its blanks outside the rule are no longer missing, or not ticked."""
        if gate := self.items.get(name):
            level = np.where(
                unasked & (gate.level != ABSENT) & ((gate.level == MISSING) | ~asked), np.int32(SKIPPED), gate.level
            )
            self.items[name] = replace(gate, level=level)
            at, skipped = self.names.index(name), to_bits(level == SKIPPED)
            self._bits[self._starts[at] : self._starts[at] + self._sizes[at]] &= ~skipped
            self._bits[self._starts[at]] = skipped

    def screen(
        self, rows: Mask, asked: Mask, barred: set[str], least: float = 5
    ) -> tuple[list[Answers], list[Answers]]:
        """The gates likeliest to have closed levels that lack `least` answers, and those likeliest to have a route."""
        if not self.names:
            return [], []
        size, given = (count_bits(self._bits & to_bits(cells)) for cells in (rows, rows & asked))

        def total(by_bin: NDArray[Any]) -> NDArray[Any]:
            return np.add.reduceat(by_bin, self._starts)

        rate = (total(given**2 / np.maximum(size, 1)) / np.maximum(total(given), 1)).repeat(self._sizes)
        shut = size * (given <= np.maximum(3 * LEAK * size * rate, size * rate >= 10))
        unasked, shut[self._starts] = shut[self._starts], 0
        closing = (total(shut) + unasked) * (total(shut * rate) >= least)
        mean = (total(given) / np.maximum(total(size), 1)).repeat(self._sizes)
        spread = total((given - size * mean) ** 2 / np.maximum(size * mean * (1 - mean), 1)) - self._sizes
        return self._best(closing, barred, TRIED), self._best(spread * (spread >= 30), barred, TRIED // 2)

    def _best(self, scores: NDArray[Any], barred: set[str], most: int) -> list[Answers]:
        """In the order of the columns, so that of two gates that do equally well the earlier is taken."""
        ranked = (self.names[at] for at in np.argsort(-scores, kind="stable")[: np.count_nonzero(scores)])
        chosen = [name for name in ranked if name not in barred][:most]
        return [self.items[name] for name in sorted(chosen, key=self.names.index)]
