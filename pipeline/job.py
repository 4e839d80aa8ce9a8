"""A run of the pipeline, as named steps that can each be repeated."""

import errno
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cached_property, partial
from types import TracebackType
from typing import Any, Self

from gerbil.errors import InputError

from .config import Config
from .inputs import Inputs
from .nightly.building import choose_base
from .nightly.checks import HeldError, objections
from .products import Products
from .progress import Event, Progress
from .published.lock import lock_for
from .published.output import FORMAT, Output
from .published.runs import Run
from .published.status import Journal, explain
from .reading import input_files
from .steps import decode, encode, profile, publish, read, report, sample
from .store.access import Audience
from .store.path import DamagedError, StoragePath
from .workspace import Note, Workspace


class Job:
    """Holds the output's lock and the cluster while it is entered.

        with Job(config) as job:
            for name in job.steps:
                job.run_step(name)
        job.result.record

    Bad input raises `InputError`, which no retry can cure. An output in use by another run raises `BusyError`, and
    a run that fails `output.require` raises `HeldError` from its last step.
    After any other error, `run_step` may be called again. KeyboardInterrupt and SystemExit leave no process behind.
    """

    _actions: Mapping[str, Callable[[Workspace], Note]] = {
        "read": read.read,
        "profile": profile.profile,
        "encode": encode.encode,
        "sample": sample.sample,
        "decode": decode.decode,
        "report": report.report,
    }
    steps: tuple[str, ...] = (*_actions, "publish")

    def __init__(
        self, config: Config, workers: int | None = None, scheduler: str | None = None, progress: Progress | None = None
    ) -> None:
        """`workers` and `scheduler` override the config's; to ask for workers is to ask for a local cluster."""
        compute = config.compute
        scheduler = scheduler or (None if workers else compute.scheduler)
        self.config = replace(config, compute=replace(compute, workers=workers or compute.workers, scheduler=scheduler))
        self._progress = progress or (lambda event: None)
        self._output = Output(config.output)
        self._record: dict[str, Any] | None = None  # once the run is complete

    def __enter__(self) -> Self:
        output = self._output
        if not output.private.exists():
            input_files(self.config.source)  # a mistyped path should leave no folder behind
        with ExitStack() as stack:
            self._lock = lock_for(output.private)
            try:
                output.latest()
                self._lock.acquire()
            except (PermissionError, FileNotFoundError, FileExistsError, NotADirectoryError) as error:
                raise InputError(f"Cannot write under {output.root.url}: {error}. Check `output.path`.") from None
            stack.callback(self._release)
            self._journal = Journal(output, self.steps)
            stack.push(lambda _, error, __: self._journal.close(error))
            inputs = Inputs(self.config.source)
            self.workspace = Workspace(self.config, output, inputs, self._locate(inputs), self._tell)
            stack.callback(self.workspace.close)
            self._journal.mention(self.workspace.products.run.name)
            self._record = self._find_published()
            self._stack = stack.pop_all()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._stack.__exit__(kind, error, trace)

    def run(self) -> Run:
        """All the steps, in order."""
        for name in self.steps:
            self.run_step(name)
        return self.result

    def run_step(self, name: str) -> bool:
        """Bring one step's product into being. False if it was there already."""
        if self._is_done(name):
            self.workspace.reused.append(name)
            self._tell(Event(name, "reused"))
            return False
        began, self.workspace.step = time.monotonic(), name
        self._tell(Event(name, "started"))
        try:
            self._perform_with_repairs(name)
        except HeldError as error:
            self._tell(Event(name, "held", message=str(error)), time.monotonic() - began)
            raise
        except Exception as error:
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                error.strerror = "The disk is full. Make room and run again, which carries on from here"
            self._tell(Event(name, "failed", message=explain(error)), time.monotonic() - began)
            self.workspace.close()  # so that a retry connects anew
            raise
        self._tell(Event(name, "done"), time.monotonic() - began)
        return True

    @property
    def items(self) -> list[dict[str, Any]] | None:
        """Each item's name, type, levels and gaps, once the model is known."""
        known = self._record or self.workspace.notes.get("profile")
        return known["items"] if known else None

    @property
    def result(self) -> Run:
        """The complete run, after the last step."""
        assert self._record is not None
        return Run(self.workspace.products.run, self._record)

    def _locate(self, inputs: Inputs) -> Products:
        locate = partial(Products.locate, self._output, inputs.identity(), self.config.survey, self.config.settings)
        if self.config.settings.from_last_run == "none":
            return locate()
        return locate(choose_base(self._output, locate().request))

    def _find_published(self) -> dict[str, Any] | None:
        folder = self.workspace.products.run
        record = self._output.record(folder.name)
        if record is None or record.get("format") != FORMAT:
            return None
        try:
            publish.verify(folder, record["files"])
        except DamagedError as error:
            self._tell(Event(self.steps[0], "note", message=f"Rebuilding the run: {error.url} is missing or damaged."))
            return None
        return record

    def _marker(self, name: str) -> StoragePath:
        """A step's note is written when all else of it has been, so it marks the step done."""
        folder: StoragePath = getattr(self.workspace.products, name)
        return folder / (f"done-{self.config.settings.imputations}" if name == "sample" else "done")

    def _is_done(self, name: str) -> bool:
        output, notes = self._output, self.workspace.notes
        if name == "publish":
            pointed = bool(self._record) and output.latest() == self.workspace.products.run.name
            return pointed and not output.work.exists() and not output.surplus(self.config.keep, self._input_paths())
        if not self._record and name not in notes and (note := self._marker(name).read_note()) is not None:
            notes[name] = note
        return bool(self._record) or name in notes

    def _perform_with_repairs(self, name: str) -> None:
        """If an earlier step's product turns out damaged, that step is done again."""
        repaired: set[str] = set()
        while True:
            try:
                for step in self.steps[: self.steps.index(name) + 1]:
                    if not self._is_done(step):
                        self._perform(step)
                return
            except DamagedError as error:
                if error.url in repaired or not (step := self._forget(error.url)):
                    raise
                repaired.add(error.url)
                self.workspace.note(f"Repeating the {step} step: {error.url} is missing or damaged.")

    def _perform(self, name: str) -> None:
        workspace, began = self.workspace, time.monotonic()
        for folder in (self._output.work, self._output.chains):
            self._audience.make_folder(folder.url)
        if name in ("decode", "report"):
            self._audience.make_folder(workspace.products.run.url)
        if name == "publish":
            return self._publish()
        note = self._actions[name](workspace) | {"seconds": round(time.monotonic() - began, 3)}
        self._marker(name).write_note(note)
        workspace.notes[name] = note

    def _publish(self) -> None:
        workspace, output = self.workspace, self._output
        run = Run(workspace.products.run, self._record or publish.assemble(workspace))
        name = run.record["run"]
        reasons = [] if output.latest() == name else objections(output, run, self.config.require)
        workspace.inputs.confirm()
        workspace.close()
        self._lock.confirm()
        if reasons:  # before the record, so that no kill leaves it complete and unmarked
            output.hold(name, reasons, withdrawn=output.held().get(name, {}).get("withdrawn", False))
        if not self._record:
            output.publish(run.record)
            self._record = run.record
        self._audience.confine_all(run.path)
        if reasons:
            output.work.discard()
            raise HeldError(run, reasons)
        output.point_to(name)
        pruned, refused = output.tidy(self.config.keep, self._input_paths())
        for old in pruned:
            workspace.note(f"Pruned the old run {old}.")
        if refused:
            warning = f"Could not delete {', '.join(refused)}. The store refuses, or a reader has a file open."
            self._journal.warn(warning)
            workspace.note(f"Warning: {warning}")

    @cached_property
    def _audience(self) -> Audience:
        return Audience.of(self._confidential(), self._output.root.url)

    def _confidential(self) -> list[str]:
        """The files whose content reaches the output."""
        return self._input_paths()

    def _forget(self, url: str) -> str:
        """Mark as undone the step that wrote `url`, and return its name."""
        products = self.workspace.products
        owners = [(getattr(products, step), step) for step in self._actions]
        owners += [(products.run / "report.html", "report"), (products.run, "decode"), (products.chains, "sample")]
        step = next((step for path, step in owners if path.holds(url)), "")
        if step:
            self._marker(step).remove()
            self.workspace.notes.pop(step, None)
        for chain in range(self.config.settings.imputations):
            if (products.chains / chain).holds(url):
                products.ending(chain).remove()
        return step

    def _input_paths(self) -> list[str]:
        return [file["path"] for file in self.workspace.inputs.files]

    def _tell(self, event: Event, seconds: float | None = None) -> None:
        self._journal.enter(event, seconds)
        self._progress(event)

    def _release(self) -> None:
        with suppress(OSError):  # it clears by itself, and must not hide the error that ends the job
            self._lock.release()
