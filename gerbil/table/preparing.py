"""The whole way from a table in memory to chunks of codes."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple, Protocol, TypeVar

import polars as pl
from threadpoolctl import threadpool_limits

from ..data.cells import Cells
from ..data.plan import Change
from ..spec.survey import Settings, Survey
from ..threads import side_by_side
from .chunking import split
from .conforming import check_columns
from .encoding import contradictions, encode_counting
from .model import Model
from .planning.planner import make_model
from .profiling.profile import Profile, merge, profile_chunk

T = TypeVar("T")


class Chunks(Protocol):
    """A runner's way to a table."""

    def each(self, work: Callable[[pl.DataFrame], T]) -> Iterable[T]:
        """The outcome for every chunk, in order."""

    def once(self, work: Callable[[], T]) -> T:
        """Work that needs no chunk, done where there is memory for it."""


@dataclass(frozen=True)
class InMemory:
    frames: Sequence[pl.DataFrame]

    def each(self, work: Callable[[pl.DataFrame], T]) -> Iterable[T]:
        return side_by_side(work, self.frames)

    def once(self, work: Callable[[], T]) -> T:
        with threadpool_limits(1, "blas"):
            return work()


def profile_table(chunks: Chunks, survey: Survey) -> Profile:
    return reduce(merge, chunks.each(partial(profile_chunk, survey=survey)))


def plan_model(chunks: Chunks, survey: Survey, settings: Settings) -> Model:
    """The model of what is declared, and no more."""
    return make_model(profile_table(chunks, survey), survey, settings)


class Prepared(NamedTuple):
    model: Model
    frames: list[pl.DataFrame]
    chunks: list[Cells]
    changes: tuple[Change, ...]  # the model's, and the contradictions found in these rows


def _encode(frames: list[pl.DataFrame], model: Model) -> Prepared:
    encoded = side_by_side(partial(encode_counting, model=model), frames)
    found = contradictions(sum((counts for _, counts in encoded), Counter()))
    return Prepared(model, frames, [cells for cells, _ in encoded], model.changes + found)


def prepare(
    frame: pl.DataFrame,
    survey: Survey,
    settings: Settings,
    plan: Callable[[Chunks, Survey, Settings], Model] = plan_model,
) -> Prepared:
    frames = split(frame, survey)
    return _encode(frames, plan(InMemory(frames), survey, settings))


def prepare_new(frame: pl.DataFrame, model: Model) -> Prepared:
    """New respondents, under a model that was fitted on others."""
    check_columns(frame.schema, model)
    return _encode(split(frame, model.survey), model)
