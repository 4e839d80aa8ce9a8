"""Dicts of arrays, which come back as they went in: the same shapes, dtypes and memory order."""

import io
import json
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import FsspecStore, LocalStore

from gerbil.methods.interface import Arrays

from .path import DamagedError, StoragePath, checksum

FORMAT = 1


def write_group(path: StoragePath, arrays: Arrays, compress: bool = False) -> None:
    """A Zarr group with one writer. Its metadata lists the arrays and is written last, so it marks the group whole."""
    codecs = [ZstdCodec(level=1), Crc32cCodec()] if compress else [Crc32cCodec()]
    listing = []
    for number, (name, given) in enumerate(arrays.items()):
        array = np.asarray(given)
        # BLAS rounds differently on a transposed matrix, so the order is part of the data.
        order = "F" if array.flags.f_contiguous and not array.flags.c_contiguous else "C"
        listing.append([name, array.dtype.str, array.shape, order])
        if array.size:
            flat = array.ravel("F" if order == "F" else "C")
            zarr.create_array(
                _store(path / number),
                shape=flat.shape,
                chunks=flat.shape,
                dtype=flat.dtype,
                compressors=codecs,
                overwrite=True,
                config={"write_empty_chunks": True},
            )[:] = flat
    attributes = {"format": FORMAT, "arrays": listing, "crc32c": checksum(json.dumps(listing).encode())}
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    (path / "zarr.json").write(json.dumps(metadata).encode(), durable=False)


def read_group(path: StoragePath) -> Arrays:
    try:
        attributes = json.loads((path / "zarr.json").read())["attributes"]
        listing = attributes["arrays"]
        if (attributes["format"], attributes["crc32c"]) != (FORMAT, checksum(json.dumps(listing).encode())):
            raise DamagedError(path.url)
        return {
            name: _read_flat(path / number, np.dtype(dtype), int(np.prod(shape))).reshape(shape, order=order)
            for number, (name, dtype, shape, order) in enumerate(listing)
        }
    except (ValueError, KeyError, TypeError, FileNotFoundError) as error:  # a failed checksum, or broken metadata
        raise DamagedError(path.url) from error


def _read_flat(path: StoragePath, dtype: np.dtype[Any], size: int) -> NDArray[Any]:
    if not size:
        return np.empty(0, dtype)
    stored = zarr.open_array(_store(path), mode="r", zarr_format=3)
    flat = np.asarray(stored[:])
    # Zarr reads a missing chunk as the fill value, silently.
    chunk = path / "c" / 0  # its name in Zarr's format 3
    if flat.dtype != dtype or stored.chunks != (size,) or not chunk.exists():
        raise DamagedError(path.url)
    return flat


def _store(path: StoragePath) -> LocalStore | FsspecStore:
    if path.local:
        return LocalStore(path.url)
    return FsspecStore.from_url(path.url, storage_options={"use_listings_cache": False})


def pack(arrays: Arrays) -> bytes:
    """NumPy's .npz, for parameters and statistics: they may be hundreds of small arrays, on which Zarr is slow."""
    buffer = io.BytesIO()
    # The prefix keeps an array's name apart from savez's own keywords.
    np.savez(buffer, allow_pickle=False, **{f"_{name}": array for name, array in arrays.items()})
    return buffer.getvalue()


def unpack(data: bytes) -> Arrays:
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        return {name[1:]: archive[name] for name in archive.files}
