"""Product rows in the sweep, and the Metropolis correction for a missing cell that is a factor of one.

Such a block is drawn as usual, but with its products set to zero, so that the proposal does not depend on its present
state. Against that proposal, a state has the weight

    w = exp(sum of c (2 r - c) / (2 sigma^2))

over the equations that hold those products, where c is the products' contribution and r the residual without it. The
new state is accepted with probability w(new) / w(old).
"""

from typing import Any, NamedTuple

import numpy as np

from ....data.cells import RESTRICTED
from ..model.system import System
from ..model.terms import PRODUCT
from ..numerics.normal import HALF, ZERO, exp, uniform
from ..numerics.registers import Flags, Floats, Indices, aligned, copy, fused, inner, load, repeat, store
from ..numerics.tables import Table, tabulate
from .inputs import PANEL, RUN, BlockCells, Given, Room
from .states import state_at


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


class ProductRoom(NamedTuple):
    """Working space, with a column for each respondent of a tile."""

    factors: Floats
    saved: Floats  # the rows of the block that is being drawn
    log_odds: Floats
    residual: Floats  # two rows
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
    return ProductPacking(
        tabulate(PackedFactor, factors),
        np.array(bases, np.float32),
        np.array(cuts, np.intp),
        np.array(heights, np.float32),
        tabulate(PackedProduct, system.products),
        *_lists(own_factors),
        *_lists(own_products),
        *_lists(targets),
    )


def _lists(sets: list[set[int]]) -> tuple[Indices, Indices]:
    return np.cumsum([0, *map(len, sets)]), np.array([each for own in sets for each in sorted(own)], np.intp)


def product_room(packing: ProductPacking, height: int, span: int) -> ProductRoom:
    factors, saved, log_odds, residual = (aligned(rows, span) for rows in (len(packing.factors), height, 1, 2))
    return ProductRoom(factors, saved, log_odds[0], residual, np.zeros(span, bool))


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


@inner
def set_aside(
    tile: Floats, n: int, b: int, row: int, width: int, packing: ProductPacking, given: Given, room: ProductRoom
) -> None:
    """Before the draw of block b: save its rows, note -log w(old), and zero its products where `may_stay`."""
    for r in range(width):
        copy(tile[row + r, :n], room.saved[r])
    for i in range(n):
        room.log_odds[i] = ZERO
    _add_log_weights(tile, n, b, -HALF, packing, given, room)
    for p in packing.own_products[packing.product_starts[b] : packing.product_starts[b + 1]]:
        values, proposed = tile[packing.products[p].row], room.may_stay
        for i in range(n):
            values[i] = ZERO if proposed[i] else values[i]


@inner
def force_inadmissible(block: Any, cells: BlockCells, cuts: Floats, room: Room, products: ProductRoom) -> None:
    """A cell whose present state the rules no longer admit takes its proposal, whatever the weights."""
    for i in range(len(cells.codes) if cells.restricted else 0):
        mark = cells.codes[i]
        if mark <= RESTRICTED:
            state, admitted = state_at(room.tile, i, block.row, block.nested >= 0, block.states, cuts), False
            if cells.in_runs and mark == RUN:
                admitted = (room.runs[0, i] <= state) & (state <= room.runs[1, i])
            else:
                for code in range(len(cells.state_of)):
                    admitted |= (cells.state_of[code] == state) & cells.admissible[RESTRICTED - mark, code]
            products.may_stay[i] &= admitted


@inner
def accept_or_restore(
    tile: Floats,
    first: int,
    n: int,
    b: int,
    row: int,
    width: int,
    packing: ProductPacking,
    given: Given,
    stream: int,
    room: ProductRoom,
) -> None:
    refill_products(tile, n, b, packing, given.cuts, room)
    _add_log_weights(tile, n, b, HALF, packing, given, room)
    stays, log_odds = room.may_stay, room.log_odds
    for i in range(n):
        stays[i] &= uniform(stream, first + i) > exp(min(log_odds[i], ZERO))
    for r in range(width):
        values, saved = tile[row + r], room.saved[r]
        for i in range(n):
            values[i] = saved[i] if stays[i] else values[i]
    refill_products(tile, n, b, packing, given.cuts, room)


@inner
def _add_log_weights(
    tile: Floats, n: int, b: int, half: float, packing: ProductPacking, given: Given, room: ProductRoom
) -> None:
    """log_odds += 2 half log w. The products are in place, so the residual is r - c."""
    links, own = given.links, packing.own_products[packing.product_starts[b] : packing.product_starts[b + 1]]
    residual, contribution = room.residual[0], room.residual[1]
    for target in packing.targets[packing.target_starts[b] : packing.target_starts[b + 1]]:
        e = links.equation_of[target]
        first, end, scale = links.term_starts[e], links.term_starts[e + 1], half / links.sd[e] ** 2
        for i in range(0, n, PANEL):
            total = load(tile, target, i, PANEL)
            for k in range(first, end):
                total = fused(repeat(-links.coefficients[k], PANEL), load(tile, links.term_rows[k], i, PANEL), total)
            store(room.residual, 0, i, total)
            store(room.residual, 1, i, repeat(ZERO, PANEL))
        for p in own:
            row = packing.products[p].row
            for k in range(first, end):
                coefficient, values = links.coefficients[k], tile[row]
                for i in range(n if links.term_rows[k] == row else 0):
                    contribution[i] += coefficient * values[i]
        for i in range(n):
            room.log_odds[i] += scale * contribution[i] * (residual[i] + residual[i] + contribution[i])
