"""The sample on which a shared warm-up begins. It is drawn from every chunk, because files are often sorted."""

from collections.abc import Iterable
from itertools import pairwise

import polars as pl

from ..data.cells import Cells
from .encoding import encode
from .model import Model
from .new_gaps import sampling_unit

ONE_IN = 8  # respondents is in it


def sample_chunks(chunks: int) -> list[range]:
    """The chunks behind each chunk of the sample: an even number, so that two workers can share them."""
    count = min(2 * -(-chunks // (2 * ONE_IN)), chunks)
    return [range(*ends) for ends in pairwise(k * chunks // count for k in range(count + 1))]


def encode_sample(frames: Iterable[pl.DataFrame], model: Model) -> Cells:
    """Each frame gives its first respondent too, so that no sample is empty."""
    unit = sampling_unit(model).hash(0)
    return encode(pl.concat(frame.filter((unit % ONE_IN == 0) | (unit == unit.first())) for frame in frames), model)
