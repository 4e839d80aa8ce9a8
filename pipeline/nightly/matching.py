"""Find each of tonight's respondents in the last run, and bring what was released for them to tonight's chunks.

It is a hash join in four passes, none of which holds more than a chunk or a part:
1. tonight's chunks, and 2. the last run's parts, deal digests of their rows out to buckets, by respondent;
3. each bucket classifies its respondents, and tells the chunks that, and the parts where their rows go;
4. each part deals the rows of each imputation out to the chunks.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from enum import IntEnum
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gerbil.spec.survey import Survey
from gerbil.table.chunking import ROW

from ..products import Products
from ..published.runs import Run
from ..store.path import StoragePath
from ..store.pieces import Piece, deal, read_pieces, write_pieces
from ..workspace import Note, Workspace
from .digests import ANSWERS, KEY, digest
from .rows import Rows, written

File = tuple[StoragePath, int]  # with its checksum
Dealt = dict[int, Piece]  # by receiver
RESPONDENT = (*KEY, "copy")  # without an id, equal rows are told apart by their number


class Status(IntEnum):
    UNCHANGED = 0
    EXTENDED = 1  # no earlier answer has changed, but there is a later wave
    CHANGED = 2
    NEW = 3


class Matched(NamedTuple):
    respondents: dict[str, int]  # by status in lower case; also "removed", and the extended who "answered" anew
    retyped: bool  # a column is not of the type in which it was released


class Released(NamedTuple):
    """What the last run published for a chunk in one imputation."""

    positions: NDArray[np.intp]  # among the chunk's `Rows`, increasing
    values: pl.DataFrame
    flags: pl.DataFrame

    def only(self, chosen: NDArray[np.bool_]) -> "Released":
        """As if the chunk had only these rows."""
        ours = chosen[self.positions]
        return Released(chosen.cumsum()[self.positions[ours]] - 1, self.values.filter(ours), self.flags.filter(ours))


def statuses(products: Products, chunk: int) -> NDArray[np.int8]:
    """Of the respondent of each of a chunk's `Rows`."""
    pieces = _index(products, chunk)["statuses"]
    return read_pieces(products.kept, pieces).sort("position").get_column("status").to_numpy()


def released(products: Products, chunk: int, chain: int) -> Released | None:
    index = _index(products, chunk)
    if not (pieces := index["released"][chain]):
        return None
    rows = read_pieces(products.kept, pieces).sort("position")
    values, flags = (
        pl.DataFrame({name: rows.get_column(f"{kind}{k}") for k, name in enumerate(index["columns"])})
        for kind in ("value", "flag")
    )
    return Released(rows.get_column("position").to_numpy(), values, flags)


def _index(products: Products, chunk: int) -> Note:
    return dict(json.loads((products.kept / f"chunk-{chunk}").read_sealed()))


def match(workspace: Workspace, base: Run, imputations: int) -> Matched:
    products, run, buckets = workspace.products, workspace.cluster().map, len(workspace.chunks)
    chunks, parts = workspace.chunks, _parts(base, "original")
    new = list(run(_digest_chunk, ((products, number, chunk, buckets) for number, chunk in enumerate(chunks))))
    tasks = ((products, number, file, base.model.survey, buckets) for number, file in enumerate(parts))
    old, lengths = zip(*run(_digest_part, tasks), strict=True)
    starts, sides = list(accumulate(lengths, initial=0)), (_received(new), _received(old))
    joins = ((products, k, sides[0][k], sides[1][k], starts) for k in range(buckets) if sides[0][k] or sides[1][k])
    counts, to_chunks, to_parts = zip(*run(_join, joins), strict=True)

    tables = [(_parts(base, f"imputation-{k}"), _parts(base, f"flags-{k}")) for k in range(1, imputations + 1)]
    schema = _read(tables[0][0][0], rows=0).schema
    tonight = read_pieces(products.read, chunks[0]["pieces"][:1]).schema
    columns = [name for name in written(products.observed()) if name in schema]
    moves = (
        (products, part, routes, [(values[part], flags[part]) for values, flags in tables], columns)
        for part, routes in sorted(_received(to_parts).items())
    )
    sent = list(run(_send, moves))
    by_chain, by_chunk = [_received(part[k] for part in sent) for k in range(imputations)], _received(to_chunks)
    for chunk in range(len(chunks)):
        index = {"statuses": by_chunk[chunk], "released": [pieces[chunk] for pieces in by_chain], "columns": columns}
        (products.kept / f"chunk-{chunk}").write_note(index, durable=False)
    total = sum(counts, Counter[str]())
    kinds = [*(status.name.lower() for status in Status), "removed", "answered"]
    retyped = any(schema[name] != tonight.get(name) for name in columns if name in products.observed().plan.indices)
    return Matched({kind: total[kind] for kind in kinds}, retyped)


def _parts(run: Run, table: str) -> list[File]:
    """With a row for each respondent and wave."""
    folder, files = f"long/{table}/" if run.codebook.layout == "wide" else f"{table}/", run.record["files"]
    return [(StoragePath(run.path) / name, files[name]) for name in sorted(files) if name.startswith(folder)]


def _received(senders: Iterable[Dealt]) -> dict[int, list[Piece]]:
    received = defaultdict(list)
    for dealt in senders:
        for receiver, piece in dealt.items():
            received[receiver].append(piece)
    return received


def _read(file: File, rows: int | None = None) -> pl.DataFrame:
    return pl.read_parquet(file[0].read(crc=file[1]), n_rows=rows)


def _deal(products: Products, file: str, frame: pl.DataFrame, receivers: pl.Series) -> Dealt:
    return write_pieces(products.kept, file, deal(frame, receivers.cast(pl.Int64))) if len(frame) else {}


