"""The whole way from a table in memory to chunks of codes."""

from collections import Counter
from functools import partial, reduce
from typing import NamedTuple

import polars as pl

from ..data.cells import Cells
from ..data.plan import Change
from ..spec.survey import Settings, Survey
from ..threads import side_by_side
from .chunking import split
from .conforming import check_columns
from .encoding import contradictions, encode_counting
from .model import Model
from .planning.planner import make_model
from .profiling.profile import merge, profile_chunk


class Prepared(NamedTuple):
    model: Model
    frames: list[pl.DataFrame]
    chunks: list[Cells]
    changes: tuple[Change, ...]  # the model's, and the contradictions found in these rows


def _encode(frames: list[pl.DataFrame], model: Model) -> Prepared:
    encoded = side_by_side(partial(encode_counting, model=model), frames)
    found = contradictions(sum((counts for _, counts in encoded), Counter()))
    return Prepared(model, frames, [cells for cells, _ in encoded], model.changes + found)


def prepare(frame: pl.DataFrame, survey: Survey, settings: Settings) -> Prepared:
    frames = split(frame, survey)
    profile = reduce(merge, side_by_side(partial(profile_chunk, survey=survey), frames))
    return _encode(frames, make_model(profile, survey, settings))


def prepare_new(frame: pl.DataFrame, model: Model) -> Prepared:
    """New respondents, under a model that was fitted on others."""
    check_columns(frame.schema, model)
    return _encode(split(frame, model.survey), model)
