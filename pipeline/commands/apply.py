"""New respondents, imputed from each saved chain's last parameters, with no refit."""

from dataclasses import asdict, replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gerbil.data.cells import Cells
from gerbil.data.entries import codes_of
from gerbil.errors import InputError
from gerbil.mcmc.applying import Fitted, apply_chunk, fit_second, second_model_changes
from gerbil.mcmc.chains import ChainState
from gerbil.methods import build_method
from gerbil.methods.interface import Key, Method
from gerbil.spec.survey import Variable
from gerbil.table.chunking import ROW
from gerbil.table.conforming import check_columns
from gerbil.table.encoding import encode as encode_rows
from gerbil.table.new_gaps import gap_columns, opened, sample_of

from ..config import parse_config
from ..inputs import Inputs
from ..job import Job
from ..products import Products
from ..progress import Progress
from ..published.runs import Run, open_run
from ..published.source import numbered
from ..sampling.shifting import shift_chains
from ..sampling.state import write_state
from ..steps import decode, encode, profile, read
from ..steps.sample import ending
from ..store.arrays import read_group, write_group
from ..store.path import StoragePath
from ..store.pieces import read_pieces
from ..workspace import Note, Workspace

FILE_KEYS = ("catalog", "sheet", "header_row", "setup", "join")


def apply(
    output: str | Path,
    new_data: str | Path,
    out: str | Path,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Run:
    """Publish under `out` a run like any other, but with no report."""
    if StoragePath.of(out) == StoragePath.of(output):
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
        super().__init__(
            replace(config, settings=replace(fitted.model.plan.settings, from_last_run="none")),
            workers,
            scheduler,
            progress,
        )
        self._fitted = fitted
        self._actions = {
            "read": read.read,
            "profile": partial(_adopt, fitted),
            "encode": encode.encode,
            "sample": partial(_draw, fitted),
            "decode": decode.decode,
        }

    def _confidential(self) -> list[str]:
        return [*super()._confidential(), f"{self._fitted.path}/record.json"]

    def _locate(self, inputs: Inputs) -> Products:
        model = {name: crc for name, crc in self._fitted.record["files"].items() if name.startswith("model/")}
        identity = inputs.identity(), self._fitted.record["run"], model
        return Products.locate(self._output, identity, self.config.survey, self.config.settings)


def _adopt(fitted: Run, workspace: Workspace) -> Note:
    """The saved model, knowing also the missing-value and skip codes that only the new files declare."""
    model, declared = fitted.model, read.table_of(workspace).survey
    check_columns(read_pieces(workspace.products.read, workspace.chunks[0]["pieces"][:1]).drop(ROW).schema, model)
    variables = dict(model.survey.variables)
    for name in (item.name for item in model.plan.items):
        missing, skipped = codes_of(name, model.survey)
        more = [tuple(code for code in new if code not in (*missing, *skipped)) for new in codes_of(name, declared)]
        if any(more):
            variable = variables.get(name, Variable())
            variables[name] = replace(variable, missing=(*missing, *more[0]), skipped=(*skipped, *more[1]))
    return profile.adopt(workspace, replace(model, survey=replace(model.survey, variables=variables)))


def _draw(fitted: Run, workspace: Workspace) -> Note:
    products, iterations = workspace.products, fitted.record["iterations"]
    for chain in range(fitted.imputations):
        chain_state = ChainState(iterations * products.method().steps, parameters=fitted.parameters(chain + 1))
        write_state(chain_state, products.ending(chain))
    found = list(workspace.map(_find_gaps, [(chunk,) for chunk in range(len(workspace.chunks))]))
    columns, changes = frozenset().union(*(columns for _, columns in found)), []
    if columns:
        model = products.model()
        sample = encode_rows(sample_of(numbered(fitted.long_batches(0)), fitted.model), fitted.model)
        # If the fitted run was itself applied, its table may have such gaps too.
        changes = list(map(asdict, second_model_changes(model.plan, columns, sample)))
        columns |= gap_columns(model.plan, sample.codes)
        write_group(products.sample / "cells", vars(sample))
        list(workspace.map(_fit_second, [(chain, columns, iterations) for chain in range(fitted.imputations)]))
    tasks = [(chain, chunk, columns) for chain in range(fitted.imputations) for chunk in range(len(found))]
    list(workspace.map(_apply, tasks))
    products.sample.remove()
    shift_chains(workspace, numbered(fitted.long_batches(0)))
    items = profile.list_items(products.model(), np.sum([gaps for gaps, _ in found], axis=0))
    return {"iterations": iterations, "applied": fitted.record["run"], "items": items, "changes": changes}


def _find_gaps(products: Products, chunk: int) -> tuple[NDArray[np.intp], frozenset[int]]:
    """The gaps in each column, and the columns that had none at the fit."""
    cells = products.cells(chunk)
    return np.count_nonzero(cells.wanted, axis=1), gap_columns(products.model().plan, cells.codes)


@lru_cache(maxsize=1)
def _second_method(products: Products, columns: frozenset[int]) -> Method:
    return build_method(opened(products.model(), columns).plan)


def _fit_second(products: Products, chain: int, columns: frozenset[int], iterations: int) -> None:
    sample = Cells(**read_group(products.sample / "cells"))
    write_group(products.sample / chain, fit_second(_second_method(products, columns), sample, chain, iterations))


def _apply(products: Products, chain: int, chunk: int, columns: frozenset[int]) -> None:
    cells, last = products.cells(chunk), ending(products, chain)
    first = Fitted(products.method(), last.parameters or {})
    second = Fitted(_second_method(products, columns), read_group(products.sample / chain)) if columns else None
    key = Key(products.settings.seed, chain, last.step + 1, chunk)
    products.write_codes(chain, chunk, cells, apply_chunk(first, second, cells, key))
