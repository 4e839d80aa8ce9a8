"""What happened under an output."""

import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from gerbil.errors import InputError

from ..config import output_of
from ..progress import Event
from ..store.addresses import redact
from .lock import lock_for
from .output import Output

WRITE_SECONDS = 2.0  # between two records of mere progress
BEAT_SECONDS = 15.0  # between two signs of life, while a step has no progress to tell


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


class Journal:
    """Keeps the account that `status` reads. No result rests on it, so a failure to write it stops nothing."""

    def __init__(self, output: Output, steps: Iterable[str]) -> None:
        self._place, self._written = output.private / "status", 0.0
        blank = {"state": "pending", "seconds": None, "done": 0, "total": 0, "error": None}
        self._steps: dict[str, dict[str, Any]] = {name: {"name": name, **blank} for name in steps}
        self._account: dict[str, Any] = _opening() | {"state": "running"}
        self._closed, self._writing = threading.Event(), threading.Lock()
        self._write()
        threading.Thread(target=self._beat, daemon=True).start()

    def enter(self, event: Event, seconds: float | None = None) -> None:
        step = self._steps[event.step]
        if event.kind == "advanced":
            step |= {"done": event.done, "total": event.total}
        elif event.kind != "note":
            state = "running" if event.kind == "started" else event.kind
            step |= {"state": state, "seconds": seconds, "error": event.message or None}
        self._account["last_progress"] = now()
        if event.kind not in ("advanced", "note") or time.monotonic() - self._written > WRITE_SECONDS:
            self._write()

    def warn(self, message: str) -> None:
        self._account["warnings"] = [*self._account["warnings"], message]

    def mention(self, run: str) -> None:
        """The run that this attempt makes."""
        self._account["run"] = run

    def close(self, error: BaseException | None) -> None:
        self._closed.set()
        reasons = {step["state"]: step["error"] for step in self._steps.values() if step["error"]}
        if "held" in reasons:
            self._account |= {"state": "held", "error": reasons["held"]}
        elif isinstance(error, Exception) or (error is None and reasons):
            self._account |= {"state": "failed", "error": explain(error) if error else reasons["failed"]}
        else:
            finished = all(step["state"] in ("done", "reused") for step in self._steps.values())
            self._account["state"] = "done" if finished else "interrupted"
        self._write()

    def _beat(self) -> None:
        while not self._closed.wait(BEAT_SECONDS):
            self._write(beat=True)

    def _write(self, beat: bool = False) -> None:
        with self._writing, suppress(Exception):
            if not (beat and self._closed.is_set()):
                self._written, self._account["last_sign_of_life"] = time.monotonic(), now()
                self._place.write_note(self._account | {"steps": list(self._steps.values())}, durable=False)


def _opening() -> dict[str, Any]:
    times = dict.fromkeys(("started", "last_sign_of_life", "last_progress"), now())
    return {"format": 1, "error": None, "run": None, "warnings": [], "steps": [], **times}


@contextmanager
def attempting(config: str | Path | Mapping[str, Any]) -> Iterator[None]:
    """Enters in the account a failure that comes before a job does: a faulty config, or no input or server."""
    began = now()
    try:
        yield
    except Exception as error:
        with suppress(Exception):  # the output may be the very thing that is away, or in another run's hands
            _note_failure(Output(output_of(config)), error, began)
        raise


def _note_failure(output: Output, error: Exception, began: str) -> None:
    if not (output.private.exists() or output.pointer.exists()):  # a mistyped path should leave no folder behind
        return
    lock, place = lock_for(output.private), output.private / "status"
    lock.acquire()
    try:
        if (account := place.read_note()) is None or account["started"] < began:
            place.write_note(_opening() | {"state": "failed", "started": began, "error": explain(error)})
    finally:
        lock.release()


def note_release(output: Output, name: str) -> None:
    """A held attempt counts as done once its run is published by hand."""
    place = output.private / "status"
    if (account := place.read_note()) and account["state"] == "held" and account.get("run") == name:
        for entry in (account, *account["steps"]):
            entry |= {"state": "done", "error": None} if entry["state"] == "held" else {}
        place.write_note(account)


def explain(error: BaseException) -> str:
    return redact(str(error) if isinstance(error, InputError | OSError) else f"{type(error).__name__}: {error}")


def status(output: str | Path) -> dict[str, Any]:
    """Plain JSON data.

    state     running, done, held, failed or interrupted, of the last attempt
    holder    who is running (`user@host, process 12`), or None
    started   ISO time of the last attempt
    last_sign_of_life, last_progress   when it last showed that it was alive, and last moved on
    run       the name of the run that it makes, once that is known
    error     why it failed or was held, or None
    warnings  what it could not tidy away
    steps     [{name, state: pending|running|done|reused|held|failed|interrupted, seconds, done, total, error}]
    latest    {run, path, created, verdict, findings} of the latest complete run, or None
    runs      the names of all complete runs, oldest first
    held      {name: reasons} of those that are held or withdrawn
    """
    folder = Output(output)
    holder = lock_for(folder.private).holder()
    account, latest, records = (folder.private / "status").read_note(), folder.latest(), folder.records()
    if not (account or latest or holder):
        raise InputError(f"Nothing has run under {output}. Give the folder that `output.path` names.")
    unknown: dict[str, Any] = dict.fromkeys(("started", "last_sign_of_life", "last_progress"))
    account = _opening() | unknown | (account or {"state": "done"})
    if holder:
        account["state"] = "running"
    else:
        for entry in (account, *account["steps"]):
            entry["state"] = "interrupted" if entry["state"] == "running" else entry["state"]
    created = {record["run"]: record["created"] for record in records}
    newest = None
    if latest and latest in created:
        newest = {"run": latest, "path": (folder.runs / latest).url, "created": created[latest]}
        record = next(record for record in records if record["run"] == latest)
        newest |= {"verdict": record.get("verdict"), "findings": record.get("findings", [])}
    held = {name: mark["reasons"] for name, mark in folder.held().items() if name in created}
    return dict(account) | {"holder": holder, "latest": newest, "runs": list(created), "held": held}
