"""Sampled thresholds for ordered items, by a move that mixes at any number of respondents.

A threshold drawn between the latents on either side of it can move by about 1 / n. Here it takes them along instead:
each latent keeps its relative place between its two thresholds, so shifting one by e adds e * hat(z) to the latent,
where the hat is 1 at the threshold and falls to 0 at its neighbours. With the hats as extra rows of the cross-products,
the shift's exact conditional is a normal times the Jacobian, and the cross-products follow it by linear algebra.

Two thresholds of each item stay put, because its equation's intercept and variance are free.

A continuous item has a cut between every two values. Only its extremes and quartiles move, and the other cuts go along
as the latents do. So its scale is learnt: one on which effects add up and the noise is even.
"""

from collections.abc import Container
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....data.cells import Codes
from ..model.blocks import Unit
from ..model.system import System
from ..numerics.normal import ONE, OPEN, ZERO, Float
from ..numerics.registers import Doubles, Floats, Indices, allocating, kernel, scalar
from .cross_products import CrossProducts
from .regressions import Priors

BOUND = 8.0  # the thresholds' prior is flat between -BOUND and BOUND
SWEEPS = 2
QUARTILES = (0.25, 0.5, 0.75)


class Turn(NamedTuple):
    """The thresholds that move in one iteration. Hats cost rows, so in a wide table items take turns."""

    # [hat, (row of the matrix, place in the cuts, column, group, whether missing cells move too, places of the knots on
    # either side, row among the latents)]
    hats: Indices
    places: Indices  # [hat, group]: of the latent row in that group's cross-products, or -1


def _knots(unit: Unit) -> tuple[Indices, list[int]]:
    """The cuts that others keep their places between, with both open ends, and which of those are sampled."""
    levels, shares = len(unit.counts), np.r_[0, np.cumsum(unit.counts)] / unit.counts.sum()
    knots = np.arange(levels + 1)
    if unit.sampled == "none":
        return knots, []
    if unit.sampled == "knots":
        knots = np.unique([0, 1, *(1 + np.abs(shares[1:-1, None] - QUARTILES).argmin(0)), levels - 1, levels])
    # Pin the thresholds that the data know best: the one near each quartile with the most answers around it.
    shares = shares[knots[1:-1]]
    low = int(np.abs(shares - 0.25).argmin())
    firmness = np.abs(shares - shares[low]) * shares * (1 - shares)
    high = int(np.where(np.arange(len(shares)) == low, -1, firmness).argmax())
    return knots, [k + 1 for k in range(len(shares)) if k not in (low, high)]


def schedule(system: System, cuts_at: Indices, ruled: Container[int]) -> list[Indices]:
    """The hats of each turn. `ruled` has the columns that skip rules may limit."""
    room = 16 + system.size // 32
    turns: list[list[tuple[int, ...]]] = [[]]
    source = {equation.row: k for k, equation in enumerate(system.equations)}
    for unit, row, group in zip(system.units, system.unit_rows, system.groups.of_unit, strict=True):
        knots, free = _knots(unit)
        at, moves_all = cuts_at[row] + knots, unit.features is not None or unit.column in ruled
        if turns[-1] and free and len(turns[-1]) + len(free) > room:
            turns.append([])
        turns[-1] += [(row, at[k], unit.source, group, moves_all, at[k - 1], at[k + 1], source[row]) for k in free]
    return [np.array(turn, dtype=np.intp).reshape(-1, 8) for turn in turns]


class Cuts:
    """All latents' cuts, end to end, given the sampled ones."""

    def __init__(self, start: Floats, hats: Indices) -> None:
        self.start, self.sampled = start, hats[:, 1]
        spans = np.unique(np.r_[hats[:, [5, 1]], hats[:, [1, 6]]], axis=0)
        self._between = np.concatenate([np.zeros(0, np.intp), *(np.arange(low + 1, high) for low, high in spans)])
        self._low, self._high = spans.repeat(spans[:, 1] - spans[:, 0] - 1, axis=0).T
        self._share = (start[self._between] - start[self._low]) / (start[self._high] - start[self._low])

    def given(self, thresholds: Floats) -> Floats:
        cuts = self.start.copy()
        cuts[self.sampled] = thresholds
        cuts[self._between] = cuts[self._low] + self._share * (cuts[self._high] - cuts[self._low])
        return cuts


def locate(hats: Indices, products: CrossProducts) -> Turn:
    places = [np.where(np.isin(hats[:, 0], rows), rows.searchsorted(hats[:, 0]), -1) for rows in products.rows]
    return Turn(hats, np.ascontiguousarray(np.array(places, dtype=np.intp).T))


