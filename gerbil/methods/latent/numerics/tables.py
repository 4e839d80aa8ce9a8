"""Tables of integers whose columns have names, in kernels as well as in Python."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

# A structured array. A kernel reads `table[k].name`, and Python reads `table["name"]`.
Table = NDArray[Any]


def tabulate(kind: Any, rows: Iterable[tuple[int, ...]]) -> Table:
    """`kind` is the NamedTuple that names and describes the columns."""
    return np.array(list(map(tuple, rows)), np.dtype([(name, np.intp) for name in kind._fields]))


class Concatenation:
    """Arrays laid end to end."""

    def __init__(self) -> None:
        self.parts: list[NDArray[Any]] = []
        self.size = 0

    def add(self, part: NDArray[Any]) -> int:
        """Returns where it begins."""
        self.parts.append(part.ravel())
        self.size += part.size
        return self.size - part.size

    def joined(self, kind: type) -> NDArray[Any]:
        return np.concatenate([np.zeros(0, kind), *self.parts], dtype=kind, casting="unsafe")
