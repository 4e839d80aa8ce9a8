"""Tables of integers whose columns have names, in kernels as well as in Python."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

# A structured array. A kernel reads `table[k].name`, and Python reads `table["name"]`.
Table = NDArray[Any]


def tabulate(kind: Any, rows: Iterable[tuple[int, ...]]) -> Table:
    """`kind` is the NamedTuple that names and describes the columns."""
    return np.array([tuple(row) for row in rows], np.dtype([(name, np.intp) for name in kind._fields]))
