"""One draw from a normal posterior, given its precision matrix. At this size, LAPACK's time is mostly overhead."""

import numpy as np

from .registers import LANES, Doubles, allocating, fused, kernel, load, repeat, store

STRETCH = 2 * LANES  # doubles in four registers


@allocating
def blank_system(size: int) -> Doubles:
    """Room for the upper triangle of a matrix, with a right-hand side in column `size`."""
    return np.zeros((size + 1, size + 1 + STRETCH))


@allocating
def solve_with_noise(system: Doubles, sd: float, rng: np.random.Generator) -> Doubles:
    """A draw from N(matrix^-1 right, sd^2 matrix^-1). The Cholesky factor is the paper's sweep."""
    size = len(system) - 1
    _factorise(system, size)
    drawn = np.empty(size)
    for k in range(size - 1, -1, -1):
        value, row, rest = system[k, size] + sd * rng.standard_normal(), system[k, k + 1 :], drawn[k + 1 :]
        for j in range(len(rest)):
            value -= row[j] * rest[j]
        drawn[k] = value / system[k, k]
    return drawn


@kernel
def _factorise(system: Doubles, size: int) -> None:
    """Overwrite the matrix with its Cholesky factor U, two rows at a time, and the right side with U'^-1 right."""
    for k in range(0, size, 2):
        for j in range(k, size + 1, STRETCH):
            upper, lower = load(system, k, j, STRETCH), load(system, k + 1, j, STRETCH)
            for m in range(k):
                above = load(system, m, j, STRETCH)
                upper = fused(repeat(-system[m, k], STRETCH), above, upper)
                lower = fused(repeat(-system[m, k + 1], STRETCH), above, lower)
            store(system, k, j, upper)
            store(system, k + 1, j, lower)
        first, second = system[k, k : size + 1], system[k + 1, k : size + 1]
        _scale(first)
        if k + 1 < size:
            factor = first[1]
            for j in range(len(second)):
                second[j] -= factor * first[j]
            _scale(second[1:])


@kernel
def _scale(row: Doubles) -> None:
    if row[0] <= 0:
        raise ArithmeticError("A posterior precision matrix is not positive definite.")
    factor = 1 / np.sqrt(row[0])
    for j in range(len(row)):
        row[j] *= factor
