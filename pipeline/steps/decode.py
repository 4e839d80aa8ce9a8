"""Turn codes back into answers, and write them as Parquet parts in the input's order.

A part is a range of the input's rows. Where each chunk is such a range, it becomes a part at once. Otherwise, as in a
panel sorted by wave, chunks deal their rows out to the parts, and a second pass puts each part in order. Rows that
`add_absent_waves` adds come last, one part for each chunk.
"""

import io
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from gerbil.diagnostics.audit import Broken, count_broken
from gerbil.diagnostics.counts import FlagCounts, count_flags, imputed_cells
from gerbil.table.chunking import ROW

from ..nightly.keeping import Keeping, completions
from ..products import Products
from ..reading import Codebook
from ..store.pieces import Piece, deal, read_pieces, write_pieces
from ..workspace import Note, Workspace
from .read import chunk_frame, table_of

Files = dict[str, int]  # checksums, by path within the run
Sent = dict[str, dict[int, Piece]]  # by table and part


@dataclass(frozen=True)
class Parts:
    starts: list[int]  # of each part, among the input's rows
    direct: bool  # each chunk is one part
    codebook: Codebook

    @classmethod
    def of(cls, chunks: list[Note], codebook: Codebook) -> "Parts":
        rows, unit = sum(chunk["rows"] for chunk in chunks), codebook.rows_per_record
        if all(chunk["last"] - chunk["first"] + 1 == chunk["rows"] for chunk in chunks):
            return cls(sorted(chunk["first"] for chunk in chunks), True, codebook)
        return cls(list(range(0, rows, unit * -(-rows // (unit * len(chunks))))), False, codebook)


def decode(workspace: Workspace) -> Note:
    parts = Parts.of(workspace.chunks, table_of(workspace).codebook)
    files: Files = {}
    received: dict[int, dict[str, list[Piece]]] = defaultdict(lambda: defaultdict(list))
    keeping = Keeping.of(workspace.notes["profile"])
    tasks = [(number, chunk, parts, keeping) for number, chunk in enumerate(workspace.chunks)]
    counts: FlagCounts = np.zeros(())
    broken = np.zeros((), np.int64)
    for written, sent, counted, audited in workspace.map(
        _decode, tasks, after=0 if parts.direct else len(parts.starts)
    ):
        files |= written
        counts, broken = counts + counted, broken + audited
        for table, pieces in sent.items():
            for part, piece in pieces.items():
                received[part][table].append(piece)
    gathers = [(part, pieces, parts) for part, pieces in sorted(received.items())]
    for written in workspace.map(_gather, gathers, before=len(tasks)):
        files |= written
    workspace.products.decode.remove()
    counts = counts / workspace.products.settings.imputations
    return {"files": files, "flag_counts": counts.tolist(), "imputed": imputed_cells(counts), "broken": broken.tolist()}


def _decode(
    products: Products, number: int, chunk: Note, parts: Parts, keeping: Keeping
) -> tuple[Files, Sent, FlagCounts, Broken]:
    files: Files = {}
    sent: Sent = {}
    counts: list[FlagCounts] = []
    broken: list[Broken] = []
    for table, frame in _tables(products, number, chunk, keeping, counts, broken):
        if added := frame.get_column(ROW).null_count():
            files |= _write(products, table, len(parts.starts) + number, frame.tail(added), parts.codebook)
            frame = frame.head(chunk["rows"])
        if parts.direct:
            files |= _write(products, table, parts.starts.index(chunk["first"]), frame, parts.codebook)
        else:
            receivers = pl.Series(parts.starts).search_sorted(frame.get_column(ROW), "right").cast(pl.Int64) - 1
            sent[table] = write_pieces(products.decode, f"{table}-{number}", deal(frame, receivers))
    return files, sent, np.sum(counts, 0), np.array(broken)


def _tables(
    products: Products, number: int, chunk: Note, keeping: Keeping, counts: list[FlagCounts], broken: list[Broken]
) -> Iterator[tuple[str, pl.DataFrame]]:
    """A chunk's share of each published table, in order, one imputation at a time. They add to the two lists."""
    model, frame, cells = products.model(), chunk_frame(products, chunk), products.cells(number)
    broken.append(count_broken(model, frame))
    for chain, (completed, flags) in enumerate(completions(products, number, frame, cells, keeping)):
        counts.append(count_flags(model, completed, flags))
        broken.append(count_broken(model, completed))
        if chain == 0:
            yield "original", _original(frame, completed, model.survey.keys)
        yield f"imputation-{chain + 1}", completed
        yield f"flags-{chain + 1}", flags
        del completed, flags


def _original(frame: pl.DataFrame, completed: pl.DataFrame, keys: tuple[str | None, ...]) -> pl.DataFrame:
    """The input with the rows and columns of an imputation: added ones are blank but for their id and wave."""
    added, columns = completed.height - frame.height, {}
    for column in completed:
        if column.name in keys:
            columns[column.name] = column
        elif column.name in frame.columns:
            given = frame.get_column(column.name).alias("")  # Polars would take a name such as * for a pattern
            columns[column.name] = pl.concat([given, given.clear(added)])
        else:
            columns[column.name] = column.clear(completed.height)
    return pl.DataFrame(columns)


def _gather(products: Products, part: int, pieces: dict[str, list[Piece]], parts: Parts) -> Files:
    files: Files = {}
    order = None
    for table, own in pieces.items():
        frame = read_pieces(products.decode, own)
        order = frame.get_column(ROW).arg_sort() if order is None else order  # every table has the same rows
        files |= _write(products, table, part, frame[order], parts.codebook)
    return files


def _write(products: Products, table: str, part: int, frame: pl.DataFrame, codebook: Codebook) -> Files:
    long, name = frame.drop(ROW), f"{table}/part-{part:06d}.parquet"
    layouts = {name: codebook.restore(long), f"long/{name}": long} if codebook.layout == "wide" else {name: long}
    files = {}
    for path, rows in layouts.items():
        buffer = io.BytesIO()
        rows.rechunk().write_parquet(buffer, compression_level=1)
        files[path] = (products.run / path).write(buffer.getvalue(), durable=False)  # publishing syncs them all
    return files
