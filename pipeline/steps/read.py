"""Read the input once, and deal its rows out to chunks of respondents. No later step touches the input."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

import polars as pl

from gerbil.errors import InputError
from gerbil.spec.survey import Survey
from gerbil.table.chunking import ROW, cut
from gerbil.table.identifiers import respondent_key

from ..budget import ID_BYTES, MB, SLICE, TEXT_ID_BYTES, require_disk, size
from ..cluster.worker import give_back_memory
from ..inputs import list_files
from ..products import Products, fingerprint
from ..reading import Source, Table, convert
from ..store.path import StoragePath
from ..store.pieces import deal, read_pieces, write_pieces
from ..workspace import Note, Workspace

READINGS = 3
CLUSTER_COPIES = 2  # of what an id takes: a cluster has its size and position too


def read(workspace: Workspace) -> Note:
    config, inputs = workspace.config, workspace.inputs
    require_disk(workspace.output.work, sum(file["bytes"] for file in inputs.files))
    task = config.source, config.survey, [file["path"] for file in inputs.files], workspace.room()
    for _ in range(READINGS):
        workspace.products.read.remove()
        try:
            [note] = workspace.map(_split, [task])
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


def _split(products: Products, source: Source, survey: Survey, files: list[str], room: int) -> Note:
    try:
        seen = list_files(source)
    except InputError:
        seen = []
    if seen != files:
        raise InputError("The workers cannot see the input. Put it on a shared file system or an object store.")
    with _local_folder(products.read) as folder:
        table = convert(source, survey, folder, room)
        if ROW in table.scan().collect_schema():
            raise InputError(f"The column name {ROW!r} is reserved. Rename that column.")
        _require_room_for_ids(table, room)
        shape = cut(table.scan(), table.survey)
        chunks: list[Note] = [{"pieces": [], "rows": 0, "bytes": 0} for _ in range(shape.chunks)]
        for number, frame in enumerate(_slices(table)):
            frames = deal(frame, frame.select(shape.expression()).to_series())
            for k, piece in write_pieces(products.read, f"slice-{number}", frames).items():
                chunk, rows = chunks[k], frames[k].get_column(ROW)
                chunk["pieces"].append(piece)
                chunk["rows"] += len(rows)
                chunk["bytes"] += _bytes(frames[k])
                chunk["first"], chunk["last"] = chunk.get("first", rows[0]), rows[-1]
    give_back_memory()
    return {
        "table": table.to_json(),
        "changes": [asdict(change) for change in table.changes],
        "rows": shape.rows,
        "respondents": shape.respondents,
        "waves": shape.waves,
        "chunks": chunks,
        "packed": sum(piece.length for chunk in chunks for piece in chunk["pieces"]),
    }


def _require_room_for_ids(table: Table, room: int) -> None:
    """The distinct ids are the one thing that is held whole: those of respondents, and then those of clusters."""
    survey, schema = table.survey, table.scan().collect_schema()
    placed = (*survey.cluster, *survey.ids) if survey.cluster and survey.wave else survey.cluster
    for names, copies in ((survey.ids, 1), (placed, CLUSTER_COPIES)):
        if not names or not all(name in schema and not schema[name].is_nested() for name in names):
            continue
        each = copies * (ID_BYTES if len(names) == 1 and schema[names[0]].is_numeric() else TEXT_ID_BYTES)
        if table.rows * each <= room:
            continue
        ids = (
            table.scan()
            .select(respondent_key(Survey(names)).hash().approx_n_unique())
            .collect(engine="streaming")
            .item()
        )
        if ids * each > room:
            raise InputError(
                f"The memory budget is too small for about {ids:,} distinct ids: it needs "
                f"{size(ids * each - room + 50 * MB)} more. Raise `compute.memory`, or the workers' own limit."
            )


def _slices(table: Table) -> Iterator[pl.DataFrame]:
    """Through Arrow, which reads a row group page by page. A user's file may be one row group of any size."""
    import pyarrow.parquet as pq

    schema, start = table.scan().collect_schema(), 0
    held: list[pl.DataFrame] = []

    def numbered() -> pl.DataFrame:
        frame = pl.concat(held)
        held.clear()
        return frame.with_columns(pl.int_range(start, start + frame.height, dtype=pl.Int64).alias(ROW))

    for part in table.parts:
        with pq.ParquetFile(part, buffer_size=1 << 16, pre_buffer=False) as file:
            # Small batches, so that long texts cannot make a slice much larger than was meant.
            for batch in file.iter_batches(max(256, SLICE // (64 * len(schema))), use_threads=False):
                # Nameless, because Polars would take a name such as * for a pattern.
                held.append(pl.DataFrame({name: pl.Series("", batch[name]).cast(schema[name]) for name in schema}))
                if sum(map(_bytes, held)) >= SLICE:
                    yield (frame := numbered())
                    start += frame.height
    if held:
        yield numbered()


def _bytes(frame: pl.DataFrame) -> int:
    """Polars's own estimate leaves out the 16 bytes by which it refers to each text."""
    return int(frame.estimated_size()) + 16 * frame.height * frame.dtypes.count(pl.String())


@contextmanager
def _local_folder(store: StoragePath) -> Iterator[Path]:
    """For the converted table: beside the store if that is a disk, since the temporary folder may be in memory."""
    if store.local:
        folder = Path(store.url, "converted")
        shutil.rmtree(folder, ignore_errors=True)
    else:
        prefix = f"gerbil-{fingerprint(store.url)}-"
        for left_by_a_kill in Path(tempfile.gettempdir()).glob(f"{prefix}*"):
            shutil.rmtree(left_by_a_kill, ignore_errors=True)
        folder = Path(tempfile.mkdtemp(prefix=prefix))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
