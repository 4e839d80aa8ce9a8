"""New respondents, imputed from each saved chain's last parameters, with no refit."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from gerbil.errors import InputError
from gerbil.methods.seam import Key

from .config import parse_config
from .inputs import Inputs
from .job import Job
from .products import Products
from .progress import Progress
from .runs import Run, open_run
from .sampling.position import Position
from .steps import decode, encode, profile, read
from .steps.sample import ending
from .store.place import Place
from .workspace import Note, Workspace

FILE_KEYS = ("catalog", "sheet", "header_row")


def apply(
    output: str | Path,
    new_data: str | Path,
    out: str | Path,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Run:
    """Publish under `out` a run like any other, but with no report."""
    if Place.of(out) == Place.of(output):
        raise InputError("The new respondents need an output of their own, or they would replace the fitted run.")
    with Application(open_run(output), new_data, out, workers, scheduler, progress) as job:
        return job.run()


class Application(Job):
    steps = ("read", "profile", "encode", "sample", "decode", "publish")

    def __init__(
        self,
        fitted: Run,
        new_data: str | Path,
        out: str | Path,
        workers: int | None,
        scheduler: str | None,
        progress: Progress | None,
    ) -> None:
        written = fitted.record["config"]
        # The survey's design carries over. What describes the old files themselves is found out anew.
        given = {key: value for key, value in written["input"].items() if key not in FILE_KEYS} | {"path": new_data}
        if fitted.codebook.layout == "files":
            given["wave"] = fitted.model.survey.wave
        compute = {key: value for key, value in written.get("compute", {}).items() if key != "scheduler"}
        config = parse_config(written | {"input": given, "compute": compute, "output": {"path": out}}, Path.cwd())
        super().__init__(replace(config, settings=fitted.model.plan.settings), workers, scheduler, progress)
        self._fitted = fitted
        self._actions = {
            "read": read.read,
            "profile": partial(_adopt, fitted),
            "encode": encode.encode,
            "sample": partial(_draw, fitted),
            "decode": decode.decode,
        }

    def _locate(self, inputs: Inputs) -> Products:
        model = {name: crc for name, crc in self._fitted.record["files"].items() if name.startswith("model/")}
        identity = inputs.identity(), self._fitted.record["run"], model
        return Products.locate(self._output, identity, self.config.survey, self.config.settings)


def _adopt(fitted: Run, workspace: Workspace) -> Note:
    return profile.adopt(workspace, fitted.model)


def _draw(fitted: Run, workspace: Workspace) -> Note:
    products, chains = workspace.products, range(fitted.imputations)
    for chain in chains:
        Position(1, parameters=fitted.parameters(chain + 1)).write(products.ending(chain))
    for _ in workspace.map(_apply, [(chain, chunk) for chain in chains for chunk in range(len(workspace.chunks))]):
        pass
    return {"iterations": fitted.record["iterations"], "applied": fitted.record["run"]}


def _apply(products: Products, chain: int, chunk: int) -> None:
    cells, parameters = products.cells(chunk), ending(products, chain).parameters or {}
    codes = products.method().apply(cells, parameters, Key(products.settings.seed, chain, 0, chunk))
    products.write_codes(chain, chunk, cells, codes)
