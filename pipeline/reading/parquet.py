"""Row groups of a Parquet file, read where they lie: on a disk, or by byte ranges from an object store."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import fsspec
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from ..store.path import StoragePath
from .listing import reaching

BUFFER = 1 << 16  # bytes for each column, since a user's file may be one row group of any size
REQUEST = 1 << 24  # bytes that are held from an object store


class RowGroup(NamedTuple):
    number: int
    rows: int
    packed: int  # bytes in the file
    unpacked: int


@dataclass(frozen=True)
class Part:
    url: str
    columns: int
    groups: tuple[RowGroup, ...]
    crc: int | None = None  # of a small file that we put into an object store

    @classmethod
    def whole(cls, url: str | Path) -> "Part":
        with _opened(str(url)) as file:
            about = file.metadata
        groups = (about.row_group(k) for k in range(about.num_row_groups))
        sized = (
            RowGroup(k, group.num_rows, _packed(group) if "://" in str(url) else 0, group.total_byte_size)
            for k, group in enumerate(groups)
        )
        return cls(str(url), about.num_columns, tuple(group for group in sized if group.rows))

    @property
    def rows(self) -> int:
        return sum(group.rows for group in self.groups)

    @property
    def local(self) -> bool:
        return "://" not in self.url

    def schema(self) -> pl.Schema:
        if self.local:
            return pl.scan_parquet(self.url, glob=False, hive_partitioning=False).collect_schema()
        footer = io.BytesIO()  # Polars would fetch the whole file
        with _opened(self.url) as file:
            file.metadata.write_metadata_file(footer)
        return pl.scan_parquet(footer.getvalue()).collect_schema()

    def record_batches(self, rows: int, columns: list[str] | None) -> Iterator[pa.RecordBatch]:
        numbers = [group.number for group in self.groups]
        if self.local or (self.crc is not None and not columns):
            source = self.url if self.local else pa.BufferReader(StoragePath(self.url).read(crc=self.crc))
            with pq.ParquetFile(source, buffer_size=BUFFER, pre_buffer=False) as file:
                yield from file.iter_batches(rows, numbers, columns, use_threads=False)
            return
        # Small row groups come in one request. Otherwise each column has its own.
        ahead = not columns and all(group.packed <= REQUEST for group in self.groups)
        block = min(REQUEST, sum(group.packed for group in self.groups)) * ahead
        buffer = 0 if ahead else max(BUFFER, REQUEST // (len(columns or ()) or self.columns))
        with _opened(self.url, block, buffer) as file:
            for number in numbers:
                yield from file.iter_batches(rows, [number], columns, use_threads=False)


def _packed(group: pq.RowGroupMetaData) -> int:
    return sum(group.column(k).total_compressed_size for k in range(group.num_columns))


@contextmanager
def _opened(url: str, ahead: int = 0, buffer: int = 0) -> Iterator[pq.ParquetFile]:
    if "://" not in url:
        with pq.ParquetFile(url) as file:
            yield file
        return
    with reaching(url):
        system, key = fsspec.url_to_fs(url, use_listings_cache=False)
        with system.open(key, "rb", block_size=ahead or BUFFER, cache_type="readahead" if ahead else "none") as remote:
            yield pq.ParquetFile(remote, buffer_size=buffer, pre_buffer=False)


def is_remote_parquet(url: str) -> bool:
    """Plain web servers and archives cannot serve ranges."""
    if "://" not in url or url.startswith("http") or "::" in url:
        return False
    with reaching(url):
        system, key = fsspec.url_to_fs(url, use_listings_cache=False)
        return bool(system.size(key) and system.cat_file(key, start=0, end=5) == b"PAR1\x15")
