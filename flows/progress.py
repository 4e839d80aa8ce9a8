"""Progress on standard error: bars on a terminal, a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console
from rich.table import Column

from gerbil_pipeline.progress import Event, Progress

from .text import duration, printable

LOG_EVERY = 15  # seconds between two lines about one step


class Lines:
    """Tells events as lines of text, at most one about a step's advance every `every` seconds."""

    def __init__(
        self, write: Callable[[str], object], every: float = LOG_EVERY, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._write, self._every, self._clock = write, every, clock
        self._started = self._told = clock()
        self._first: tuple[float, float] | None = None

    def __call__(self, event: Event) -> None:
        now = self._clock()
        match event.kind:
            case "started":
                self._started = self._told = now
                self._first = None
            case "advanced":
                # The pace is measured from the first advance: work before it was compiling, or a checkpoint's.
                self._first = self._first or (now, event.done)
                if now - self._told >= self._every and event.total:
                    self._told = now
                    self._say(event, self._advance(event, now - self._first[0], event.done - self._first[1]))
            case "done":
                self._say(event, f"done in {duration(now - self._started)}")
            case "reused":
                self._say(event, "reused")
            case "failed":
                self._say(event, "failed")
            case "note":
                self._say(event, event.message)

    @staticmethod
    def _advance(event: Event, seconds: float, gained: float) -> str:
        left = f", about {duration((event.total - event.done) * seconds / gained)} left" if gained > 0 else ""
        return f"{event.done / event.total:.0%}{left}"

    def _say(self, event: Event, text: str) -> None:
        self._write(printable(f"{event.step}: {text}" if event.step else text))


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
        if self._bar is not None and event.kind == "advanced":
            self._display.update(
                self._bar, completed=event.done, total=event.total or None, message=printable(event.message)
            )
        self._lines(event)


@contextmanager
def watching(*, verbose: bool = False) -> Iterator[Progress]:
    """Verbose logs come from other processes too, and would tear a bar."""
    console = Console(stderr=True)
    if verbose or not (sys.stderr.isatty() and console.is_interactive):
        yield Lines(lambda line: print(line, file=sys.stderr, flush=True))
        return
    with bars.Progress(
        bars.TextColumn("{task.description:8}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
        bars.TimeRemainingColumn(),
        bars.TextColumn("{task.fields[message]}", markup=False, table_column=Column(no_wrap=True)),
        console=console,
        transient=True,
        refresh_per_second=4,
        redirect_stdout=False,
    ) as display:
        yield Bars(display)
