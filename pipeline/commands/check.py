"""What a config would do, and what it would cost: measured on the real data, with one chunk standing for all."""

import tempfile
import time
from dataclasses import asdict, replace
from typing import Any

from gerbil.errors import InputError
from gerbil.mcmc.chains import ChainState, update_chunk
from gerbil.mcmc.course import Course, possible_courses
from gerbil.methods.interface import Arrays, Key
from gerbil.table.decoding import decode
from gerbil.table.thinning import ONE_IN

from ..budget import PREFECT, Budget, count_chains, disk_free, disk_needed, require_disk
from ..cluster.vetting import Slot
from ..config import Config
from ..job import Job
from ..products import Products
from ..progress import Progress
from ..published.output import Output
from ..record import outline
from ..sampling.sampler import divide
from ..steps.read import chunk_frame
from ..store.arrays import read_group, write_group
from ..workspace import Note

TIMED_STEPS = 40  # of an iteration that has more
TIMED_SECONDS, TIMED_ITERATIONS = 1.0, 5  # quick iterations are timed again, up to either
FINISHING = 3  # putting a chunk in order, writing it and tallying it, over decoding alone


def check(config: Config, progress: Progress | None = None) -> dict[str, Any]:
    """Plain JSON data. Raises InputError for all that a run would refuse. Writes nothing under the output.

    rows, respondents, waves, method, imputations, items, changes, warnings   as in a run's record
    chunks, workers, streaming      how many there would be, and whether chunks would stream through Zarr
    memory                  {budget, least, peak} in bytes
    disk                    {needed, free} in bytes; free is None on an object store
    iterations, seconds     [least, most] each; they differ under `iterations: auto`
    passes                  likewise: sweeps over everybody for each imputation, with its share of all warm-up
    pass_seconds            of one sweep and its draw, on one worker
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
    groups, size = divide(workers, chains, chunks, held)
    needed = disk_needed(demand, workspace.notes["read"]["packed"], chunks, config.settings, workers)
    require_disk(output.work, needed)

    streamed = max(0, 1 - held * size / chunks)
    sweep = chunks * (timing["update"] + streamed * timing["store"] * method.steps)
    shared = sum(workspace.notes[step]["seconds"] for step in ("profile", "encode")) * min(used, chunks)
    shared += FINISHING * timing["decode"] * chunks * config.settings.imputations
    fixed = workspace.notes["read"]["seconds"] + shared / min(workers, chunks)
    courses = possible_courses(method)

    def sampling(course: Course) -> float:
        """A shared warm-up is one chain, so its draws keep all workers waiting."""
        own = chains * (course.iterations - course.shared)
        sweeps = (
            course.cost(method) * config.settings.imputations / method.steps * sweep / min(workers, chunks * chains)
        )
        sweeps += (course.shared + course.on_sample / ONE_IN) * sweep * max(1 / chunks - 1 / workers, 0)
        return float(sweeps + (course.on_sample + course.shared + own / groups) * timing["draw"])

    peak = budget.peak(demand, workers, min(held, -(-chunks // size)))
    return facts | {
        "changes": facts["changes"] + [asdict(change) for change in method.changes],
        "chunks": chunks,
        "workers": workers,
        "streaming": streamed > 0,
        "memory": {"budget": budget.total, "least": budget.least(demand, compute.workers or 1), "peak": peak},
        "disk": {"needed": needed, "free": disk_free(output.root)},
        "iterations": [course.iterations for course in courses],
        "passes": [course.cost(method) for course in courses],
        "pass_seconds": (sweep + timing["draw"]) / method.steps,
        "seconds": [fixed + sampling(course) for course in courses],
    }


def _time_chunk(products: Products, chunk: Note) -> dict[str, float]:
    """Seconds for an iteration's draws and updates, a trip through Zarr, and decoding. The first rounds compile."""
    method, cells = products.method(), products.cells(0)
    states: list[Arrays] = [{}]
    draws: list[float] = []
    updates: list[float] = []
    chain = ChainState()

    def update(step: int, parameters: Arrays | None) -> Arrays:
        draws.append(time.perf_counter() - began)
        states[0], statistics = update_chunk(method, cells, states[0], parameters, Key(1, 0, step, 0))
        updates.append(time.perf_counter() - began - draws[-1])
        return statistics

    while chain.step <= min(method.steps, TIMED_STEPS) or (
        method.steps == 1 and chain.step <= TIMED_ITERATIONS and sum(draws[2:] + updates[2:]) < TIMED_SECONDS
    ):
        began = time.perf_counter()
        chain = chain.take_step(method, 0, update)
    codes = method.complete(cells, states[0], chain.parameters or {})
    began = time.perf_counter()
    write_group(products.sample, states[0])
    read_group(products.sample)
    stored = time.perf_counter()
    decode(chunk_frame(products, chunk), products.model(), cells, codes, 1)
    scale = method.steps / (len(draws) - 2)
    seconds = {"draw": scale * sum(draws[2:]), "update": scale * sum(updates[2:])}
    return seconds | {"store": stored - began, "decode": time.perf_counter() - stored}
