"""The files that a path, a folder or a glob names. What cannot be seen is an error, never an absence.

`glob`, `os.walk` and fsspec's `isfile`, `exists` and `find` all turn a failure into "nothing there".
"""

import errno
import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fnmatch import fnmatch, fnmatchcase
from glob import has_magic
from pathlib import Path
from typing import Literal

import fsspec

from gerbil.errors import InputError

from ..store.addresses import redact

Kind = Literal["file", "folder"] | None
NO_SUCH_NAME = (errno.ENOENT, errno.ENOTDIR, errno.EINVAL, errno.ENAMETOOLONG)  # EINVAL: a * in a name, on Windows
SYSTEM_FOLDERS = ("lost+found", "System Volume Information", "$RECYCLE.BIN")  # unreadable, at the top of any disk


class OutageError(ConnectionError):
    """The input's store does not answer. Unlike bad input, this is worth a retry."""


class VanishedError(InputError):
    """An input file is not there."""


@contextmanager
def reaching(path: str) -> Iterator[None]:
    """Sorts the failures of access to an input into the user's faults and the store's, and keeps tokens out of both."""
    shown = redact(path)
    try:
        yield
    except (InputError, OutageError):
        raise
    except Exception as error:
        # fsspec reports every failure of a web server as a missing file, with the real one as its cause.
        masked = isinstance(error, FileNotFoundError) and ("http://" in path or "https://" in path)
        cause = (error.__cause__ or error) if masked else error
        status, reason = getattr(cause, "status", None), redact(str(cause)) or type(cause).__name__
        if isinstance(cause, PermissionError) or status in (401, 403):
            raise InputError(f"No permission to read {shown}. Grant it, or leave that out of input.path.") from None
        if isinstance(cause, FileNotFoundError) or status in (404, 410):
            raise VanishedError(f"No file matches {shown}. Check input.path.") from None
        if isinstance(cause, ImportError | ValueError) or status in (400, 405):
            raise InputError(f"Cannot reach {shown}: {reason}") from None
        if getattr(cause, "errno", None) in (errno.ENOSPC, errno.EDQUOT):  # of our own disk, during a download
            raise
        raise OutageError(f"Cannot read {shown} just now: {reason}") from None


class Disk:
    def kind(self, path: str) -> Kind:
        with reaching(path):
            try:
                mode = os.stat(path).st_mode
            except OSError as error:
                if error.errno not in NO_SUCH_NAME:
                    raise
                return None
        return "folder" if stat.S_ISDIR(mode) else "file" if stat.S_ISREG(mode) else None

    def entries(self, folder: str) -> dict[str, Kind]:
        """None where the kind is still to be found out."""
        with reaching(folder):
            return dict.fromkeys(name for name in os.listdir(folder) if name not in SYSTEM_FOLDERS)

    def listed_kind(self, path: str) -> Kind:
        if (kind := self.kind(path)) is None and self.is_link(path):
            raise InputError(f"{path} is a link to nothing. Restore its target, or remove it.")
        return kind

    def matches(self, name: str, pattern: str) -> bool:
        return fnmatch(name, pattern) and (pattern.startswith(".") or not name.startswith("."))

    join, is_link = staticmethod(os.path.join), staticmethod(os.path.islink)


class Remote:
    def __init__(self, url: str) -> None:
        self._url = url
        with reaching(url):
            self.system, self.path = fsspec.url_to_fs(url, use_listings_cache=False)

    def url_of(self, path: str) -> str:
        """Some protocols keep the host outside the path."""
        at = self._url.rfind(self.path)
        return self._url[:at] + path if at > 0 else str(self.system.unstrip_protocol(path))

    def kind(self, path: str) -> Kind:
        try:
            with reaching(self._url if path == self.path else self.url_of(path)):
                return "folder" if self.system.info(path)["type"] == "directory" else "file"
        except InputError as error:
            # To those who may list only part of a bucket, S3 denies a name that it lacks, such as a glob's own.
            if isinstance(error, VanishedError) or (has_magic(path) and self.system.protocol[0] == "s3"):
                return None
            raise

    def entries(self, folder: str) -> dict[str, Kind]:
        with reaching(self.url_of(folder)):
            listing = self.system.ls(folder, detail=True)
        kinds: dict[str, Kind] = {"directory": "folder", "file": "file"}
        named = ((entry["name"].rstrip("/"), kinds.get(entry["type"])) for entry in listing)
        return {name.rpartition("/")[2]: kind for name, kind in named if name.strip("/") != folder.strip("/")}

    listed_kind, matches = kind, staticmethod(fnmatchcase)

    def join(self, folder: str, name: str) -> str:
        return f"{folder.rstrip('/')}/{name}"

    def is_link(self, path: str) -> bool:
        return False


def list_matches(path: str) -> list[str]:
    """In no particular order."""
    if "://" not in path:
        disk = Disk()
        if kind := disk.kind(path):
            return [path] if kind == "file" else list(_data_under(disk, str(Path(path))))
        # The folders that exist are meant literally, even if their names hold brackets.
        root = next((folder for folder in Path(path).parents if disk.kind(str(folder)) == "folder"), None)
        return list(set(_glob(disk, str(root), Path(path).relative_to(root).parts))) if root else []
    try:
        store = Remote(path)
        kind = store.kind(store.path)
        if path.startswith("http") or "::" in path or kind == "file":
            return [path] if kind else []
        if kind:
            return [store.url_of(file) for file in _data_under(store, store.path)]
        parts = store.path.split("/")
        fixed = next((k for k, part in enumerate(parts) if has_magic(part)), None)
        if fixed is None:
            return []
        return [store.url_of(file) for file in set(_glob(store, "/".join(parts[:fixed]), parts[fixed:]))]
    except VanishedError:
        return []


def _data_under(store: Disk | Remote, folder: str) -> Iterator[str]:
    """Spark and Dask leave markers such as _SUCCESS beside their parts."""
    for name, listed in store.entries(folder).items():
        if name.startswith(("_", ".")) or name.lower().endswith(".sas7bcat"):
            continue
        path = store.join(folder, name)
        kind = listed or store.listed_kind(path)
        if kind == "file":
            yield path
        elif kind == "folder" and not store.is_link(path):
            yield from _data_under(store, path)


def _glob(store: Disk | Remote, folder: str, parts: Sequence[str]) -> Iterator[str]:
    """Only the folders that the pattern could enter are listed."""
    pattern, rest = parts[0], parts[1:]
    if pattern == "**":
        yield from _glob(store, folder, rest or ["*"])
        pattern, rest = "*", parts
    entries = store.entries(folder) if has_magic(pattern) else {pattern: None}
    for name, listed in entries.items():
        if store.matches(name, pattern):
            path = store.join(folder, name)
            kind = listed or store.listed_kind(path)
            if kind == "folder" and rest:
                yield from _glob(store, path, rest)
            elif kind == "file" and not rest:
                yield path
