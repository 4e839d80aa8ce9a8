"""Products of matrices that are often mostly zero."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

SPARSE = 0.04  # share of nonzero entries below which a sparse product is the cheaper


def crossed(matrix: NDArray[Any]) -> NDArray[Any]:
    """matrix' matrix"""
    if matrix.shape[1] > 300 and np.count_nonzero(matrix) < SPARSE * matrix.size:
        thin = csr_array(matrix)
        return (thin.T @ thin).toarray()
    return matrix.T @ matrix
