"""Where an export may go, and how it gets there whole or not at all."""

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

import fsspec

from gerbil.errors import InputError

from ...published.output import RUN_NAME
from ...published.runs import Run
from ...store.access import Audience
from ...store.addresses import comparable, slashed
from ...store.path import StoragePath, rename


def refuse_unsafe(run: Run, file: str) -> None:
    """An export never replaces an input, becomes one, or lands among a run's own files."""
    target = _resolved(file)
    sources = [given["path"] for given in run.record["input"]["files"]]
    for source in map(_resolved, sources):
        linked = target.local and target.exists() and source.local and source.exists()
        if comparable(source.url) == comparable(target.url) or (linked and os.path.samefile(source.url, target.url)):
            raise InputError(f"{file} is an input of this run, and inputs are never written to. Choose another name.")
    if any(_matches(_resolved(pattern).url, target.url) for pattern in _input_patterns(run, sources)):
        raise InputError(f"{file} matches input.path, so the next run would read it as data. Choose another name.")
    ours = re.search(rf"/(runs/{RUN_NAME.pattern}|\.gerbil)/", comparable(target.url))
    if ours or _resolved(run.path).holds(target.url):
        raise InputError(f"{file} lies inside a run, whose files must not change. Export to another folder.")
    if target.local and os.path.isdir(target.url):
        raise InputError(f"{file} is a folder. Name a file inside it.")


@contextmanager
def delivering(file: str, run: Run) -> Iterator[Path]:
    """A private path to write to. On success it is moved to `file`, after any files written beside it."""
    target = _resolved(file)
    sources = [f"{run.path}/record.json", *(given["path"] for given in run.record["input"]["files"])]
    folder, name = os.path.split(target.url)
    try:
        if target.local:
            os.makedirs(folder, exist_ok=True)
        else:
            target.exists()  # a wrong address should show before the work, not after it
        with TemporaryDirectory(prefix=".gerbil-export-", dir=folder if target.local else None) as staging:
            yield Path(staging, name)
            for path in sorted(Path(staging).iterdir(), key=lambda path: path.name == name):
                to = f"{folder}/{path.name}"
                _move(path, to, sources) if target.local else _upload(path, to)
    except (PermissionError, FileExistsError, NotADirectoryError, IsADirectoryError, NotImplementedError) as error:
        raise InputError(f"Cannot write {file}: {error}. Choose another place.") from None


def _resolved(where: str) -> StoragePath:
    place = StoragePath.of(os.path.expanduser(where))
    return StoragePath(slashed(os.path.realpath(place.url))) if place.local else place


def _input_patterns(run: Run, sources: list[str]) -> set[str]:
    """`input.path` and `input.join`, made absolute. They are recorded as written, so the files show their base."""
    given = run.record["config"]["input"]
    folders = {folder for source in sources for folder in PurePosixPath(slashed(source)).parents}
    patterns: set[str] = set()
    for path in map(os.path.expanduser, _paths([given["path"], given.get("join") or []])):
        options = [path] if "://" in path else [os.path.join(folder, path) for folder in folders]
        patterns.update(option for option in options if any(_matches(option, source) for source in sources))
    return patterns


def _paths(written: object) -> list[str]:
    if isinstance(written, dict):
        written = [written["path"]] if "path" in written else list(written.values())
    return [path for each in written for path in _paths(each)] if isinstance(written, list) else [str(written)]


def _matches(pattern: str, file: str) -> bool:
    """Whether a folder or a glob takes in the file."""
    pattern, file = comparable(pattern), comparable(file)
    wanted, parts = PurePosixPath(pattern).parts, PurePosixPath(file).parts
    if "**" in wanted:
        return fnmatchcase(file, pattern.replace("**/", "*"))
    return parts[: len(wanted)] == wanted or (len(wanted) == len(parts) and all(map(fnmatchcase, parts, wanted)))


def _move(path: Path, to: str, sources: list[str]) -> None:
    """Nobody may read it who could not read the run, its input, or the file that it replaces."""
    with path.open("r+b") as written:
        os.fsync(written.fileno())
    if os.name != "nt":
        with suppress(FileNotFoundError, PermissionError):
            shutil.copymode(to, path)
    Audience.of([*sources, to], to).confine(path)
    rename(path, Path(to))


def _upload(path: Path, url: str) -> None:
    system, key = fsspec.url_to_fs(url)
    if system.async_impl:  # an object store, where a file appears whole or not at all
        system.put_file(str(path), key)
        return
    partial = str(PurePosixPath(key).with_name(f".{uuid.uuid4().hex}.partial"))
    try:
        system.put_file(str(path), partial)
        system.mv(partial, key)
    finally:
        with suppress(FileNotFoundError):
            system.rm_file(partial)
