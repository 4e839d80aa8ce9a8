"""What a job tells whoever is watching."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Event:
    """A step is `started`, `advanced` any number of times, then `done`, `failed` or `held`; or it is only `reused`.

    A `note` is a sentence for the user, such as which checkpoint is reused. Events come from the thread that runs
    the step. While `iterations: auto` is being decided, `total` is a guess that keeps the share done from falling, and
    `left` has the least and the most that remain.
    """

    step: str
    kind: Literal["started", "advanced", "note", "done", "reused", "failed", "held"]
    done: float = 0
    total: float = 0
    message: str = ""
    left: tuple[float, float] | None = None


Progress = Callable[[Event], None]
