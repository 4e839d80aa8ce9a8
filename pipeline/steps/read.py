"""Read the input, and deal its rows out to chunks of respondents. No later step touches the input.

Workers convert a file each, then take spans of row groups: once to count their values, and once to deal them. Between
those two passes, one task reads the ids and chooses the chunks. A span knows how many rows lie before it, so that row
numbers and chunks are the same however the spans were cut.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from typing import Any, TypeVar, get_args

import polars as pl

from gerbil.errors import InputError

from ..budget import require_disk
from ..cluster.worker import give_back_memory
from ..inputs import list_files
from ..products import Products
from ..reading import Source, Table
from ..reading.conversion import examine
from ..reading.limits import keeping_to
from ..reading.parts import divide
from ..reading.runner import Pass, Runner, Scratch
from ..store.pieces import read_pieces
from ..workspace import Note, Workspace
from .dealing import choose_chunks, deal_span

T = TypeVar("T")
READINGS = 3


class OnWorkers(Runner):
    reads_remotely = True

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace.products.read / "converted")
        self._workspace, self._told = workspace, 0.0
        self.slots = len(workspace.cluster().slots())

    def each(self, work: Callable[..., T], tasks: Sequence[tuple[Any, ...]], name: Pass | None = None) -> Iterable[T]:
        workspace, passes = self._workspace, get_args(Pass)
        memory = workspace.room(sharing=len(tasks))
        for done, outcome in enumerate(workspace.cluster().map(_within, ((memory, work, *task) for task in tasks)), 1):
            if name:  # modules are converted after the main files
                self._told = max(self._told, passes.index(name) + done / len(tasks))
                workspace.advanced(self._told, len(passes))
            yield outcome

    def once(self, work: Callable[..., T], *arguments: Any) -> T:
        [outcome] = self.each(work, [arguments])
        return outcome


def read(workspace: Workspace) -> Note:
    inputs = workspace.inputs
    require_disk(workspace.output.work, sum(file["bytes"] for file in inputs.files))
    for _ in range(READINGS):
        workspace.products.read.remove()
        try:
            note = _read_once(workspace)
        except Exception:
            if inputs.confirm():  # otherwise a file was being written, which explains it
                raise
        else:
            if inputs.confirm():
                return note
    raise InputError("The input is written again and again while it is being read. Run again once it is at rest.")


def table_of(workspace: Workspace) -> Table:
    return Table.from_json(workspace.notes["read"]["table"])


def chunk_frame(products: Products, chunk: Note) -> pl.DataFrame:
    return read_pieces(products.read, chunk["pieces"])


def _read_once(workspace: Workspace) -> Note:
    config, runner, folder = workspace.config, OnWorkers(workspace), workspace.products.read
    files = [file["path"] for file in workspace.inputs.files]
    workspace.cluster().broadcast(_get_ready, runner.scratch, config.source, files)
    try:
        table = examine(config.source, config.survey, runner).warning_of_codes()
        spans = list(divide(table.parts, runner.span_cells(table.parts)))
        shape, places = choose_chunks(runner, table, spans, folder)
        chunks: list[Note] = [{"pieces": [], "rows": 0, "bytes": 0} for _ in range(shape.chunks)]
        for dealt in runner.each(deal_span, [(folder, span, shape, places) for span in spans], "deal"):
            for k, piece, rows, held, first, last in dealt:
                chunk = chunks[k]
                chunk["pieces"].append(piece)
                chunk |= {"rows": chunk["rows"] + rows, "bytes": chunk["bytes"] + held}
                chunk |= {"first": chunk.get("first", first), "last": last}
    finally:
        runner.scratch.store.discard()
    workspace.cluster().broadcast(_tidy, runner.scratch)
    return {
        "table": table.to_json(),
        "changes": [asdict(change) for change in table.changes],
        "rows": shape.rows,
        "respondents": shape.respondents,
        "waves": shape.waves,
        "chunks": chunks,
        "packed": sum(piece.length for chunk in chunks for piece in chunk["pieces"]),
    }


def _within(memory: int, work: Callable[..., T], *arguments: Any) -> T:
    with keeping_to(memory):
        return work(*arguments)


def _get_ready(scratch: Scratch, source: Source, files: list[str]) -> None:
    try:
        seen = list_files(source)
    except InputError:
        seen = []
    if seen != files:
        raise InputError("The workers cannot see the input. Put it on a shared file system or an object store.")
    scratch.clear_temporary()


def _tidy(scratch: Scratch) -> None:
    scratch.clear_temporary()
    give_back_memory()