@scalar
def is_bound(code: int, moves_all: int) -> bool:
    """A missing cell's latent is bound to no threshold, unless later equations or skip rules see its level."""
    return (code >= 0) | (moves_all == 1)


@scalar
def hat_height(z: Float, low: Float, cut: Float, high: Float) -> Float:
    return max(min((z - low) / (cut - low), (high - z) / (high - cut)), ZERO)


@kernel
def raise_hats(
    matrix: Floats, size: int, codes: Codes, fitted: NDArray[np.bool_], hats: Indices, cuts: Floats, counts: Doubles
) -> None:
    """Write the hats below row `size`, and into `counts` the cells under each one's lower and upper slope."""
    for h in range(len(hats)):
        row, at, column, group, moves_all, before, after, _ = hats[h]
        low, cut, high = cuts[before], cuts[at], cuts[after]
        latent, code, hat, active = matrix[row], codes[column], matrix[size + h], fitted[group]
        below = above = ZERO
        for i in range(len(latent)):
            moves = active[i] & is_bound(code[i], moves_all)
            hat[i] = hat_height(latent[i], low, cut, high) if moves else ZERO
            below += ONE if moves & (latent[i] > low) & (latent[i] <= cut) else ZERO
            above += ONE if moves & (latent[i] > cut) & (latent[i] <= high) else ZERO
        counts[h, 0], counts[h, 1] = below, above


@allocating
def shift_thresholds(
    products: Doubles,
    starts: Indices,
    widths: Indices,
    room: int,
    turn: Turn,
    counts: Doubles,
    priors: Priors,
    coefficients: Doubles,
    variances: Doubles,
    cuts: Floats,
    rng: np.random.Generator,
) -> None:
    """Draw each threshold's shift, and update `cuts` and `products`, whose last `room` rows are hats, in place."""
    hats = len(turn.hats)
    # The energy of shifts e is slope' e + e' curvature e / 2.
    slope, curvature, loads = np.zeros(hats), np.zeros((hats, hats)), np.zeros(hats)
    for e in range(len(priors.equations)):
        row, place, at, width = priors.equations[e]
        first, last = priors.starts[e], priors.starts[e + 1]
        for h in range(hats):
            loads[h] = turn.hats[h, 0] == row
            for k in range(first, last):
                loads[h] -= coefficients[k] if priors.rows[k] == turn.hats[h, 0] else 0.0
        for h in range(hats):
            if loads[h] != 0:
                with_hat = products[at + (width - room + h) * width :]
                residual = with_hat[place]
                for k in range(first, last):
                    residual -= coefficients[k] * with_hat[priors.places[k]]
                slope[h] += loads[h] * residual / variances[e]
                for j in range(hats):
                    curvature[h, j] += loads[h] * loads[j] * with_hat[width - room + j] / variances[e]

    shifts = np.zeros(hats)
    for _ in range(SWEEPS):
        for h in range(hats):
            at, low, high = turn.hats[h, 1], cuts[turn.hats[h, 5]], cuts[turn.hats[h, 6]]
            step = _slice_draw(slope[h], curvature[h, h], low, cuts[at], high, counts[h], rng)
            moved = np.float32(cuts[at] + step)
            if low < moved < high:
                step, cuts[at] = moved - cuts[at], moved
                shifts[h] += step
                for j in range(hats):
                    slope[j] += step * curvature[j, h]

    for group in range(len(widths)):
        width = widths[group]
        gram = products[starts[group] : starts[group + 1]].reshape(width, width)
        for h in range(hats):
            place, hat = turn.places[h, group], width - room + h
            if place >= 0:
                for k in range(width):
                    gram[place, k] += shifts[h] * gram[hat, k]
                for k in range(width):
                    gram[k, place] += shifts[h] * gram[k, hat]


@allocating
def _slice_draw(
    slope: float, curvature: float, low: float, cut: float, high: float, counts: Doubles, rng: np.random.Generator
) -> float:
    """One shift, by slice sampling with shrinkage (Neal 2003). An open end's latents move without stretching."""
    left, right, height = max(low, -BOUND) - cut, min(high, BOUND) - cut, -rng.standard_exponential()
    for _ in range(100):
        step = left + rng.random() * (right - left)
        density = -step * (slope + step * curvature / 2)
        if low > -OPEN:
            density += counts[0] * np.log1p(step / (cut - low))
        if high < OPEN:
            density += counts[1] * np.log1p(-step / (high - cut))
        if density > height:
            return step
        left, right = (step, right) if step < 0 else (left, step)
    return 0.0
