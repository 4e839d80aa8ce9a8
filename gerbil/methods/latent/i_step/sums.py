"""A batch's precision-weighted sums in a tile, and the residuals that a panel's are taken from; see `schedule`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..numerics.normal import ONE, ZERO
from ..numerics.registers import Floats, Indices, copy, fused, inner, load, repeat, store
from .inputs import PANEL
from .links import Links
from .schedule import STRIP, Schedule

DEPTH = 48  # terms whose rows of a tile stay in a core's nearest cache


@inner
def sum_outside(batch: Any, n: int, schedule: Schedule, entries: Floats, tile: Floats, sums: Floats) -> None:
    for s in range(batch.first_strip, batch.first_update):
        strip = schedule.strips[s]
        terms = schedule.terms[strip.first_term : strip.end_term]
        for k in range(0, max(len(terms), 1), DEPTH):
            at = strip.entries_at + STRIP * k
            _multiply(tile, n, terms[k : k + DEPTH], entries[at:], sums, schedule.targets[s], k > 0)


@inner
def _multiply(
    tile: Floats, n: int, terms: NDArray[np.uint32], entries: Floats, sums: Floats, rows: Indices, adds: bool
) -> None:
    """sums[rows] = entries' @ tile[terms], or += that, with the entries as [term, STRIP]."""
    for i in range(0, n, PANEL):
        a = b = c = d = e = f = repeat(ZERO, PANEL)
        if adds:
            a, b, c = load(sums, rows[0], i, PANEL), load(sums, rows[1], i, PANEL), load(sums, rows[2], i, PANEL)
            d, e, f = load(sums, rows[3], i, PANEL), load(sums, rows[4], i, PANEL), load(sums, rows[5], i, PANEL)
        for k in range(len(terms)):
            x, w = load(tile, terms[k], i, PANEL), STRIP * k
            a, b = fused(repeat(entries[w], PANEL), x, a), fused(repeat(entries[w + 1], PANEL), x, b)
            c, d = fused(repeat(entries[w + 2], PANEL), x, c), fused(repeat(entries[w + 3], PANEL), x, d)
            e, f = fused(repeat(entries[w + 4], PANEL), x, e), fused(repeat(entries[w + 5], PANEL), x, f)
        store(sums, rows[0], i, a), store(sums, rows[1], i, b), store(sums, rows[2], i, c)
        store(sums, rows[3], i, d), store(sums, rows[4], i, e), store(sums, rows[5], i, f)


@inner
def sum_inside(lines: Any, n: int, schedule: Schedule, entries: Floats, tile: Floats, sums: Floats) -> None:
    """sums[r] += entries @ tile[terms], for each line r."""
    for r, line in enumerate(lines):
        terms, own = schedule.terms[line.first_term : line.end_term], entries[line.entries_at :]
        for i in range(0, n if len(terms) else 0, PANEL):
            total = load(sums, r, i, PANEL)
            for k in range(len(terms)):
                total = fused(repeat(own[k], PANEL), load(tile, terms[k], i, PANEL), total)
            store(sums, r, i, total)


@inner
def write_residuals(
    batch: Any, n: int, summed: bool, schedule: Schedule, entries: Floats, tile: Floats, sums: Floats
) -> None:
    """A forward batch's sums are its equations' weighted residuals, but for their own latents."""
    lines = schedule.lines[batch.first_line : batch.end_line]
    if not summed:
        sum_outside(batch, n, schedule, entries, tile, sums)
        sum_inside(lines, n, schedule, entries, tile, sums)
    for r, line in enumerate(lines):
        if schedule.equation_of[line.row] >= 0:
            own = entries[line.own_entries_at + line.place * (line.width + 1)]
            residual, latent, total = tile[schedule.size + schedule.equation_of[line.row]], tile[line.row], sums[r]
            for i in range(n):
                residual[i] = total[i] + own * latent[i]


@inner
def _changing_row(batch: Any, schedule: Schedule, k: int) -> int:
    line = batch.first_line + k
    is_line = line < batch.end_line
    return schedule.lines[line].row if is_line else schedule.products[batch.first_product + line - batch.end_line]


@inner
def save_rows(batch: Any, n: int, schedule: Schedule, tile: Floats) -> None:
    for k in range(batch.end_line - batch.first_line + batch.end_product - batch.first_product):
        copy(tile[_changing_row(batch, schedule, k), :n], tile[schedule.saved + k])


@inner
def update_residuals(batch: Any, n: int, schedule: Schedule, entries: Floats, tile: Floats) -> None:
    """q += D^-1 A (x - saved x)"""
    for k in range(batch.end_line - batch.first_line + batch.end_product - batch.first_product):
        now, change = tile[_changing_row(batch, schedule, k)], tile[schedule.saved + k]
        for i in range(n):
            change[i] = now[i] - change[i]
        for i in range(n, len(change)):  # or what lies beyond a short tile's end would grow without bound
            change[i] = ZERO
    for s in range(batch.first_update, batch.end_strip):
        strip = schedule.strips[s]
        terms = schedule.terms[strip.first_term : strip.end_term]
        _multiply(tile, n, terms, entries[strip.entries_at :], tile, schedule.targets[s], np.bool_(True))


@inner
def find_residuals(tile: Floats, n: int, e: int, links: Links, residuals: Floats, row: int) -> None:
    """residuals[row] = z - X beta, for one equation. Two running sums, so that neither waits for its last term."""
    own = slice(links.term_starts[e], links.term_starts[e + 1])
    terms, beta = links.term_rows[own], links.coefficients[own]
    for i in range(0, n, PANEL):
        even, odd = repeat(ZERO, PANEL), repeat(beta[0] if len(terms) % 2 else ZERO, PANEL)  # the intercept
        for k in range(len(terms) % 2, len(terms), 2):
            even = fused(repeat(beta[k], PANEL), load(tile, terms[k], i, PANEL), even)
            odd = fused(repeat(beta[k + 1], PANEL), load(tile, terms[k + 1], i, PANEL), odd)
        minus = repeat(-ONE, PANEL)
        store(residuals, row, i, fused(minus, even, fused(minus, odd, load(tile, links.rows[e], i, PANEL))))
