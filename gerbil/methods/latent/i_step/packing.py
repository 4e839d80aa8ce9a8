"""The model, packed into flat arrays for the compiled sweep."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.system import System
from ..numerics.registers import Floats, Indices
from ..numerics.tables import Concatenation, Table, tabulate
from .products import ProductPacking, pack_products
from .schedule import Schedule, make_schedule


class PackedBlock(NamedTuple):
    source: int  # its row of codes
    row: int  # its first, in the matrix
    latents: int
    indicators: int
    nested: int  # its first latent's rank among a categorical item's, or -1
    states: int
    equation_block: int
    states_at: int  # where the state of each of its codes begins
    codes: int
    recoded: int  # 1 if its states differ from its codes
    indicators_at: int  # where their values, [state, indicator], begin


class PackedTerm(NamedTuple):
    """Of a complete covariate."""

    source: int
    row: int
    values_at: int  # where its value for each code begins
    codes: int


class Packing(NamedTuple):
    blocks: Table  # of PackedBlock
    covariates: Table  # of PackedTerm
    schedule: Schedule
    latent_rows: Indices
    cuts_at: Indices
    states: NDArray[np.int16]
    values: Floats  # of indicators and of covariates
    products: ProductPacking


def pack(system: System) -> Packing:
    states, values, products = Concatenation(), Concatenation(), pack_products(system)
    covariates = [
        PackedTerm(column, row, values.add(np.r_[term, 0]), len(term))
        for column, start, terms in system.covariates
        for row, term in enumerate(terms, start)
    ]
    blocks = [
        PackedBlock(
            source=block.source,
            row=row,
            latents=block.latents,
            indicators=block.width - block.latents,
            nested=block.nested.start if block.nested else -1,
            states=len(block.counts),
            equation_block=owner,
            states_at=states.add(block.states),
            codes=len(block.states),
            recoded=int((block.states != np.arange(len(block.states))).any()),
            indicators_at=0 if block.indicators is None else values.add(block.indicators),
        )
        for block, row, owner in zip(system.blocks, system.first_rows, system.equation_blocks.of_block, strict=True)
    ]
    return Packing(
        blocks=tabulate(PackedBlock, blocks),
        covariates=tabulate(PackedTerm, covariates),
        schedule=make_schedule(system, products.product_starts, products.products["row"][products.own_products]),
        latent_rows=system.latent_rows,
        cuts_at=system.cuts_at,
        states=states.joined(np.int16),
        values=values.joined(np.float32),
        products=products,
    )
