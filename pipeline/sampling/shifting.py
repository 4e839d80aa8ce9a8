"""`not_at_random` on the cluster. The chains' own codes are kept too, for the checks and for other shifts."""

from collections.abc import Iterable

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gerbil.data.cells import Cells
from gerbil.mcmc.shifting import ChainEnd, ChunkShifter
from gerbil.table.encoding import encode
from gerbil.table.new_gaps import sample_of
from gerbil.table.not_at_random import declared_shifts

from ..products import Products
from ..store.arrays import read_group, write_group
from ..store.pieces import read_pieces
from ..workspace import Note, Workspace
from .state import read_state


def shift_chains(workspace: Workspace, fitted: Iterable[pl.DataFrame] | None = None) -> None:
    """`fitted` gives the rows of the fitted table, if that is not this run's own."""
    products, chains = workspace.products, range(workspace.products.settings.imputations)
    if not declared_shifts((model := products.model()).survey):
        return
    frames = workspace.map(_sample, [(chunk,) for chunk in workspace.chunks]) if fitted is None else fitted
    write_group(products.sample / "for-spreads", vars(encode(sample_of(frames, model), model)))
    spreads = list(workspace.map(_spreads, [(chain,) for chain in chains]))
    tasks = [(chain, spreads[chain], *chunk) for chain in chains for chunk in enumerate(workspace.chunks)]
    list(workspace.map(_shift, tasks))
    products.sample.remove()


def _sample(products: Products, chunk: Note) -> pl.DataFrame:
    return sample_of([read_pieces(products.read, chunk["pieces"])], products.model())


def _chain_end(products: Products, chain: int) -> ChainEnd:
    return ChainEnd(products.model(), products.method(), read_state(products.ending(chain)).parameters or {}, chain)


def _spreads(products: Products, chain: int) -> NDArray[np.float64]:
    return _chain_end(products, chain).spreads(Cells(**read_group(products.sample / "for-spreads")))


def _shift(products: Products, chain: int, spreads: NDArray[np.float64], number: int, chunk: Note) -> None:
    frame, cells = read_pieces(products.read, chunk["pieces"]), products.cells(number)
    own = products.codes(chain, number, cells, shifted=False)
    shifter = ChunkShifter(_chain_end(products, chain), spreads, number, frame, cells, own)
    products.write_codes(chain, number, cells, shifter.shifted(declared_shifts(products.model().survey)), shifted=True)
