"""A run of the pipeline, as named steps that can each be repeated."""

from typing import Self

from .config import Config
from .progress import Progress
from .runs import Run


class Job:
    """Holds the output's lock and the cluster while it is entered.

        with Job(config) as job:
            for name in job.steps:
                job.run_step(name)
        job.result.record

    Bad input raises `InputError`, which no retry can cure. An output held by another run raises `lock.BusyError`.
    After any other error, `run_step` may be called again. KeyboardInterrupt and SystemExit leave no process behind.
    """

    steps: tuple[str, ...] = ("read", "profile", "encode", "sample", "decode", "report", "publish")

    def __init__(
        self, config: Config, workers: int | None = None, scheduler: str | None = None, progress: Progress | None = None
    ) -> None:
        self.config = config

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        pass

    def run_step(self, name: str) -> bool:
        """Bring one step's product into being. False if it was there already."""
        raise NotImplementedError

    def run(self) -> Run:
        """All the steps, in order."""
        raise NotImplementedError

    @property
    def result(self) -> Run:
        """The published run, after the last step."""
        raise NotImplementedError
