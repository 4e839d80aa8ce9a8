"""Point an output at one of its runs, by hand."""

from pathlib import Path

from gerbil.errors import InputError, nearest

from ..published.lock import lock_for
from ..published.output import Output
from ..published.runs import Run, open_named
from ..published.status import note_release
from ..steps.publish import verify
from ..store.addresses import redact, slashed


def publish(where: str | Path, run: str) -> tuple[Run, str | None]:
    """Release a held run, or go back to an older one. Returns it, and the run that was withdrawn. Prunes nothing.

    `run` is a run's name or its folder.
    """
    output, name = Output(where), slashed(run).rstrip("/").rpartition("/")[2]
    names = [record["run"] for record in output.records()]
    if name not in names:
        hint = nearest(name, names) or "Give the folder that `output.path` names."
        raise InputError(f"There is no complete run {name!r} under {redact(str(where))}. {hint}")
    lock = lock_for(output.private)
    lock.acquire()
    try:
        chosen, latest, released = open_named(output, name), output.latest(), name in output.held()
        verify(output.runs / name, chosen.record["files"])
        back = latest in names and not released and names.index(name) < names.index(str(latest))
        if back:  # first, or after a kill the next night would publish it again
            output.hold(str(latest), [f"`gerbil publish` went back to {name}."], withdrawn=True)
        output.point_to(name)
        note_release(output, name)
    finally:
        lock.release()
    return chosen, latest if back else None
