"""A chunk of respondents, encoded."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

Codes = NDArray[np.int16]  # [column, respondent]

MISSING = -1  # needs an answer, unless an imputed gate turns out to skip it
SKIPPED = -2  # known not to have been asked
ABSENT = -3  # the respondent has no row at this wave, and none is to be added
RESTRICTED = -4  # RESTRICTED - s: missing, and restricted to the codes of `admissible[s]`


def is_wanted(codes: Codes) -> NDArray[np.bool_]:
    return (codes == MISSING) | (codes <= RESTRICTED)


@dataclass(frozen=True, eq=False)
class Cells:
    """Respondents come in order of the last wave that they answered, so that drop-outs lie together."""

    codes: Codes
    admissible: NDArray[np.bool_]  # [set, code], padded with False
    joint: NDArray[np.int64]  # respondents whose admissible codes depend on other missing cells; see `scan_joint_gates`
    # [column, respondent in `joint`]: the mark that such a cell has whatever the others hold; 0 for other cells
    own_marks: Codes = field(default_factory=lambda: np.zeros((0, 0), np.int16))
    # what the skip rules read, for respondents with a missing gate; see `constraints.rule_inputs`
    rule_inputs: NDArray[np.uint8] = field(default_factory=lambda: np.zeros(0, np.uint8))
    bounded: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, np.int64))  # respondents under some edit
    # [respondent in `bounded`, slot, (low, high)] and [respondent in `bounded`, slot]; see `constraints.edits`
    domains: NDArray[np.float64] = field(default_factory=lambda: np.zeros((0, 0, 2)))
    status: NDArray[np.int8] = field(default_factory=lambda: np.zeros((0, 0), np.int8))
    # [level, wave, respondent]: the clusters, numbered from 0 within the chunk; empty where they are unknown
    clusters: NDArray[np.int32] = field(default_factory=lambda: np.zeros((0, 0, 0), np.int32))

    @property
    def wanted(self) -> NDArray[np.bool_]:
        """The cells whose imputations can reach the output."""
        return is_wanted(self.codes)
