"""The second half of reading: choose the chunks from the ids, and deal each span of rows out to them."""

import uuid
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from gerbil.errors import InputError
from gerbil.spec.survey import Survey
from gerbil.table.chunking import ROW, Cut, cut
from gerbil.table.identifiers import respondent_key

from ..budget import ID_BYTES, MB, SLICE, TEXT_ID_BYTES, size
from ..cluster.worker import give_back_memory
from ..reading import Table
from ..reading.limits import room
from ..reading.parquet import Part
from ..reading.parts import Span, batches, write_parts
from ..reading.runner import Runner, Scratch
from ..store.path import StoragePath
from ..store.pieces import Piece, deal, read_pieces, write_pieces

CLUSTER_COPIES = 2  # of what an id takes: a cluster has its size and position too


class Dealt(NamedTuple):
    chunk: int
    piece: Piece
    rows: int
    held: int  # bytes in memory
    first: int  # row of the input
    last: int


def choose_chunks(runner: Runner, table: Table, spans: Sequence[Span], folder: StoragePath) -> tuple[Cut, Piece | None]:
    """The cut, and where its `places` are stored: they may be as many as the respondents."""
    schema, survey = table.parts[0].schema(), table.survey
    if ROW in schema:
        raise InputError(f"The column name {ROW!r} is reserved. Rename that column.")
    keys = [name for name in dict.fromkeys((*survey.keys, *survey.cluster)) if name in schema]
    parts = table.parts if keys else ()
    if keys and not all(part.local for part in parts):  # one task would wait for thousands of requests
        copies = runner.each(_copy_keys, [(runner.scratch, span, keys) for span in spans])
        parts = tuple(part for own in copies for part in own)
    return runner.once(_cut, runner.scratch, replace(table, parts=parts), schema, folder)


def _copy_keys(scratch: Scratch, span: Span, keys: list[str]) -> tuple[Part, ...]:
    with scratch.folder() as folder:
        return scratch.keep(write_parts(batches(span.parts, keys), folder, "keys"), folder)


def _cut(scratch: Scratch, table: Table, schema: pl.Schema, folder: StoragePath) -> tuple[Cut, Piece | None]:
    with scratch.folder() as own:
        if not all(part.local for part in table.parts):
            table = replace(table, parts=write_parts(batches(table.parts), own, "keys"))
        keys = table.scan() if table.parts else pl.select(pl.repeat(None, table.rows), eager=False)
        _require_room_for_ids(keys, table.rows, table.survey, room())
        shape = cut(keys, table.survey, schema)
    give_back_memory()
    if shape.places is None:
        return shape, None
    return replace(shape, places=None), write_pieces(folder, f"places-{uuid.uuid4().hex}", {0: shape.places})[0]


def _require_room_for_ids(keys: pl.LazyFrame, rows: int, survey: Survey, room: int) -> None:
    """The distinct ids are the one thing that is held whole: those of respondents, and then those of clusters."""
    schema = keys.collect_schema()
    placed = (*survey.cluster, *survey.ids) if survey.cluster and survey.wave else survey.cluster
    for names, copies in ((survey.ids, 1), (placed, CLUSTER_COPIES)):
        if not names or not all(name in schema and not schema[name].is_nested() for name in names):
            continue
        each = copies * (ID_BYTES if len(names) == 1 and schema[names[0]].is_numeric() else TEXT_ID_BYTES)
        if rows * each <= room:
            continue
        ids = keys.select(respondent_key(Survey(names)).hash().approx_n_unique()).collect(engine="streaming").item()
        if ids * each > room:
            raise InputError(
                f"The memory budget is too small for about {ids:,} distinct ids: it needs "
                f"{size(ids * each - room + 50 * MB)} more. Raise `compute.memory`, or the workers' own limit."
            )


def deal_span(folder: StoragePath, span: Span, shape: Cut, places: Piece | None) -> list[Dealt]:
    chunk_of_row = (replace(shape, places=read_pieces(folder, [places])) if places else shape).expression()
    dealt = []
    for frame in _slices(span):
        frames = deal(frame, frame.select(chunk_of_row).to_series())
        for k, piece in write_pieces(folder, f"slice-{uuid.uuid4().hex}", frames).items():
            rows = frames[k].get_column(ROW)
            dealt.append(Dealt(k, piece, len(rows), _bytes(frames[k]), rows[0], rows[-1]))
    return dealt


def _slices(span: Span) -> Iterator[pl.DataFrame]:
    start, held, total = span.start, list[pl.DataFrame](), 0

    def numbered() -> pl.DataFrame:
        frame = pl.concat(held)
        held.clear()
        return frame.with_columns(pl.int_range(start, start + frame.height, dtype=pl.Int64).alias(ROW))

    # Small batches, so that long texts cannot make a slice much larger than was meant.
    for batch in batches(span.parts, rows=max(256, SLICE // (64 * span.parts[0].columns))):
        held.append(batch)
        if (total := total + _bytes(batch)) >= SLICE:
            yield (frame := numbered())
            start, total = start + frame.height, 0
    if held:
        yield numbered()


def _bytes(frame: pl.DataFrame) -> int:
    """Polars's own estimate leaves out the 16 bytes by which it refers to each text."""
    return int(frame.estimated_size()) + 16 * frame.height * frame.dtypes.count(pl.String())
