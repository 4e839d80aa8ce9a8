"""What happened under an output."""

import time
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from gerbil.errors import InputError

from ..progress import Event
from .lock import lock_for
from .output import Output

WRITE_SECONDS = 2.0  # between two records of mere progress


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


class Journal:
    """Keeps the account that `status` reads. No decision rests on it, so a failure to write it stops nothing."""

    def __init__(self, output: Output, steps: Iterable[str]) -> None:
        self._path, self._written = output.private / "status", 0.0
        blank = {"state": "pending", "seconds": None, "done": 0, "total": 0, "error": None}
        self._steps: dict[str, dict[str, Any]] = {name: {"name": name, **blank} for name in steps}
        self._account = {"format": 1, "state": "running", "started": now(), "error": None}
        self._write()

    def enter(self, event: Event, seconds: float | None = None) -> None:
        step = self._steps[event.step]
        if event.kind == "advanced":
            step |= {"done": event.done, "total": event.total}
        elif event.kind != "note":
            state = "running" if event.kind == "started" else event.kind
            step |= {"state": state, "seconds": seconds, "error": event.message if state == "failed" else None}
        if event.kind not in ("advanced", "note") or time.monotonic() - self._written > WRITE_SECONDS:
            self._write()

    def close(self, error: BaseException | None) -> None:
        reasons = [step["error"] for step in self._steps.values() if step["error"]]
        if isinstance(error, Exception) or (error is None and reasons):
            self._account |= {"state": "failed", "error": explain(error) if error else reasons[0]}
        else:
            finished = all(step["state"] in ("done", "reused") for step in self._steps.values())
            self._account["state"] = "done" if finished else "interrupted"
        self._write()

    def _write(self) -> None:
        self._written = time.monotonic()
        with suppress(Exception):
            self._path.write_note(self._account | {"steps": list(self._steps.values())}, durable=False)


def explain(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError | OSError) else f"{type(error).__name__}: {error}"


def status(output: str | Path) -> dict[str, Any]:
    """Plain JSON data.

    state     running, done, failed or interrupted, of the last attempt
    holder    who is running (`user@host, process 12`), or None
    started   ISO time of the last attempt
    error     why it failed, or None
    steps     [{name, state: pending|running|done|reused|failed|interrupted, seconds, done, total, error}]
    latest    {run, path, created, verdict, findings} of the latest complete run, or None
    runs      the names of all complete runs, oldest first
    """
    folder = Output(output)
    holder = lock_for(folder.private).holder()
    account, latest, records = (folder.private / "status").read_note(), folder.latest(), folder.records()
    if not (account or latest or holder):
        raise InputError(f"Nothing has run under {output}. Give the folder that `output.path` names.")
    account = account or {"state": "done", "started": None, "error": None, "steps": []}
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
    return dict(account) | {"holder": holder, "latest": newest, "runs": list(created)}
