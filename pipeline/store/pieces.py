"""Frames on their way from one partition of the rows to another.

A sender writes one file, holding a piece for each receiver. A receiver reads its own byte range of each such file.
"""

import io
from collections.abc import Iterable, Mapping
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import polars as pl

from .path import StoragePath, checksum


class Piece(NamedTuple):
    file: str
    start: int
    length: int
    crc: int


def deal(frame: pl.DataFrame, receivers: pl.Series) -> dict[int, pl.DataFrame]:
    """Each receiver's rows, in the frame's order."""
    numbers = receivers.to_numpy()
    if not receivers.is_sorted():
        frame = frame[np.argsort(numbers.astype(np.min_scalar_type(numbers.max())), kind="stable")]
    counts = np.bincount(numbers).tolist()
    starts = accumulate(counts, initial=0)
    return {k: frame.slice(start, count) for k, (count, start) in enumerate(zip(counts, starts, strict=False)) if count}


def write_pieces(folder: StoragePath, file: str, frames: Mapping[int, pl.DataFrame]) -> dict[int, Piece]:
    buffer, pieces = io.BytesIO(), {}
    for receiver, frame in frames.items():
        data = frame.write_ipc(None, compression="lz4").getvalue()
        pieces[receiver] = Piece(file, buffer.tell(), len(data), checksum(data))
        buffer.write(data)
    (folder / file).write(buffer.getvalue(), durable=False)  # after a power cut, the checksums get it rebuilt
    return pieces


def read_pieces(folder: StoragePath, pieces: Iterable[Piece]) -> pl.DataFrame:
    frames = [pl.read_ipc((folder / file).read(start, length, crc)) for file, start, length, crc in pieces]
    return pl.concat(frames, rechunk=True)
