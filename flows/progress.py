"""Progress on standard error: bars on a terminal, a line now and then in a log."""

import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console
from rich.table import Column

from gerbil_pipeline.progress import Event, Progress

from .text import duration, one_line

LOG_EVERY = 15  # seconds between two lines about one step


class Lines:
    """Tells events as lines of text, at most one about a step's advance every `every` seconds."""

    def __init__(
        self, write: Callable[[str], object], every: float = LOG_EVERY, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._write, self._every, self._clock = write, every, clock
        self._started = self._told = clock()
        self._advances: deque[tuple[float, float]] = deque(maxlen=2000)

    def __call__(self, event: Event) -> None:
        now = self._clock()
        match event.kind:
            case "started":
                self._started = self._told = now
                self._advances.clear()
            case "advanced":
                self._advances.append((now, event.done))
                if now - self._told >= self._every and event.total:
                    self._told = now
                    self._say(event, f"{event.done / event.total:.0%}, {self.outlook(event)}".strip(", "))
            case "done":
                self._say(event, f"done in {duration(now - self._started)}")
            case "reused" | "failed" | "held":
                self._say(event, event.kind)
            case "note":
                self._say(event, event.message)

    def outlook(self, event: Event) -> str:
        return "; ".join(filter(None, (event.message, self._time_left(event))))

    def _time_left(self, event: Event) -> str:
        """At the pace of the later half of the advances. The first ones come from a checkpoint, or wait for Numba."""
        if len(self._advances) < 4:
            return ""
        (then, before), (now, done) = self._advances[len(self._advances) // 2], self._advances[-1]
        if not before < done < event.total:
            return ""
        least, most = (
            duration(left * (now - then) / (done - before)) for left in event.left or [event.total - done] * 2
        )
        return f"about {least} left" if least == most else f"{least} to {most} left"

    def _say(self, event: Event, text: str) -> None:
        self._write(one_line(f"{event.step}: {text}" if event.step else text))


class Bars:
    """One bar for the step under way; what is over scrolls away above it, as lines."""

    def __init__(self, display: bars.Progress) -> None:
        self._display = display
        self._lines = Lines(lambda line: display.console.out(line, highlight=False), every=float("inf"))
        self._bar: bars.TaskID | None = None

    def __call__(self, event: Event) -> None:
        if self._bar is not None and event.kind not in ("advanced", "note"):
            self._display.remove_task(self._bar)
            self._display.refresh()  # now, or a result printed next would land on the old bar's line
            self._bar = None
        if self._bar is None and event.kind in ("started", "advanced"):
            self._bar = self._display.add_task(event.step, total=None, message="")
        self._lines(event)
        if self._bar is not None and event.kind == "advanced":
            message = one_line(self._lines.outlook(event))
            self._display.update(self._bar, completed=event.done, total=event.total or None, message=message)


@contextmanager
def watching(*, verbose: bool = False) -> Iterator[Progress]:
    """Verbose logs come from other processes too, and would tear a bar."""
    console = Console(stderr=True)
    if verbose or not (sys.stderr.isatty() and console.is_interactive):
        yield Lines(lambda line: print(line, file=sys.stderr, flush=True))
        return
    with bars.Progress(
        bars.TextColumn("{task.description:8}", markup=False),
        bars.BarColumn(bar_width=16),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
        bars.TextColumn("{task.fields[message]}", markup=False, table_column=Column(no_wrap=True)),
        console=console,
        transient=True,
        refresh_per_second=4,
        redirect_stdout=False,
    ) as display:
        yield Bars(display)