def _digest_chunk(products: Products, number: int, chunk: Note, buckets: int) -> Dealt:
    rows = Rows(read_pieces(products.read, chunk["pieces"]), products.observed())
    frame = digest(rows.column, rows.frame.columns, rows.model.survey, rows.model).drop("answered")
    frame = frame.with_columns(chunk=number, position=pl.int_range(pl.len()), row=rows.column(ROW))
    return _deal(products, f"new-{number}", frame, frame.get_column(KEY[0]) % buckets)


def _digest_part(products: Products, number: int, file: File, survey: Survey, buckets: int) -> tuple[Dealt, int]:
    part = _read(file)
    frame = digest(lambda name: part.get_column(name).alias(""), part.columns, survey, products.observed())
    frame = frame.with_columns(part=number, at=pl.int_range(pl.len())).drop_nulls("wave")
    return _deal(products, f"old-{number}", frame, frame.get_column(KEY[0]) % buckets), len(part)


def _join(
    products: Products, bucket: int, new_pieces: list[Piece], old_pieces: list[Piece], starts: Sequence[int]
) -> tuple[Counter[str], Dealt, Dealt]:
    if not new_pieces or not old_pieces:
        return _one_sided(products, bucket, read_pieces(products.kept, new_pieces or old_pieces))
    new, old = read_pieces(products.kept, new_pieces), read_pieces(products.kept, old_pieces)
    old = old.with_columns(row=pl.Series(starts).gather(old.get_column("part")) + pl.col("at"))
    if products.observed().survey.ids:
        new, old = new.with_columns(copy=0), old.with_columns(copy=0)
    else:
        new, old = _number_copies(new, old), _number_copies(old, new)
    rows = classify(new.drop("row"), old.drop("row"))
    people = rows.unique(RESPONDENT, keep="any")
    counts = Counter({status.name.lower(): people.filter("present", status=int(status)).height for status in Status})
    counts["removed"] = people.filter(~pl.col("present")).height
    counts["answered"] = people.filter(pl.col("first_change").is_not_null(), status=int(Status.EXTENDED)).height
    tonight, kept = rows.drop_nulls("chunk"), rows.filter("kept")
    return (
        counts,
        _deal(products, f"status-{bucket}", tonight.select("position", "status"), tonight.get_column("chunk")),
        _deal(products, f"route-{bucket}", kept.select("at", "chunk", "position"), kept.get_column("part")),
    )


def _one_sided(products: Products, bucket: int, rows: pl.DataFrame) -> tuple[Counter[str], Dealt, Dealt]:
    people = rows.n_unique(KEY) if products.observed().survey.ids else len(rows)
    if "chunk" not in rows.columns:
        return Counter(removed=people), {}, {}
    told = rows.select("position", status=pl.lit(int(Status.NEW), pl.Int8))
    return Counter(new=people), _deal(products, f"status-{bucket}", told, rows.get_column("chunk")), {}


def _number_copies(rows: pl.DataFrame, others: pl.DataFrame) -> pl.DataFrame:
    """A row that has not moved is matched with itself. Other equal rows are matched in their order."""
    unmoved = others.select(*KEY, "row", unmoved=True)
    rows = rows.join(unmoved, on=[*KEY, "row"], how="left").sort("row")
    rank = pl.int_range(pl.len()).over(*KEY, "unmoved")
    return rows.with_columns(copy=pl.when("unmoved").then(-1 - pl.col("row")).otherwise(rank)).drop("unmoved")


def classify(new: pl.DataFrame, old: pl.DataFrame) -> pl.DataFrame:
    """The rows of both nights, with their respondent's `status`, and whether their released values are `kept`."""
    rows = new.join(old, on=[*RESPONDENT, "wave"], how="full", coalesce=True, suffix="_old")
    differs = pl.any_horizontal(pl.col(name).fill_null(0) != pl.col(f"{name}_old").fill_null(0) for name in ANSWERS)
    tonight, before, wave = pl.col("chunk").is_not_null(), pl.col("part").is_not_null(), pl.col("wave")
    people = rows.group_by(RESPONDENT).agg(
        first_change=wave.filter(differs).min(),
        last_answered=wave.filter(pl.col("answered")).max(),
        present=tonight.any(),
        known=before.any(),
        longer=(~before).any(),
    )
    change = pl.col("first_change")
    status = (
        pl.when(~pl.col("known"))
        .then(int(Status.NEW))
        .when(change <= pl.col("last_answered").fill_null(0))
        .then(int(Status.CHANGED))
        .when(change.is_not_null() | pl.col("longer"))
        .then(int(Status.EXTENDED))
        .otherwise(int(Status.UNCHANGED))
    )
    rows = rows.join(people.with_columns(status=status.cast(pl.Int8)), on=RESPONDENT)
    stands = (pl.col("status") <= int(Status.EXTENDED)) & (wave < change).fill_null(True)
    return rows.with_columns(kept=tonight & before & stands)


def _send(
    products: Products, part: int, pieces: list[Piece], tables: list[tuple[File, File]], columns: list[str]
) -> list[Dealt]:
    """Columns go by number, so that no name of the user's can clash with ours."""
    routes, sent = read_pieces(products.kept, pieces).sort("at"), []
    for chain, files in enumerate(tables):
        rows = {"position": routes.get_column("position")}
        for kind, file in zip(("value", "flag"), files, strict=True):
            table = _read(file)[routes.get_column("at")]
            rows |= {f"{kind}{k}": table.get_column(name) for k, name in enumerate(columns)}
        sent.append(_deal(products, f"released-{chain}-{part}", pl.DataFrame(rows), routes.get_column("chunk")))
    return sent
