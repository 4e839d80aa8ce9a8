"""What a job tells whoever is watching."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Event:
    """A step is `started`, `advanced` any number of times, then `done`, `failed` or `held`; or it is only `reused`.

    A `note` is a sentence for the user, such as which checkpoint is reused. Events come from the thread that runs
    the step. `total` may grow while `iterations: auto` is being decided.
    """

    step: str
    kind: Literal["started", "advanced", "note", "done", "reused", "failed", "held"]
    done: float = 0
    total: float = 0
    message: str = ""


Progress = Callable[[Event], None]
