"""One run at a time on an output. A dead holder's lock clears by itself.

On a disk, the operating system holds the lock and drops it with the process. An object store has no such thing, so
there the holder renews a lease. Leases are numbered and each is created exclusively: of two runs that find the same
stale lease, only one gets the next number.
"""

import getpass
import json
import os
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
from filelock import FileLock, Timeout

from ..store.path import DamagedError, StoragePath

RENEW_SECONDS = 15
LEASE_SECONDS = 120  # allows for clocks that differ by a minute
GLANCE_SECONDS = 0.5  # `gerbil status` takes the lock for an instant, to see whether it is free


class BusyError(RuntimeError):
    """Another run holds the output."""


def lock_for(folder: StoragePath) -> "DiskLock | Lease":
    return DiskLock(folder) if folder.local else Lease(folder)


class DiskLock:
    def __init__(self, folder: StoragePath) -> None:
        self.folder = folder
        self._lock = FileLock(Path(folder.url, "lock"), thread_local=False)

    def holder(self) -> str | None:
        if not (self.folder / "holder").exists():
            return None
        note = (self.folder / "holder").read_note()
        try:
            with self._lock.acquire(timeout=0):
                return None
        except Timeout:
            return _describe(note)
        except OSError:  # a reader who may not write here
            return _describe(note) if note and _alive(note) is not False else None

    def acquire(self) -> None:
        Path(self.folder.url).mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire(timeout=GLANCE_SECONDS)
        except Timeout:
            raise _busy(_describe((self.folder / "holder").read_note())) from None
        try:
            (self.folder / "holder").write_note(_identity(), durable=False)
        except BaseException:
            self._lock.release()
            raise

    def confirm(self) -> None:
        """Nobody can take this lock from a living process."""

    def release(self) -> None:
        (self.folder / "holder").remove()
        self._lock.release()


class Lease:
    def __init__(self, folder: StoragePath) -> None:
        self.folder = folder / "leases"
        self._number = 0
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._renew, daemon=True)

    def _latest(self) -> tuple[int, str | None]:
        """The highest lease's number, and its holder if that is alive."""
        number = max((int(name) for name in self.folder.names() if name.isdigit()), default=0)
        try:
            note = json.loads((self.folder / number).read())
        except (DamagedError, ValueError):
            return number, None
        held = _alive(note) is not False and time.time() - note["renewed"] < LEASE_SECONDS
        return number, _describe(note) if held else None

    def holder(self) -> str | None:
        return self._latest()[1]

    def acquire(self) -> None:
        number, holder = self._latest()
        if holder:
            raise _busy(holder)
        self._number = number + 1
        try:
            (self.folder / self._number).create(_lease(time.time()))
        except FileExistsError:
            raise _busy(self.holder() or _describe(None)) from None
        self.confirm()
        self._renewer.start()
        (self.folder / number).remove()

    def _renew(self) -> None:
        while not self._released.wait(RENEW_SECONDS):
            with suppress(Exception):  # the next turn may succeed, and `confirm` notices if none did
                (self.folder / self._number).write(_lease(time.time()))

    def confirm(self) -> None:
        """Raise if this process stalled for so long that another took over."""
        number, holder = self._latest()
        if number != self._number:
            raise _busy(holder or _describe(None))

    def release(self) -> None:
        self._released.set()
        self._renewer.join()
        (self.folder / self._number).write(_lease(0))  # expired, not removed, so that numbers only grow


def _identity() -> dict[str, Any]:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        user = "unknown"
    # Containers may share a host name without seeing each other's processes.
    space = os.stat("/proc/self/ns/pid").st_ino if os.path.exists("/proc/self/ns/pid") else 0
    born = psutil.Process().create_time()
    return {"format": 1, "user": user, "host": socket.gethostname(), "space": space, "pid": os.getpid(), "born": born}


def _lease(renewed: float) -> bytes:
    return json.dumps(_identity() | {"renewed": renewed}).encode()


def _alive(note: dict[str, Any]) -> bool | None:
    """None if the holder is on another machine."""
    here = _identity()
    if (note["host"], note["space"]) != (here["host"], here["space"]):
        return None
    try:
        process = psutil.Process(note["pid"])
        return bool(abs(process.create_time() - note["born"]) < 2 and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False


def _describe(note: dict[str, Any] | None) -> str:
    return f"{note['user']}@{note['host']}, process {note['pid']}" if note else "a run that is just starting"


def _busy(holder: str) -> BusyError:
    return BusyError(f"This output is in use by {holder}. Wait for that run to end, or stop it.")
