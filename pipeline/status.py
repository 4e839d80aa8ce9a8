"""What happened under an output."""

from pathlib import Path
from typing import Any


def status(output: str | Path) -> dict[str, Any]:
    """Plain JSON data.

    state     running, done, failed or interrupted, of the last attempt
    holder    who is running (`user@host, process 12`), or None
    started   ISO time of the last attempt
    error     why it failed, or None
    steps     [{name, state: pending|running|done|reused|failed|interrupted, seconds, done, total, error}]
    latest    {run, path, created} of the latest complete run, or None
    runs      the names of all complete runs, oldest first
    """
    raise NotImplementedError
