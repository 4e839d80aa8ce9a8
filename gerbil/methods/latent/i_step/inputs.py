"""What the I step's kernels are given."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....constraints.edits.propagation import Status, Work
from ....constraints.edits.system import System
from ....data.cells import RESTRICTED, Codes
from ..numerics.registers import LANES, Doubles, Flags, Floats, Indices
from ..numerics.tables import Table
from .links import Links

Levels = NDArray[np.int32]

VALUE, MASS, AMOUNT = range(3)  # what a block is of its column
PANEL = 2 * LANES  # respondents whose sums are in the registers together
LONGEST_TILE = 1024
RUN = RESTRICTED - LONGEST_TILE  # marks a cell of a tile whose admissible states are those of `Room.runs`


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
    runs: Levels  # [first or last, respondent]


class BlockCells(NamedTuple):
    """One block's cells in a tile."""

    first: int  # the position of the tile's first respondent in the chunk
    codes: Codes
    state_of: Codes  # by code
    admissible: Flags
    restricted: bool  # whether any cell is
    in_runs: bool | np.bool_  # whether a mark of RUN has its special meaning


class Limits(NamedTuple):
    """The bounds and edits of one sweep."""

    system: System
    work: Work
    domains: Doubles  # [forward or not, respondent under some edit, slot, (low, high)]
    status: Status
    row_of: Indices  # [forward or not, respondent]: among the domains, or -1
    blocks: Table  # of LimitedBlock, by latent block
    code_of: Indices  # by state
    # Working space: the tile's marks, a set of states for each, and the numbers from 0.
    marks: Codes
    sets: Flags
    identity: Codes
