"""The input files, known by their content."""

import hashlib
import os
from contextlib import suppress
from pathlib import PurePosixPath
from typing import Any

import fsspec

from gerbil.errors import InputError
from gerbil.threads import side_by_side

from .reading import Source, input_files
from .reading.listing import reaching
from .reading.source import data_files, file_name


class Inputs:
    def __init__(self, source: Source) -> None:
        self.source = source
        paths = list_files(source)
        self._stamps = [_stamp(path) for path in paths]  # before reading, so that a change meanwhile shows
        self.files = side_by_side(_measure, paths)

    def identity(self) -> dict[str, Any]:
        """All that decides the table. A file may be moved or renamed without changing it."""
        kinds = [(wave, PurePosixPath(file_name(path)).suffixes[-2:]) for wave, path in data_files(self.source)]
        options = self.source.options()
        return {"kinds": kinds, "content": [file["sha256"] for file in self.files], "options": options}

    def confirm(self) -> bool:
        """Raise if the files are no longer those that were hashed. False if they are, but have been written again."""
        paths = list_files(self.source)
        stamps = [_stamp(path) for path in paths]
        if stamps == self._stamps:
            return True
        if changed := [file for file in map(_measure, paths) if file not in self.files] or self.files[len(paths) :]:
            raise InputError(
                f"The input changed during the run ({file_name(changed[0]['path'])}), so nothing was published. "
                "Run again once it is complete."
            )
        self._stamps = stamps
        return False


def list_files(source: Source) -> list[str]:
    """As they are now. fsspec remembers listings, and a worker on a cluster may have last looked yesterday."""
    for path in source.paths():
        if "://" in path:
            with suppress(ImportError, ValueError):  # `input_files` explains these
                fsspec.url_to_fs(path)[0].invalidate_cache()
    return input_files(source)


def _stamp(path: str) -> object:
    """Changes when the content does, and sometimes when it does not."""
    if "://" in path:
        with reaching(path):
            system, key = fsspec.url_to_fs(path, use_listings_cache=False)
            return path, system.info(key)
    with reaching(path):
        stat = os.stat(path)
    return path, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, stat.st_ino


def _measure(path: str) -> dict[str, Any]:
    digest, size = hashlib.sha256(), 0
    system, key = fsspec.url_to_fs(path, use_listings_cache=False) if "://" in path else (None, path)
    streaming = {"block_size": 0} if path.startswith("http") else {}
    with reaching(path), system.open(key, "rb", **streaming) if system else open(path, "rb") as file:
        while block := file.read(1 << 22):
            digest.update(block)
            size += len(block)
    return {"path": path, "bytes": size, "sha256": digest.hexdigest()}
