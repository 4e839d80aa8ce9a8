"""Where the tasks of a conversion are done, and where they leave their parts for one another."""

import hashlib
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeVar

import polars as pl

from ..store.path import StoragePath
from .parquet import REQUEST, Part
from .parts import batches, divide

T = TypeVar("T")
Pass = Literal["convert", "count", "deal"]  # those that every reading makes
SPANS_PER_SLOT = 16  # so that the last to end keeps the others waiting only briefly
FEWEST_CELLS = 1_000_000  # of a span, to be worth a task


@dataclass(frozen=True)
class Scratch:
    """Every task writes under names of its own, since a worker that was given up may still be running."""

    store: StoragePath

    @contextmanager
    def folder(self) -> Iterator[Path]:
        """A task's own: in the store if that is a disk, since the temporary folder may be in memory."""
        if self.store.local:
            Path(self.store.url).mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=self._prefix(), dir=self.store.url if self.store.local else None))
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def keep(self, parts: Iterable[Part], folder: Path) -> tuple[Part, ...]:
        """The parts, with those in a task's folder moved to where all workers can read them."""
        return tuple(
            self._move(part) if part.local and Path(part.url).is_relative_to(folder) else part for part in parts
        )

    def _move(self, part: Part) -> Part:
        file, target = Path(part.url), self.store / f"{uuid.uuid4().hex}.parquet"
        if target.local:
            return replace(part, url=str(file.replace(target.url)))
        if file.stat().st_size <= REQUEST:
            return replace(part, url=target.url, crc=target.write(file.read_bytes()))
        target.upload(file)
        return Part.whole(target.url)

    def drop(self, parts: Iterable[Part]) -> None:
        """To make room on a disk. The user's own files stay."""
        for part in parts:
            if part.local and self.store.holds(part.url):
                Path(part.url).unlink(missing_ok=True)

    def clear_temporary(self) -> None:
        """What killed tasks left on this machine."""
        for folder in Path(tempfile.gettempdir()).glob(f"{self._prefix()}*"):
            shutil.rmtree(folder, ignore_errors=True)

    def _prefix(self) -> str:
        return f"gerbil-{hashlib.sha256(self.store.url.encode()).hexdigest()[:16]}-"


class Runner:
    """Does the tasks in this process. The pipeline's own spreads them over its workers."""

    slots = 1
    reads_remotely = False  # Parquet in an object store, rather than a copy of it

    def __init__(self, store: StoragePath) -> None:
        self.scratch = Scratch(store)

    @staticmethod
    def here(folder: Path) -> "Runner":
        """What an earlier one left in `folder` is removed."""
        (store := StoragePath.of(folder) / "converted").remove()
        return Runner(store)

    def each(self, work: Callable[..., T], tasks: Sequence[tuple[Any, ...]], name: Pass | None = None) -> Iterable[T]:
        """`work(*task)` for each task, in order. They share the memory."""
        return (work(*task) for task in tasks)

    def once(self, work: Callable[..., T], *arguments: Any) -> T:
        """With all the memory."""
        return work(*arguments)

    def span_cells(self, parts: Iterable[Part]) -> int:
        """What one task should read of them."""
        return max(FEWEST_CELLS, sum(part.rows * part.columns for part in parts) // (SPANS_PER_SLOT * self.slots))

    def over_batches(
        self, parts: Sequence[Part], work: Callable[[pl.DataFrame], T], columns: list[str] | None = None
    ) -> Iterator[T]:
        """The outcome for each batch of the parts' rows, in order."""
        tasks = [(span.parts, columns) for span in divide(parts, self.span_cells(parts))]
        return (outcome for outcomes in self.each(partial(_on_batches, work), tasks) for outcome in outcomes)


def _on_batches(work: Callable[[pl.DataFrame], T], parts: Sequence[Part], columns: list[str] | None) -> list[T]:
    return [work(frame) for frame in batches(parts, columns)]
