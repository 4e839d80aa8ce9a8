"""A chunk of respondents, encoded."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Codes = NDArray[np.int16]  # [column, respondent]

MISSING = -1  # needs an answer, unless an imputed gate turns out to skip it
SKIPPED = -2  # known not to have been asked
ABSENT = -3  # the respondent has no row at this wave, and none is to be added
LIMITED = -4  # LIMITED - s: missing, and confined to the codes of `allowed[s]`


@dataclass(frozen=True, eq=False)
class Cells:
    """Respondents come in order of the last wave that they answered, so that drop-outs lie together."""

    codes: Codes
    allowed: NDArray[np.bool_]  # [set, code], padded with False
    tangled: NDArray[np.int64]  # respondents whose limits depend on other missing cells; see `limits.untangle`

    @property
    def wanted(self) -> NDArray[np.bool_]:
        """The cells whose imputations can reach the output."""
        return (self.codes == MISSING) | (self.codes <= LIMITED)
