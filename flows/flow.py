"""The Prefect flow: one task for each step of a job.

What is finished is decided by the job, from its store. Prefect's cache knows neither the files nor the code, so it is
off, and any retry, of a task or of the whole flow run, resumes.
"""

import logging
import textwrap
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any, cast
from uuid import UUID

from prefect import Flow, State, Task, get_client, get_run_logger, task
from prefect.artifacts import create_markdown_artifact, create_progress_artifact, update_progress_artifact
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas import TaskRun
from prefect.client.schemas.filters import FlowRunFilter, FlowRunFilterId
from prefect.settings import get_current_settings

from gerbil.errors import InputError
from gerbil_pipeline.nightly.checks import HeldError
from gerbil_pipeline.progress import Event, Progress
from gerbil_pipeline.published.lock import BusyError
from gerbil_pipeline.store.addresses import plain, redact

from .launch import Launch, Request, Watcher
from .progress import Lines
from .results import Outcome, summary
from .server import send_last_events
from .starting import GRACE

log = logging.getLogger(__name__)

BACK_OFF = (2.0, 10.0, 60.0)  # seconds before each retry
# Bad input (InputError is a ValueError), an output in use, a held run and the program's faults would only recur.
LASTING = (
    *(ValueError, BusyError, HeldError, PermissionError, MemoryError),
    *(ArithmeticError, AssertionError, AttributeError, ImportError, LookupError, NameError, TypeError),
)
ARTIFACT_EVERY = 5  # seconds

# A flow's parameters are stored by the server, so the terminal reaches the flow by this instead.
_watcher: ContextVar[Watcher] = ContextVar("watcher")


class DiscreetFlow(Flow[..., Outcome]):
    """The server stores a run's parameters. It gets them without the passwords and tokens of URLs."""

    def serialize_parameters(self, parameters: dict[str, Any]) -> dict[str, Any]:
        return dict(plain(super().serialize_parameters(parameters)))


@partial(DiscreetFlow, name="gerbil", persist_result=False)
def impute(config: str | Path | dict[str, Any], workers: int | None = None, scheduler: str | None = None) -> Outcome:
    """Impute a survey. `config` is the path of a config file, or its content with absolute paths."""
    # `gerbil serve` pickles this function whole, with every global that it names. Others go by reference.
    return _run_steps(Request(config if isinstance(config, dict) else str(config), workers, scheduler))


def _run_steps(request: Request) -> Outcome:
    watcher, bar = _watcher.get(Watcher()), ProgressArtifact()
    lines = Lines(lambda line: get_run_logger().info("%s", line))

    def tell(event: Event) -> None:
        for listener in (watcher.progress, lines, bar):
            listener(event)

    with Launch(request, Watcher(tell, watcher.items)) as launch:
        for name in launch.steps:
            _step_task(launch, name, tell)()
        outcome = launch.outcome()
    get_run_logger().info("%s", summary(outcome))
    with _optional():  # Indented, because then Markdown reads nothing in users' names as markup.
        create_markdown_artifact(textwrap.indent(summary(outcome), "    "), key="gerbil-summary")
    return outcome


def run_flow(request: Request, watcher: Watcher) -> Outcome:
    """Call the flow in this process."""
    previous = _watcher.set(watcher)
    try:
        state: Any = impute(request.config, request.workers, request.scheduler, return_state=True)
    finally:
        _watcher.reset(previous)
    with _optional():
        _await_history(state.state_details.flow_run_id)
    outcome: Outcome = state.result()
    return outcome


def _await_history(flow_run: UUID | None) -> None:
    """A server records tasks a moment after they end. An embedded one, stopped sooner, would show them as running."""
    send_last_events()
    this_run = FlowRunFilter(id=FlowRunFilterId(any_=[flow_run] if flow_run else []))
    deadline = time.monotonic() + GRACE
    with get_client(sync_client=True) as client:
        while time.monotonic() < deadline:
            states = [run.state for run in client.read_task_runs(flow_run_filter=this_run) if run.state]
            if any(state.is_failed() for state in states) or sum(map(State.is_final, states)) == len(Launch.steps):
                return
            time.sleep(0.1)


def _step_task(launch: Launch, name: str, tell: Progress) -> Task[[], bool]:
    settings = get_current_settings().tasks
    retries = settings.default_retries if "default_retries" in settings.model_fields_set else len(BACK_OFF)

    def transient(_: Task[..., Any], run: TaskRun, state: State[Any]) -> bool:
        if isinstance(state.data, LASTING):
            return False
        fault = f"{type(state.data).__name__}: {state.data}"
        tell(Event(name, "note", message=f"{fault.rstrip('.')}. Trying again shortly ({run.run_count} of {retries})."))
        return True

    @task(
        name=name,
        task_run_name=name,
        retries=retries,
        retry_delay_seconds=None if settings.default_retry_delay_seconds else list(BACK_OFF),
        retry_condition_fn=transient,
        cache_policy=NO_CACHE,
        persist_result=False,
    )
    def step() -> bool:
        try:
            return launch.run_step(name)
        except Exception as fault:
            if (message := redact(str(fault))) == str(fault):
                raise
            kind = InputError if isinstance(fault, InputError) else OSError
        raise kind(message)  # outside the handler, since the server stores the whole chain of errors

    return step


class ProgressArtifact:
    """A bar in Prefect's UI for each step that has work to do."""

    def __init__(self) -> None:
        self._bars: dict[str, UUID] = {}
        self._updated = 0.0
        self._refused = False  # each call to a server that is away would hold up the sampler

    def __call__(self, event: Event) -> None:
        due = event.kind == "advanced" and event.total and time.monotonic() - self._updated >= ARTIFACT_EVERY
        if self._refused or not (due or event.kind in ("started", "done")):
            return
        percent = min(100 * event.done / event.total, 100) if due else 100 * (event.kind == "done")
        self._refused = True
        with _optional():
            if event.step in self._bars:
                update_progress_artifact(self._bars[event.step], percent)
            else:
                self._bars[event.step] = cast(UUID, create_progress_artifact(percent, description=event.step))
            self._refused, self._updated = False, time.monotonic()


@contextmanager
def _optional() -> Iterator[None]:
    """A night's work must not fail because its history could not be kept."""
    try:
        yield
    except Exception as fault:
        log.warning("Prefect's history of this run is incomplete: %s", fault)
