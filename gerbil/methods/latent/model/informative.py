"""Who informs a part of the model: respondents with an answer in it, or in any part that it predicts."""

from typing import NamedTuple

import numpy as np

from ....data.cells import RESTRICTED, Codes
from ..numerics.registers import Flags, kernel
from ..numerics.tables import Table, tabulate
from .blocks import LatentBlock
from .system import Partition, System


class BlockAnswers(NamedTuple):
    source: int  # its row of codes
    first: int  # the codes that say something of it, as far as `last`
    last: int
    silent: int  # one among those that does not, as the mass says nothing of the amount; or -1
    part: int


def _answers(block: LatentBlock, part: int) -> BlockAnswers:
    first, last = np.flatnonzero(block.states >= 0)[[0, -1]] if block.part == "position" else (0, len(block.states) - 1)
    return BlockAnswers(block.source, first, last, int(block.states.argmin()) if block.part == "amount" else -1, part)


class Informative:
    def __init__(self, system: System, partition: Partition) -> None:
        self._feeds = partition.feeds
        self._blocks = tabulate(
            BlockAnswers,
            (_answers(*each) for each in zip(system.blocks, partition.of_block, strict=True)),
        )

    def respondents(self, codes: Codes) -> Flags:
        """[part, respondent]. A restricted cell counts as an answer, and part 0 has everybody."""
        informative = np.zeros((len(self._feeds), codes.shape[1]), dtype=bool)
        informative[0] = True
        _mark(codes, self._blocks, self._feeds, informative)
        return informative


@kernel
def _mark(codes: Codes, blocks: Table, feeds: Flags, informative: Flags) -> None:
    for block in blocks:
        code, silent, part = codes[block.source], np.int16(block.silent), informative[block.part]
        first, last = np.int16(block.first), np.int16(block.last)
        for i in range(len(code) if block.part else 0):
            part[i] |= (code[i] >= first) & (code[i] <= last) & (code[i] != silent) | (code[i] <= RESTRICTED)
    for early in range(1, len(informative)):
        for late in range(early + 1, len(informative)):
            part, fed = informative[early], informative[late]
            for i in range(len(part) if feeds[early, late] else 0):
                part[i] |= fed[i]
