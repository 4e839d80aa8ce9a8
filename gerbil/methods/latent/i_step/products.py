"""Factors and their products, as rows of a tile."""

from typing import NamedTuple

import numpy as np

from ..model.system import System
from ..model.terms import PRODUCT
from ..numerics.normal import ZERO, Float
from ..numerics.registers import Flags, Floats, Indices, aligned, inner, scalar
from ..numerics.tables import Table, tabulate


class PackedFactor(NamedTuple):
    """Its base, plus its row if it has no steps, or else plus the height of every step that its row is above."""

    row: int
    first_step: int
    end_step: int


class PackedProduct(NamedTuple):
    row: int
    first: int  # factor
    second: int


class ProductPacking(NamedTuple):
    """Each `starts` is by block, and cuts the array after it into lists."""

    factors: Table  # of PackedFactor
    bases: Floats
    step_cuts: Indices
    step_heights: Floats
    products: Table  # of PackedProduct
    factor_starts: Indices
    own_factors: Indices
    product_starts: Indices
    own_products: Indices
    target_starts: Indices
    targets: Indices  # the latent rows of the equations that hold its products
    target_of: Indices  # by row: its number among all targets, or -1


class ProductRoom(NamedTuple):
    """Working space, with a column for each respondent of a tile."""

    factors: Floats
    saved: Floats  # the rows of the block that is being drawn, as they were
    seen: Floats  # those rows and the block's products, as the residuals have them
    log_odds: Floats
    change: Floats
    residuals: Floats  # by target, where `known`
    contributions: Floats  # likewise, of the block's products
    known: Flags
    may_stay: Flags  # the cells whose draw is a proposal


def pack_products(system: System) -> ProductPacking:
    factors, bases, cuts, heights = [], [], list[int](), list[float]()
    for each in system.factors:
        first = len(cuts)
        if each.block >= 0 and not system.blocks[each.block].nested:
            steps = np.flatnonzero(np.diff(each.by_state))
            cuts += list(system.cuts_at[each.row] + 1 + steps)
            heights += list(np.diff(each.by_state)[steps])
        factors.append(PackedFactor(each.row, first, len(cuts)))
        bases.append(0 if each.block < 0 else each.by_state.min())
    own_factors, own_products, targets = ([set[int]() for _ in system.blocks] for _ in range(3))
    holders: dict[int, set[int]] = {each.row: set() for each in system.products}
    for equation in system.equations:
        for row in holders.keys() & set(equation.predictors[equation.groups == PRODUCT].tolist()):
            holders[row].add(equation.row)
    for number, product in enumerate(system.products):
        for factor in (product.first, product.second):
            if (block := system.factors[factor].block) >= 0:
                own_factors[block].add(factor)
                own_products[block].add(number)
                targets[block] |= holders[product.row]
    target_of, held = np.full(system.size, -1), sorted(set[int]().union(*targets))
    target_of[held] = np.arange(len(held))
    return ProductPacking(
        tabulate(PackedFactor, factors),
        np.array(bases, np.float32),
        np.array(cuts, np.intp),
        np.array(heights, np.float32),
        tabulate(PackedProduct, system.products),
        *_lists(own_factors),
        *_lists(own_products),
        *_lists(targets),
        target_of,
    )


def _lists(sets: list[set[int]]) -> tuple[Indices, Indices]:
    return np.cumsum([0, *map(len, sets)]), np.array([each for own in sets for each in sorted(own)], np.intp)


def product_room(packing: ProductPacking, height: int, span: int) -> ProductRoom:
    targets, changing = packing.target_of.max() + 1, height + np.diff(packing.product_starts).max(initial=0)
    factors, saved, seen, (log_odds, change), residuals, contributions = (
        aligned(rows, span) for rows in (len(packing.factors), height, changing, 2, targets, targets)
    )
    known, may_stay = np.zeros(targets, bool), np.zeros(span, bool)
    return ProductRoom(factors, saved, seen, log_odds, change, residuals, contributions, known, may_stay)


@inner
def fill_products(tile: Floats, n: int, packing: ProductPacking, cuts: Floats, room: ProductRoom) -> None:
    for f in range(len(packing.factors)):
        _fill_factor(tile, n, f, packing, cuts, room.factors)
    for p in range(len(packing.products)):
        _fill_product(tile, n, p, packing, room.factors)


@inner
def refill_products(tile: Floats, n: int, b: int, packing: ProductPacking, cuts: Floats, room: ProductRoom) -> None:
    """Those of block b."""
    for f in packing.own_factors[packing.factor_starts[b] : packing.factor_starts[b + 1]]:
        _fill_factor(tile, n, f, packing, cuts, room.factors)
    for p in packing.own_products[packing.product_starts[b] : packing.product_starts[b + 1]]:
        _fill_product(tile, n, p, packing, room.factors)


@inner
def _fill_factor(tile: Floats, n: int, f: int, packing: ProductPacking, cuts: Floats, factors: Floats) -> None:
    factor, base, values = packing.factors[f], packing.bases[f], factors[f]
    source, plain = tile[factor.row], factor.first_step == factor.end_step
    for i in range(n):
        values[i] = base + source[i] if plain else base
    for step in range(factor.first_step, factor.end_step):
        cut, height = cuts[packing.step_cuts[step]], packing.step_heights[step]
        for i in range(n):
            values[i] += height if source[i] > cut else ZERO


@inner
def _fill_product(tile: Floats, n: int, p: int, packing: ProductPacking, factors: Floats) -> None:
    product = packing.products[p]
    values, first, second = tile[product.row], factors[product.first], factors[product.second]
    for i in range(n):
        values[i] = first[i] * second[i]


@scalar
def factor_value(f: int, value: Float, packing: ProductPacking, cuts: Floats) -> Float:
    """For one respondent, whose row of the factor has this value."""
    factor, total = packing.factors[f], packing.bases[f]
    for step in range(factor.first_step, factor.end_step):
        total += packing.step_heights[step] if value > cuts[packing.step_cuts[step]] else ZERO
    return total + value if factor.first_step == factor.end_step else total
