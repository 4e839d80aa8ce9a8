"""A file or folder, on a disk or in an object store."""

import json
import os
import shutil
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass
from glob import has_magic
from pathlib import Path
from typing import Any

import fsspec
import google_crc32c

from gerbil.errors import InputError

from .addresses import comparable, redact, slashed

RENAME_DELAYS = (0.01, 0.05, 0.2, 1.0, 3.0)  # seconds


class DamagedError(OSError):
    """Something that we stored is missing, cut short or altered."""

    def __init__(self, url: str) -> None:
        super().__init__(f"{redact(url)} is missing or damaged. `gerbil run` rebuilds it.")
        self.url = url

    def __reduce__(self) -> tuple[Any, ...]:
        return DamagedError, (self.url,)


def checksum(data: bytes) -> int:
    return int(google_crc32c.value(data))


@dataclass(frozen=True)
class StoragePath:
    url: str  # an absolute path, with / on any system, or an fsspec URL

    @classmethod
    def of(cls, where: str | Path) -> "StoragePath":
        text = str(where).removeprefix("file://").removeprefix("local://")
        return cls(text.rstrip("/") if "://" in text else slashed(os.path.abspath(text)))

    def __truediv__(self, name: str | int) -> "StoragePath":
        return StoragePath(f"{self.url}/{name}")

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    @property
    def local(self) -> bool:
        return "://" not in self.url

    def holds(self, url: str) -> bool:
        return f"{comparable(url)}/".startswith(f"{comparable(self.url)}/")

    def _remote(self) -> tuple[Any, str]:
        try:
            # Other processes write here, so a remembered listing would be wrong.
            system, path = fsspec.core.url_to_fs(self.url, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            remedy = " Install gerbil-pipeline[s3]." if self.url.startswith("s3") else ""
            raise InputError(f"Cannot open {redact(self.url)}: {error}.{remedy}") from None
        return system, path

    def exists(self) -> bool:
        if self.local:
            return os.path.exists(self.url)
        system, path = self._remote()
        try:
            return bool(system.info(path))  # `exists` would take an outage for an absence
        except FileNotFoundError:
            return False

    def names(self) -> list[str]:
        """What lies directly in this folder."""
        try:
            if self.local:
                return sorted(os.listdir(self.url))
            system, path = self._remote()
            return sorted({entry.rstrip("/").rpartition("/")[2] for entry in system.ls(path, detail=False)})
        except (FileNotFoundError, NotADirectoryError):
            return []

    def files(self) -> list[str]:
        """The relative paths of all files under this folder."""
        if self.local:
            found = (Path(folder, name) for folder, _, names in os.walk(self.url) for name in names)
            return sorted(path.relative_to(self.url).as_posix() for path in found)
        system, path = self._remote()
        return sorted(name.removeprefix(f"{path}/") for name in system.find(path) if name != path)

    def read(self, start: int = 0, length: int | None = None, crc: int | None = None) -> bytes:
        try:
            if self.local:
                with open(self.url, "rb") as file:
                    file.seek(start)
                    data = file.read(length)
            else:
                system, path = self._remote()
                data = system.cat_file(path, start=start, end=start + length) if length else system.cat_file(path)
        except (FileNotFoundError, NotADirectoryError):
            raise DamagedError(self.url) from None
        except OSError as error:
            if error.errno == 22 and length:  # how object stores answer a range past the end
                raise DamagedError(self.url) from None
            raise
        if crc is not None and checksum(data) != crc:
            raise DamagedError(self.url)
        return bytes(data)

    def write(self, data: bytes, durable: bool = True) -> int:
        """Readers see the old content or the new, never a part. Returns the checksum."""
        if self.local:
            path = Path(self.url)
            path.parent.mkdir(parents=True, exist_ok=True)
            partial = path.with_name(f".{uuid.uuid4().hex}.partial")
            try:
                partial.write_bytes(data)
                if durable:
                    _sync(partial)
                rename(partial, path)
            finally:
                partial.unlink(missing_ok=True)
            if durable:
                _sync(path.parent)
        else:
            system, key = self._remote()
            system.pipe_file(key, data)  # an object appears whole or not at all, so nothing needs renaming
        return checksum(data)

    def upload(self, file: Path) -> None:
        """To an object store, without holding it in memory."""
        system, key = self._remote()
        system.put_file(str(file), key, chunksize=1 << 23, max_concurrency=1)

    def create(self, data: bytes) -> None:
        """Write to an object store, or raise FileExistsError."""
        system, key = self._remote()
        system.pipe_file(key, data, mode="create")

    def sync(self, up_to: "StoragePath") -> None:
        """Make all that lies under this folder, and the way down to it, survive a power cut."""
        if self.local:
            above = [folder for folder in Path(self.url).parents if up_to.holds(str(folder))]
            for path in (*Path(self.url).rglob("*"), Path(self.url), *above):
                with suppress(FileNotFoundError):
                    _sync(path)

    def remove(self) -> None:
        """This file, or this folder with all that it holds. Some stores keep silent about a refusal: see `discard`."""
        if not self.local:
            system, path = self._remote()
            with suppress(FileNotFoundError):
                keys = system.find(path)
                if has_magic(path):  # `rm` would take the name for a pattern
                    for key in keys:
                        system.rm_file(key)
                elif keys:
                    system.rm(keys)
        elif os.path.isdir(self.url):
            shutil.rmtree(self.url, ignore_errors=True)
        else:
            Path(self.url).unlink(missing_ok=True)

    def discard(self) -> bool:
        """Remove, and find out whether that was done."""
        try:
            self.remove()
            return not self.exists()
        except OSError:
            return False

    def remove_empty_folders(self) -> None:
        if self.local:
            for folder, _, _ in os.walk(self.url, topdown=False):
                with suppress(OSError):
                    os.rmdir(folder)

    def write_sealed(self, data: bytes, durable: bool = True) -> None:
        """For a file whose checksum no other file holds: it goes on the first line."""
        self.write(b"%08x\n" % checksum(data) + data, durable)

    def read_sealed(self) -> bytes:
        seal, _, data = self.read().partition(b"\n")
        if seal != b"%08x" % checksum(data):
            raise DamagedError(self.url)
        return data

    def write_note(self, note: Any, durable: bool = True) -> None:
        self.write_sealed(json.dumps(note).encode(), durable)

    def read_note(self) -> Any:
        """A sealed JSON note; None if it is absent or damaged."""
        try:
            return json.loads(self.read_sealed())
        except DamagedError:
            return None


def rename(source: Path, target: Path) -> None:
    """Over an existing file. Windows refuses while a reader or a virus scanner has either open."""
    for delay in RENAME_DELAYS if os.name == "nt" else ():
        with suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(delay)
    os.replace(source, target)


def _sync(path: Path) -> None:
    if os.name == "nt" and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
