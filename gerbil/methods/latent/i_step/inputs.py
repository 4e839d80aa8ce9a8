"""What the I step's kernels are given."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....data.cells import Codes
from ..numerics.registers import Flags, Floats
from ..numerics.tables import Table
from .links import Links

Levels = NDArray[np.int32]


class Chunk(NamedTuple):
    latents: Floats  # [equation, respondent], before the sweep
    codes: Codes
    admissible: Flags
    informative: Flags  # [equation block, respondent]


class Given(NamedTuple):
    """The parameters of a sweep."""

    precision: Floats  # its packed entries
    cuts: Floats
    former: Floats  # the cuts of the sweep before
    moved: Table  # the thresholds that have moved since
    links: Links


class Streams(NamedTuple):
    """The keys of a sweep's random numbers. A draw depends on its key and the respondent's position alone."""

    latents: NDArray[np.int64]  # [forward or not, row]
    states: NDArray[np.int64]  # by row
    joint: int


class Room(NamedTuple):
    """Working space, with a column for each respondent of a tile."""

    tile: Floats  # [row of the matrix, respondent]
    sums: Floats  # [row of a batch, respondent]: its precision-weighted sum
    states: Levels
    levels: Levels  # the interval between one latent's cuts, or -1 for any
    missing: Levels  # positions in the tile
    mean: Floats
    low: Floats
    high: Floats
    drawn: Floats
    scratch: Floats  # four rows, for the normal draws
    choices: Floats  # for the draw of a state
    open_levels: Flags


class BlockCells(NamedTuple):
    """One block's cells in a tile."""

    first: int  # the position of the tile's first respondent in the chunk
    codes: Codes
    state_of: Codes  # by code
    admissible: Flags
    restricted: bool  # whether any cell is
