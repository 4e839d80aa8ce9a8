"""Cut a table into chunks by its shape and its clusters alone, so that no budget or worker changes an imputation."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from ..data.entries import convert, is_text, natural_order
from ..errors import InputError
from ..spec.expressions import named
from ..spec.survey import Survey
from .design import design_problems
from .identifiers import id_name, respondent_key
from .placing import chunk_of_people, chunk_of_rows, cluster_key, place_people, place_rows
from .validation import check_survey, key_problems

ROW = "__gerbil_row__"  # Int64: the row's position in the input, from 0
CELLS = 2_000_000
FEWEST, MOST = 4096, 65536
MAX_WAVES = 500


@dataclass(frozen=True, eq=False)
class Cut:
    rows: int
    respondents: int
    waves: int  # 1 outside panels
    chunks: int
    key: pl.Expr | None = None  # a panel's respondent, or else a row's cluster; None if chunks are ranges of rows
    places: pl.DataFrame | None = None  # where each run of keys goes, as `placing.py` gives it

    def expression(self) -> pl.Expr:
        """The number of each row's chunk, as Int64."""
        if self.key is None or self.places is None:
            return (pl.col(ROW) * self.chunks // self.rows).alias("chunk")
        if "chunk" in self.places.columns:
            keys, place = self.key, partial(chunk_of_people, self.places)
        else:
            keys = pl.struct(self.key, pl.col(ROW).alias("row"))
            place = partial(chunk_of_rows, self.places, self.rows, self.chunks)
        return keys.alias("chunk").map_batches(place, pl.Int64, is_elementwise=True)


def count_chunks(respondents: int, waves: int, columns: int) -> int:
    """Chunks have about CELLS wide cells, between FEWEST and MOST respondents, and equal sizes."""
    wanted = min(round(respondents * waves * columns / CELLS), respondents // FEWEST)
    wanted -= wanted % 2 * (wanted > 3)  # so that two workers can share them evenly
    return max(wanted, -(-respondents // MOST), 1)


def sortable(keys: pl.Series) -> pl.Series:
    """Ids or waves in a type whose order does not depend on how the table was read."""
    return keys.cast(pl.String) if is_text(keys.dtype) else keys


def refuse_blanks(keys: pl.Series, role: str, name: str) -> None:
    blank = keys.null_count() or (keys.dtype.is_float() and not keys.is_finite().all())
    if blank or (keys.dtype == pl.String and (keys.str.strip_chars() == "").any()):
        raise InputError(
            f"The {role} column {name!r} has blank cells. Give every row its {role}, or remove those rows."
        )


def order_waves(waves: Iterable[Any], dtype: pl.DataType, survey: Survey) -> list[Any]:
    """Waves in time order: by declared levels, else an Enum's order, else by value, with w2 before w10."""
    found = set(waves)
    levels = survey.variable(survey.wave or "").levels
    if levels or isinstance(dtype, pl.Enum):
        stated = dtype.categories.to_list() if isinstance(dtype, pl.Enum) else []
        if levels:
            stated = [str(level) if dtype.is_temporal() else convert(level, dtype) for level in levels]
        key = str if dtype.is_temporal() else lambda wave: wave
        if unlisted := sorted(wave for wave in found if key(wave) not in stated):
            raise InputError(f"The wave column {survey.wave!r} holds {unlisted[0]!r}, which is not among its `levels`.")
        return sorted(found, key=lambda wave: stated.index(key(wave)))
    return natural_order(found) if is_text(dtype) else sorted(found)


def _distinct(table: pl.LazyFrame, key: pl.Expr, role: str, name: str, streaming: bool) -> pl.Series:
    keys = table.select(key.alias("key")).unique().collect(engine="streaming" if streaming else "in-memory")
    found = sortable(keys.to_series())
    refuse_blanks(found, role, name)
    return found


def cut(table: pl.LazyFrame | pl.DataFrame, survey: Survey, schema: pl.Schema | None = None) -> Cut:
    """Read the ids and waves, refuse faulty ones, and choose the chunks. A chunk finds its own repeated waves.

    Given the whole `schema`, the table need only hold the ids, the wave and the clusters.
    """
    schema = schema or table.collect_schema()
    if any(key_problems(schema, survey)) or any(design_problems(schema, Survey(cluster=survey.cluster))):
        check_survey(schema, survey)
    shape = _cut_evenly(table, survey, schema)
    if not survey.cluster or shape.chunks == 1:
        return shape
    if survey.wave is None:
        places = place_rows(table.lazy(), survey, shape.rows, shape.chunks)
        return replace(shape, key=cluster_key(schema, survey), places=places)
    person, wave = (_sortable_key(table, key) for key in (respondent_key(survey), named(survey.wave)))
    return replace(shape, places=place_people(table.lazy(), survey, person, wave, shape.chunks))


def _sortable_key(table: pl.LazyFrame | pl.DataFrame, key: pl.Expr) -> pl.Expr:
    return key.cast(pl.String) if is_text(table.lazy().select(key).collect_schema().dtypes()[0]) else key


def _cut_evenly(table: pl.LazyFrame | pl.DataFrame, survey: Survey, schema: pl.Schema) -> Cut:
    streaming = isinstance(table, pl.LazyFrame)
    rows = table.select(pl.len()).collect(engine="streaming").item() if isinstance(table, pl.LazyFrame) else len(table)
    columns = len(schema) - (ROW in schema)
    if not rows or not columns:
        raise InputError("The data has no rows.")
    if survey.id is None:
        return Cut(rows, rows, 1, count_chunks(rows, 1, columns))
    for name in survey.ids if len(survey.ids) > 1 else ():
        _distinct(table.lazy(), named(name), "id", name, streaming)
    ids = _distinct(table.lazy(), respondent_key(survey), "id", id_name(survey), streaming)
    if survey.wave is None:
        if len(ids) < rows:
            raise InputError(
                f"The id column {id_name(survey)!r} has duplicates: {len(ids):,} ids in {rows:,} rows. "
                "If this is a panel, name its `wave` column; otherwise remove the repeated rows."
            )
        return Cut(rows, rows, 1, count_chunks(rows, 1, columns))
    waves = len(_distinct(table.lazy(), named(survey.wave), "wave", survey.wave, streaming))
    if waves > MAX_WAVES:
        raise InputError(
            f"The wave column {survey.wave!r} has {waves:,} distinct values, and the limit is {MAX_WAVES} waves. "
            "Give all interviews of one round the same wave, or number each respondent's visits 1, 2, 3..."
        )
    chunks = count_chunks(len(ids), waves, columns)
    firsts = ids.sort().gather([-(-k * len(ids) // chunks) for k in range(chunks)])
    places = pl.DataFrame({"first": firsts, "chunk": range(chunks)})
    return Cut(rows, len(ids), waves, chunks, _sortable_key(table, respondent_key(survey)), places)


def split(frame: pl.DataFrame, survey: Survey) -> list[pl.DataFrame]:
    """The chunks of a table in memory, each with its ROW column."""
    if ROW in frame.columns:
        raise InputError(f"The column name {ROW!r} is reserved. Rename that column.")
    shape = cut(frame, survey)
    frame = frame.hstack([pl.int_range(len(frame), dtype=pl.Int64, eager=True).alias(ROW)])
    if shape.chunks == 1:
        return [frame]
    chunk = frame.select(shape.expression()).to_series().to_numpy()
    ends = np.bincount(chunk).cumsum().tolist()
    if shape.key is not None:
        frame = frame[chunk.astype("uint16" if shape.chunks < 2**16 else "int64").argsort(kind="stable")]
    return [frame.slice(start, end - start) for start, end in zip([0, *ends[:-1]], ends, strict=True)]
