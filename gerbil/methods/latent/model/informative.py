"""Who informs a part of the model: respondents with an answer in it, or in any part that it predicts."""

from typing import NamedTuple

import numpy as np

from ....data.cells import RESTRICTED, Codes
from ..numerics.registers import Flags, kernel
from ..numerics.tables import Table, tabulate
from .system import Partition, System


class BlockAnswers(NamedTuple):
    source: int  # its row of codes
    silent: int  # an answer that says nothing of it, as the mass says nothing of the amount; or -1
    part: int


class Informative:
    def __init__(self, system: System, partition: Partition) -> None:
        self._feeds = partition.feeds
        self._blocks = tabulate(
            BlockAnswers,
            (
                BlockAnswers(block.source, int(block.states.argmin()) if block.part == "amount" else -1, part)
                for block, part in zip(system.blocks, partition.of_block, strict=True)
            ),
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
        for i in range(len(code) if block.part else 0):
            part[i] |= (code[i] >= 0) & (code[i] != silent) | (code[i] <= RESTRICTED)
    for early in range(1, len(informative)):
        for late in range(early + 1, len(informative)):
            part, fed = informative[early], informative[late]
            for i in range(len(part) if feeds[early, late] else 0):
                part[i] |= fed[i]
