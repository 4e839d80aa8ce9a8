"""The sets of codes to which missing cells are confined, while they are being narrowed down."""

import numpy as np
from numpy.typing import NDArray

from ..cells import LIMITED, MISSING, Codes
from ..errors import InputError
from .entries import Mask

MAX_SETS = 20_000  # in one chunk; int16 leaves room for those that `limits.untangle` adds


def too_many_sets() -> InputError:
    return InputError(
        f"The skip rules confine missing gates in more than the limit of {MAX_SETS:,} different ways. "
        "Round the continuous items that `asked_if` compares with one another."
    )


class Confinement:
    """Edits `codes` in place. A limited cell stays MISSING there until `mark` is called."""

    def __init__(self, codes: Codes) -> None:
        self.codes = codes
        self._sets: list[Mask] = []
        self._numbers: dict[bytes, int] = {}
        self._limit: dict[int, NDArray[np.intp]] = {}  # by column: each respondent's set, or -1

    def _number(self, allowed: Mask) -> int:
        number = self._numbers.setdefault(allowed.tobytes(), len(self._sets))
        if number == len(self._sets):
            self._sets.append(allowed)
        return number

    def narrow(self, place: int, respondents: NDArray[np.intp], sets: Mask, which: NDArray[np.intp] | int = 0) -> None:
        """Confine each respondent's cell to `sets[which]` too, unless that would leave it no code."""
        if not len(respondents):
            return
        limit = self._limit.setdefault(place, np.full(self.codes.shape[1], -1))
        pairs, pair_of = np.unique((limit[respondents] + 1) * len(sets) + which, return_inverse=True)
        numbers = []
        for pair in pairs.tolist():
            old, new = pair // len(sets) - 1, sets[pair % len(sets)]
            both = new if old < 0 else new & self._sets[old]
            numbers.append(self._number(both) if both.any() and not both.all() else old)
        limit[respondents] = np.array(numbers)[pair_of]

    def _limited(self, place: int) -> tuple[NDArray[np.intp], list[Mask], NDArray[np.intp]]:
        """A column's limited respondents, the sets in use, and each one's position among those."""
        if place not in self._limit:
            return np.zeros(0, np.intp), [], np.zeros(0, np.intp)
        respondents = np.flatnonzero((self._limit[place] >= 0) & (self.codes[place] == MISSING))
        numbers, which = np.unique(self._limit[place][respondents], return_inverse=True)
        return respondents, [self._sets[number] for number in numbers], which

    def lies_within(self, place: int, codes: Mask) -> Mask:
        """Whose cell is known to hold one of these codes."""
        within = (self.codes[place] >= 0) & codes[self.codes[place].clip(0)]
        respondents, sets, which = self._limited(place)
        within[respondents] = np.array([codes[allowed].all() for allowed in sets], np.bool_)[which]
        return within

    def settle_certain(self, place: int) -> None:
        """Replace each limit that leaves one code by that code."""
        respondents, sets, which = self._limited(place)
        certain = [allowed.argmax() if allowed.sum() == 1 else MISSING for allowed in sets]
        self.codes[place, respondents] = np.array(certain, np.int16)[which]

    def mark(self) -> Mask:
        """Write the limits into the codes, and return the sets to which they refer."""
        used: dict[int, int] = {}
        for place in sorted(self._limit):
            respondents, sets, which = self._limited(place)
            marks = [LIMITED - used.setdefault(self._number(allowed), len(used)) for allowed in sets]
            if len(used) > MAX_SETS:
                raise too_many_sets()
            self.codes[place, respondents] = np.array(marks, np.int16)[which]
        return stack_sets([self._sets[number][None] for number in used])


def stack_sets(blocks: list[Mask]) -> Mask:
    """Blocks of sets, one below the other, padded with False."""
    stacked = np.zeros((sum(map(len, blocks)), max((block.shape[1] for block in blocks), default=1)), np.bool_)
    start = 0
    for block in blocks:
        stacked[start : start + len(block), : block.shape[1]] = block
        start += len(block)
    return stacked


def permitted(codes: Codes, allowed: Mask, width: int) -> Mask:
    """[cell, code] for cells that are MISSING or LIMITED."""
    sets = np.ones((len(codes), width), np.bool_)
    if (limited := codes <= LIMITED).any():
        sets[limited] = False
        sets[limited, : allowed.shape[1]] = allowed[LIMITED - codes[limited], :width]
    return sets
