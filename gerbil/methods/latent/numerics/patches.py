"""Cross-products of a slab of respondents, a patch of pairs at a time.

Rows that hold only 0 and 1 are also kept as bits, and the products of such rows are counts of common bits.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .normal import ONE, ZERO
from .registers import LANES, Doubles, Flags, Floats, aligned, copy, count_bits, fused, inner, load, repeat, total

DOWN, ACROSS = 4, 3  # a patch, whose sums fit in the registers together
SLAB = 1024  # respondents summed in float32, before a sum goes on in float64
WORDS = SLAB // 32


class Slab(NamedTuple):
    values: Floats  # [row, respondent]
    words: NDArray[np.uint32]  # bit b of word w is respondent b * WORDS + w
    bits: NDArray[np.uint64]  # the same memory
    is_binary: Flags


def blank_slab(rows: int) -> Slab:
    """With room for the patches at its edge. One more cache line to a row spreads the rows over the cache's sets."""
    words = np.zeros((rows + DOWN, WORDS), np.uint32)
    return Slab(aligned(rows + DOWN, SLAB + 16), words, words.view(np.uint64), np.zeros(rows + DOWN, bool))


@inner
def gather_row(source: Floats, chosen: NDArray[np.uint32], slab: Slab, row: int) -> None:
    """With zeros up to a whole number of words."""
    n, target = len(chosen), slab.values[row]
    if chosen[n - 1] - chosen[0] == n - 1:
        copy(source[chosen[0] : chosen[0] + n], target)
    else:
        for i in range(n):
            target[i] = source[chosen[i]]
    for i in range(n, n + -n % WORDS):
        target[i] = ZERO
    # For a few respondents, counting a whole slab's bits would be the slower.
    slab.is_binary[row] = n > SLAB // 4 and _is_binary(target[:WORDS]) and _is_binary(target[:n])
    if slab.is_binary[row]:
        _pack(target[: n + -n % WORDS], slab.words[row])


@inner
def _is_binary(values: Floats) -> bool:
    others = np.int32(0)
    for i in range(len(values)):
        others |= np.int32((values[i] != ZERO) & (values[i] != ONE))
    return bool(others == 0)


@inner
def _pack(values: Floats, words: NDArray[np.uint32]) -> None:
    for w in range(len(words)):
        words[w] = 0
    for b in range(len(values) // WORDS):
        part, bit = values[b * WORDS :], np.uint32(1 << b)
        for w in range(len(words)):
            words[w] |= bit if part[w] != ZERO else np.uint32(0)


@inner
def add_patch(slab: Slab, down: int, across: int, n: int, sums: Doubles) -> None:
    """sums += rows[down : down + DOWN] @ rows[across : across + ACROSS].T"""
    binary = True
    for k in range(DOWN):
        binary &= slab.is_binary[down + k] & slab.is_binary[across + min(k, ACROSS - 1)]
    if binary:
        _count(slab.bits[down:], slab.bits[across:], sums)
    else:
        _multiply(slab.values[down:], slab.values[across:], n, sums)


@inner
def _count(down: NDArray[np.uint64], across: NDArray[np.uint64], sums: Doubles) -> None:
    for k in range(DOWN):
        x = y = z = 0
        for w in range(WORDS // 2):
            x += count_bits(down[k, w] & across[0, w])
            y += count_bits(down[k, w] & across[1, w])
            z += count_bits(down[k, w] & across[2, w])
        sums[k, 0] += x
        sums[k, 1] += y
        sums[k, 2] += z


@inner
def _multiply(down: Floats, across: Floats, n: int, sums: Doubles) -> None:
    ax = ay = az = bx = by = bz = cx = cy = cz = dx = dy = dz = repeat(ZERO, LANES)
    for i in range(0, n, LANES):
        x, y, z = load(across, 0, i, LANES), load(across, 1, i, LANES), load(across, 2, i, LANES)
        a = load(down, 0, i, LANES)
        ax, ay, az = fused(a, x, ax), fused(a, y, ay), fused(a, z, az)
        b = load(down, 1, i, LANES)
        bx, by, bz = fused(b, x, bx), fused(b, y, by), fused(b, z, bz)
        c = load(down, 2, i, LANES)
        cx, cy, cz = fused(c, x, cx), fused(c, y, cy), fused(c, z, cz)
        d = load(down, 3, i, LANES)
        dx, dy, dz = fused(d, x, dx), fused(d, y, dy), fused(d, z, dz)
    for k, (x, y, z) in enumerate(((ax, ay, az), (bx, by, bz), (cx, cy, cz), (dx, dy, dz))):
        sums[k, 0] += total(x)
        sums[k, 1] += total(y)
        sums[k, 2] += total(z)
