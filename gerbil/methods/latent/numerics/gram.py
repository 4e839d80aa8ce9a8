"""An equation's X'X, taken from its subsample's cross-products and added to its family's.

Its rows and columns keep the order that they have there, so that it is copied in long runs. `places` gives each
coefficient's row.
"""

import numpy as np

from .registers import Doubles, Floats, Indices, allocating, copy, inner, inner_allocating


@inner_allocating
def _runs(positions: Indices) -> Indices:
    """Where each run of consecutive positions begins, and where the last one ends."""
    starts, count = np.empty(len(positions) + 1, np.intp), 0
    for k in range(len(positions)):
        if k == 0 or positions[k] != positions[k - 1] + 1:
            starts[count] = k
            count += 1
    starts[count] = len(positions)
    return starts[: count + 1]


@allocating
def gather_gram(square: Floats, width: int, positions: Indices, gram: Floats) -> None:
    """gram = square[positions][:, positions]"""
    runs = _runs(positions)
    for k in range(len(positions)):
        _gather_row(square[positions[k] * width :], positions, runs, gram[k])


@inner
def _gather_row(source: Floats, positions: Indices, runs: Indices, target: Floats) -> None:
    for r in range(len(runs) - 1):
        first, end = runs[r], runs[r + 1]
        if end - first == 1:
            target[first] = source[positions[first]]
        else:
            copy(source[positions[first] :][: end - first], target[first:])


@inner_allocating
def add_gram(gram: Floats, weight: float, positions: Indices, total: Floats) -> None:
    """total[positions][:, positions] += weight * gram"""
    runs = _runs(positions)
    for k in range(len(positions)):
        _add_row(gram[k], np.float32(weight), positions, runs, total[positions[k]])


@inner
def _add_row(source: Floats, weight: np.float32, positions: Indices, runs: Indices, total: Floats) -> None:
    for r in range(len(runs) - 1):
        part, target = source[runs[r] : runs[r + 1]], total[positions[runs[r]] :]
        for j in range(len(part)):
            target[j] += weight * part[j]


@inner_allocating
def add_product(gram: Floats, places: Indices, vector: Doubles, sign: float, total: Doubles) -> None:
    """total += sign * X'X @ vector, for a vector that is often mostly zero."""
    count, rows, factors = 0, np.zeros(len(vector) + 3, np.intp), np.zeros(len(vector) + 3)
    placed, product = np.empty(len(vector)), np.zeros(len(vector))
    for k in range(len(vector)):
        placed[places[k]] = vector[k]
    for row in range(len(vector)):
        rows[count], factors[count] = row, placed[row]
        count += placed[row] != 0
    _add_rows(gram, rows[: count + -count % 4], factors, product)
    for k in range(len(vector)):
        total[k] += sign * product[places[k]]


@inner
def _add_rows(gram: Floats, rows: Indices, factors: Doubles, total: Doubles) -> None:
    for k in range(0, len(rows), 4):
        a, b, c, d = gram[rows[k]], gram[rows[k + 1]], gram[rows[k + 2]], gram[rows[k + 3]]
        w, x, y, z = factors[k], factors[k + 1], factors[k + 2], factors[k + 3]
        for j in range(len(total)):
            total[j] += w * a[j] + x * b[j] + y * c[j] + z * d[j]
