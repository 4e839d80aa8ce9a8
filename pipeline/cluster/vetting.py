"""Whether a scheduler's workers can give the same results as we would, and put them where we will look."""

import uuid
from dataclasses import dataclass
from typing import Any

from ..store.path import StoragePath
from .worker import introduce, versions

ANSWER_SECONDS = 120  # a worker loads our libraries to answer


@dataclass(frozen=True)
class Slot:
    """One thread of a worker."""

    address: str
    threads: int = 1  # of that worker
    memory: int | None = None  # the worker's own limit


def vet(client: Any, addresses: list[str], store: StoragePath) -> dict[str, Slot | str]:
    """For each worker that is still there, its slot or the reason why it is unfit."""
    probe = store / f"probe-{uuid.uuid4().hex}"
    probe.write(b"probe", durable=False)
    try:
        answers = _ask(client, addresses, probe.url, ANSWER_SECONDS)
    finally:
        probe.remove()
    return {
        address: _objection(answer, store) or Slot(address, answer["threads"], answer["memory"])
        for address, answer in answers.items()
        if not isinstance(answer, OSError)
    }


def _ask(client: Any, addresses: list[str], probe: str, seconds: float) -> dict[str, Any]:
    """A worker that hangs gives no answer, and must not keep the others' from us."""
    try:
        return dict(client.run(introduce, probe, workers=addresses, on_error="return", callback_timeout=seconds))
    except TimeoutError:
        alone = (_ask(client, [address], probe, seconds / 10) for address in addresses if len(addresses) > 1)
        return {address: answer for answers in alone for address, answer in answers.items()}


def _objection(answer: Any, store: StoragePath) -> str | None:
    if isinstance(answer, BaseException):
        return f"it cannot load gerbil-pipeline ({answer}). Install the same version there."
    ours, theirs = versions(), answer["versions"]
    if different := [
        f"{name} {theirs.get(name)} (here {ours[name]})" for name in ours if theirs.get(name) != ours[name]
    ]:
        return f"it has {', '.join(different)}. Install the same versions everywhere."
    if answer["fault"]:
        return (
            f"it cannot use the store at {store.url} ({answer['fault']}). "
            "Put `output.path` on a shared file system or an object store."
        )
    return None
