"""The Metropolis correction for a missing cell that is a factor of some product.

Such a block is drawn as usual, but with its products set to zero, so that the proposal does not depend on its present
state. Against that proposal, a state has the weight

    w = exp(sum of c (2 r + c) / (2 sigma^2))

over the equations that hold those products, where c is the products' contribution and r the residual. The new state is
accepted with probability w(new) / w(old). From one factor to the next, the residuals are kept up to date.
"""

from typing import Any

import numpy as np

from ....data.cells import RESTRICTED
from ..numerics.normal import HALF, ZERO, exp, uniform
from ..numerics.registers import Floats, copy, inner
from .inputs import RUN, BlockCells, Given, Room
from .links import Links
from .products import ProductPacking, ProductRoom, refill_products
from .states import state_at
from .sums import find_residuals


@inner
def forget_residuals(room: ProductRoom) -> None:
    """After any other change to the tile."""
    for t in range(len(room.known)):
        room.known[t] = False


@inner
def set_aside(
    tile: Floats, n: int, b: int, row: int, width: int, packing: ProductPacking, given: Given, room: ProductRoom
) -> None:
    """Before the draw of block b: save its rows, note -log w(old), and zero its products where `may_stay`."""
    for r in range(width):
        copy(tile[row + r, :n], room.saved[r])
        copy(tile[row + r, :n], room.seen[r])
    for target in packing.targets[packing.target_starts[b] : packing.target_starts[b + 1]]:
        if not room.known[packing.target_of[target]]:
            find_residuals(
                tile, n, given.links.equation_of[target], given.links, room.residuals, packing.target_of[target]
            )
            room.known[packing.target_of[target]] = True
    for i in range(n):
        room.log_odds[i] = ZERO
    _add_log_weights(tile, n, b, -HALF, packing, given.links, room)
    for k, p in enumerate(packing.own_products[packing.product_starts[b] : packing.product_starts[b + 1]]):
        values, proposed = tile[packing.products[p].row], room.may_stay
        copy(values[:n], room.seen[width + k])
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
    _follow_block(tile, n, b, row, width, packing, given, room)
    _add_log_weights(tile, n, b, HALF, packing, given.links, room)
    stays, log_odds = room.may_stay, room.log_odds
    for i in range(n):
        stays[i] &= uniform(stream, first + i) > exp(min(log_odds[i], ZERO))
    for r in range(width):
        values, saved = tile[row + r], room.saved[r]
        for i in range(n):
            new, old = values[i], saved[i]
            values[i] = old if stays[i] else new
    _follow_block(tile, n, b, row, width, packing, given, room)


@inner
def _follow_block(
    tile: Floats, n: int, b: int, row: int, width: int, packing: ProductPacking, given: Given, room: ProductRoom
) -> None:
    """Bring the block's products, and then the known residuals, up to its rows."""
    refill_products(tile, n, b, packing, given.cuts, room)
    own = packing.own_products[packing.product_starts[b] : packing.product_starts[b + 1]]
    links, change = given.links, room.change
    for k in range(width + len(own)):
        source = row + k if k < width else packing.products[own[k - width]].row
        values, seen = tile[source], room.seen[k]
        for i in range(n):
            change[i], seen[i] = values[i] - seen[i], values[i]
        for use in range(links.use_starts[source], links.use_starts[source + 1]):
            t = packing.target_of[links.rows[links.use_equations[use]]]
            if t >= 0 and room.known[t]:
                residuals, coefficient = room.residuals[t], links.coefficients[links.use_terms[use]]
                for i in range(n):
                    residuals[i] -= coefficient * change[i]


@inner
def _add_log_weights(
    tile: Floats, n: int, b: int, half: float, packing: ProductPacking, links: Links, room: ProductRoom
) -> None:
    """log_odds += 2 half log w."""
    targets, log_odds = packing.targets[packing.target_starts[b] : packing.target_starts[b + 1]], room.log_odds
    for target in targets:
        contributions = room.contributions[packing.target_of[target]]
        for i in range(n):
            contributions[i] = ZERO
    for p in packing.own_products[packing.product_starts[b] : packing.product_starts[b + 1]]:
        source = packing.products[p].row
        for use in range(links.use_starts[source], links.use_starts[source + 1]):
            contributions = room.contributions[packing.target_of[links.rows[links.use_equations[use]]]]
            values, coefficient = tile[source], links.coefficients[links.use_terms[use]]
            for i in range(n):
                contributions[i] += coefficient * values[i]
    for target in targets:
        t, sd = packing.target_of[target], links.sd[links.equation_of[target]]
        residuals, contributions, scale = room.residuals[t], room.contributions[t], np.float32(half / (sd * sd))
        for i in range(n):
            log_odds[i] += scale * contributions[i] * (residuals[i] + residuals[i] + contributions[i])
