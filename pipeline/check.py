"""What a config would do, and what it would cost: measured on the real data, with one chunk standing for all."""

import tempfile
import time
from dataclasses import asdict, replace
from typing import Any

from gerbil.convergence import CHECKS
from gerbil.errors import InputError
from gerbil.methods.seam import Key
from gerbil.table.decoding import decode

from .budget import MB, Budget, count_chains, disk_free, disk_needed, require_disk
from .cluster.vetting import Slot
from .config import Config
from .job import Job
from .output import Output
from .products import Products
from .progress import Progress
from .record import outline
from .sampling.sampler import divide
from .steps.read import chunk_frame
from .store.arrays import read_group, write_group
from .workspace import Note

PREFECT = 420 * MB  # its embedded server, and its libraries in the driver
TIMED_STEPS = 40  # of an iteration that has more
FINISHING = 3  # putting a chunk in order, writing it and tallying it, over decoding alone


def check(config: Config, progress: Progress | None = None) -> dict[str, Any]:
    """Plain JSON data. Raises InputError for all that a run would refuse. Writes nothing under the output.

    rows, respondents, waves, method, imputations, items, changes, warnings   as in a run's record
    chunks, workers, streaming      how many there would be, and whether chunks would stream through Zarr
    memory                  {budget, least, peak} in bytes
    disk                    {needed, free} in bytes; free is None on an object store
    iterations, seconds     [least, most] each; they differ under `iterations: auto`
    """
    output, compute, chains = Output(config.output), config.compute, count_chains(config.settings)
    output.latest()
    direct, budget = Budget(compute.memory, compute.workers), Budget(compute.memory, compute.workers, PREFECT)
    # Outside the budget, so that one that is too small can be answered with the exact size needed.
    trial = replace(compute, workers=None, memory=None, scheduler=None)
    with (
        tempfile.TemporaryDirectory(prefix="gerbil-") as folder,
        Job(replace(config, compute=trial, output=folder), progress=progress) as job,
    ):
        for step in ("read", "profile", "encode"):
            job.run_step(step)
        workspace = job.workspace
        facts, demand, chunks = outline(workspace), workspace.demand(), len(workspace.chunks)
        direct.workers(demand, useful=1)
        try:
            budget.workers(demand, useful=1)
        except InputError as error:
            facts["warnings"].append(f"This fits only with --direct. Through Prefect: {error}")
            budget = direct
        workers = budget.workers(demand, useful=max(2, chunks * chains))
        [timing] = workspace.map(_time_chunk, [(workspace.chunks[0],)])
        method, used = workspace.products.method(), len(workspace.cluster_slots)
    held = budget.capacity(demand, Slot(""), workers)
    teams, size = divide(workers, chains, chunks, held)
    needed = disk_needed(demand, workspace.notes["read"]["packed"], chunks, config.settings, workers)
    require_disk(output.work, needed)

    streamed = max(0, 1 - held * size / chunks)
    sweep = chunks * (timing["update"] + streamed * timing["store"] * method.steps)
    iteration = chains * (sweep / min(workers, chunks * chains) + timing["draw"] / teams)
    shared = sum(workspace.notes[step]["seconds"] for step in ("profile", "encode")) * min(used, chunks)
    shared += FINISHING * timing["decode"] * chunks * config.settings.imputations
    fixed = workspace.notes["read"]["seconds"] + shared / min(workers, chunks)
    asked = config.settings.iterations
    prescribed = asked if asked != "auto" else method.fixed_iterations if method.traces else 1
    iterations = [prescribed] * 2 if prescribed else [CHECKS[0], CHECKS[-1]]
    peak = budget.peak(demand, workers, min(held, -(-chunks // size)))
    return facts | {
        "changes": facts["changes"] + [asdict(change) for change in method.changes],
        "chunks": chunks,
        "workers": workers,
        "streaming": streamed > 0,
        "memory": {"budget": budget.total, "least": budget.least(demand, compute.workers or 1), "peak": peak},
        "disk": {"needed": needed, "free": disk_free(output.root)},
        "iterations": iterations,
        "seconds": [fixed + (count + 1) * iteration for count in iterations],
    }


def _time_chunk(products: Products, chunk: Note) -> dict[str, float]:
    """Seconds for an iteration's draws and updates, a trip through Zarr, and decoding. The first round compiles."""
    method, cells = products.method(), products.cells(0)
    state, statistics = method.start(cells, Key(1, 0, 0, 0))
    parameters, draws, updates = None, [], []
    for step in range(1, 2 + min(method.steps, TIMED_STEPS)):
        began = time.perf_counter()
        parameters = method.draw(statistics, parameters, Key(1, 0, step))
        drawn = time.perf_counter()
        state, statistics = method.update(cells, state, parameters, Key(1, 0, step, 0))
        draws.append(drawn - began)
        updates.append(time.perf_counter() - drawn)
    codes = method.complete(cells, state, parameters or {})
    began = time.perf_counter()
    write_group(products.sample, state)
    read_group(products.sample)
    stored = time.perf_counter()
    decode(chunk_frame(products, chunk), products.model(), cells, codes, 1)
    scale = method.steps / (len(draws) - 1)
    seconds = {"draw": scale * sum(draws[1:]), "update": scale * sum(updates[1:])}
    return seconds | {"store": stored - began, "decode": time.perf_counter() - stored}
