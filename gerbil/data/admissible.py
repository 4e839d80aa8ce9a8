"""The sets of codes to which missing cells are restricted, while they are being narrowed down."""

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .cells import MISSING, RESTRICTED, Codes
from .entries import Mask

MAX_SETS = 20_000  # in one chunk; int16 leaves room for those that `scan_joint_gates` adds


def too_many_sets() -> InputError:
    return InputError(
        f"The skip rules confine missing gates in more than the limit of {MAX_SETS:,} different ways. "
        "Round the continuous items that `asked_if` compares with one another."
    )


class Restrictions:
    """Edits `codes` in place. A restricted cell stays MISSING there until `mark` is called."""

    def __init__(self, codes: Codes) -> None:
        self.codes = codes
        self._sets: list[Mask] = []
        self._numbers: dict[bytes, int] = {}
        self._limit: dict[int, NDArray[np.intp]] = {}  # by column: each respondent's set, or -1

    def _number(self, admissible: Mask) -> int:
        number = self._numbers.setdefault(admissible.tobytes(), len(self._sets))
        if number == len(self._sets):
            self._sets.append(admissible)
        return number

    def narrow(self, index: int, respondents: NDArray[np.intp], sets: Mask, which: NDArray[np.intp] | int = 0) -> None:
        """Restrict each respondent's cell to `sets[which]` too, unless that would leave it no code."""
        if not len(respondents):
            return
        limit = self._limit.setdefault(index, np.full(self.codes.shape[1], -1))
        pairs, pair_of = np.unique((limit[respondents] + 1) * len(sets) + which, return_inverse=True)
        numbers = []
        for pair in pairs.tolist():
            old, new = pair // len(sets) - 1, sets[pair % len(sets)]
            both = new if old < 0 else new & self._sets[old]
            numbers.append(self._number(both) if both.any() and not both.all() else old)
        limit[respondents] = np.array(numbers)[pair_of]

    def _restricted(self, index: int) -> tuple[NDArray[np.intp], list[Mask], NDArray[np.intp]]:
        """A column's restricted respondents, the sets in use, and each one's position among those."""
        if index not in self._limit:
            return np.zeros(0, np.intp), [], np.zeros(0, np.intp)
        respondents = np.flatnonzero((self._limit[index] >= 0) & (self.codes[index] == MISSING))
        numbers, which = np.unique(self._limit[index][respondents], return_inverse=True)
        return respondents, [self._sets[number] for number in numbers], which

    def lies_within(self, index: int, codes: Mask) -> Mask:
        """Whose cell is known to hold one of these codes."""
        within = (self.codes[index] >= 0) & codes[self.codes[index].clip(0)]
        respondents, sets, which = self._restricted(index)
        within[respondents] = np.array([codes[admissible].all() for admissible in sets], np.bool_)[which]
        return within

    def settle_certain(self, index: int) -> None:
        """Replace each limit that leaves one code by that code."""
        respondents, sets, which = self._restricted(index)
        certain = [admissible.argmax() if admissible.sum() == 1 else MISSING for admissible in sets]
        self.codes[index, respondents] = np.array(certain, np.int16)[which]

    def mark(self) -> Mask:
        """Write the marks into the codes, and return the sets to which they refer."""
        used: dict[int, int] = {}
        for index in sorted(self._limit):
            respondents, sets, which = self._restricted(index)
            marks = [RESTRICTED - used.setdefault(self._number(admissible), len(used)) for admissible in sets]
            if len(used) > MAX_SETS:
                raise too_many_sets()
            self.codes[index, respondents] = np.array(marks, np.int16)[which]
        return stack_sets([self._sets[number][None] for number in used])


def stack_sets(blocks: list[Mask]) -> Mask:
    """Blocks of sets, one below the other, padded with False."""
    stacked = np.zeros((sum(map(len, blocks)), max((block.shape[1] for block in blocks), default=1)), np.bool_)
    start = 0
    for block in blocks:
        stacked[start : start + len(block), : block.shape[1]] = block
        start += len(block)
    return stacked


def admissible_codes(codes: Codes, admissible: Mask, width: int) -> Mask:
    """[cell, code] for cells that are MISSING or RESTRICTED."""
    sets = np.ones((len(codes), width), np.bool_)
    if (restricted := codes <= RESTRICTED).any():
        sets[restricted] = False
        sets[restricted, : admissible.shape[1]] = admissible[RESTRICTED - codes[restricted], :width]
    return sets
