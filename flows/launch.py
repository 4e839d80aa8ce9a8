"""One run, the same with Prefect and without."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gerbil_pipeline.config import Config, load_config, parse_config
from gerbil_pipeline.job import Job
from gerbil_pipeline.progress import Progress
from gerbil_pipeline.published.status import attempting

from .results import Outcome


@dataclass(frozen=True)
class Request:
    config: str | dict[str, Any]  # a config file's path, or its content
    workers: int | None = None
    scheduler: str | None = None

    def load(self) -> Config:
        return load_config(self.config) if isinstance(self.config, str) else parse_config(self.config, Path.cwd())


@dataclass(frozen=True)
class Watcher:
    progress: Progress = lambda event: None
    items: Callable[[list[dict[str, Any]]], None] = lambda items: None  # told once, as soon as their types are known


class Launch(ExitStack):
    """A job that is entered by its first step, so that a fault in reaching the store or the cluster is retried too."""

    steps = Job.steps

    def __init__(self, request: Request, watcher: Watcher) -> None:
        super().__init__()
        self._request, self._watcher = request, watcher
        with attempting(request.config):
            self._config = request.load()
        self._job: Job | None = None
        self._worked = self._shown = False
        self._started = time.monotonic()

    def run_step(self, name: str) -> bool:
        if self._job is None:
            job = Job(self._config, self._request.workers, self._request.scheduler, self._watcher.progress)
            with attempting(self._request.config):
                self._job = self.enter_context(job)
        worked = self._job.run_step(name)
        self._worked |= worked
        if not self._shown and (items := self._job.items):
            self._shown = True
            self._watcher.items(items)
        return worked

    def outcome(self) -> Outcome:
        assert self._job
        run = self._job.result
        seconds = time.monotonic() - self._started if self._worked else None
        output = self._config.output
        return Outcome(
            output if "://" in output else str(Path(output).resolve()), run.path, run.report, run.record, seconds
        )


def run_directly(request: Request, watcher: Watcher) -> Outcome:
    with Launch(request, watcher) as launch:
        for name in launch.steps:
            launch.run_step(name)
        return launch.outcome()
