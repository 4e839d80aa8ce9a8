"""A cluster across network namespaces, with an object store and no shared disk. One worker is cut off mid-run.

It must publish the files of an undisturbed local run. Needs Linux, root, iproute2 and the `dev` extra.
"""

import argparse
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import fsspec
import polars as pl
from distributed import Client
from ruamel.yaml import YAML

from gerbil_pipeline.config import parse_config
from gerbil_pipeline.job import Job
from gerbil_pipeline.progress import Event

from .markdown import print_table
from .network import Network
from .processes import simulated

WORKERS = ("worker-1", "worker-2")
MACHINES = ("driver", "scheduler", "store", *WORKERS)
SCHEDULER_PORT, STORE_PORT, FILES = 8786, 9000, 6


def prepare(folder: Path, given: argparse.Namespace) -> None:
    """The input as CSV files, and the record of a local run."""
    model = {"imputations": given.imputations, "iterations": given.iterations}
    path = simulated(folder, "panel", given.people * 10, {"waves": 10, "items": 12}, model=model)
    table, config = pl.read_parquet(folder / "survey.parquet"), YAML(typ="safe").load(path)
    for k, part in enumerate(table.iter_slices(-(-len(table) // FILES))):
        part.write_csv(folder / f"part-{k}.csv")
    config["input"]["path"] = "part-*.csv"
    with Job(parse_config(config, folder)) as job:
        (folder / "local.json").write_text(json.dumps(job.run().record))


def wait_for(host: str, port: int) -> None:
    for _ in range(600):
        with suppress(OSError), socket.create_connection((host, port), 1):
            return
        time.sleep(0.2)
    raise TimeoutError(f"Nothing listens at {host}:{port}.")


def drive(network: Network, folder: Path, cut_in: str) -> None:
    """On the driver's machine."""
    wait_for(network.address("store"), STORE_PORT)
    store, scheduler = fsspec.filesystem("s3"), f"tcp://{network.address('scheduler')}:{SCHEDULER_PORT}"
    store.mkdir("survey")
    store.put([str(file) for file in folder.glob("part-*.csv")], "survey/")
    with Client(scheduler, timeout=120, set_as_default=False) as client:
        client.wait_for_workers(len(WORKERS), timeout=120)
    local = json.loads((folder / "local.json").read_text())
    config = local["config"] | {"compute": {"checkpoint_seconds": 10}, "output": {"path": "s3://survey/out"}}
    config["input"]["path"] = "s3://survey/part-*.csv"
    pending = [WORKERS[-1]]

    def watch(event: Event) -> None:
        if event.kind == "note":
            print(event.message, file=sys.stderr)
        if pending and event.step == cut_in and event.kind == "advanced" and event.done >= 0.4 * event.total:
            network.cut_off(pending.pop())

    def step(job: Job, name: str) -> tuple[object, ...]:
        before, began, used = network.traffic(), time.perf_counter(), time.process_time()
        job.run_step(name)
        seconds = time.perf_counter() - began, time.process_time() - used
        links = (zip(now, before[machine], strict=True) for machine, now in network.traffic().items())
        return name, *seconds, *(" / ".join(f"{(now - then) / 1e6:.1f}" for now, then in link) for link in links)

    with Job(parse_config(config, folder), scheduler=scheduler, progress=watch) as job:
        header = ["step", "seconds", "the driver's own", f"MB sent / received: {MACHINES[0]}", *MACHINES[1:]]
        print_table(header, (step(job, name) for name in job.steps), 1)
        record, chunks = job.result.record, len(job.workspace.chunks)
    ours, theirs = _checksums(record), _checksums(local)
    different = sorted(name for name in ours.keys() | theirs.keys() if ours.get(name) != theirs.get(name))
    row = f"{record['rows']:,}", chunks, "never" if pending else cut_in, record["run"] == local["run"], len(ours)
    print_table(
        ["rows", "chunks", "cut off in", "same name", "files", "unlike the local run's"], [(*row, len(different))]
    )
    if different or record["run"] != local["run"]:
        sys.exit(f"The runs differ: {different[:5]}")


def _checksums(record: dict[str, Any]) -> dict[str, int]:
    """The report tells when and where it was made."""
    return {name: crc for name, crc in record["files"].items() if name != "report.html"}


def run_cluster(network: Network, folder: Path, cut_in: str) -> int:
    address, python = network.address, (sys.executable, "-m")
    settings = {
        **dict.fromkeys(("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"), "benchmark"),
        "AWS_ENDPOINT_URL": f"http://{address('store')}:{STORE_PORT}",
        "AWS_EC2_METADATA_DISABLED": "true",
        "POLARS_MAX_THREADS": "1",
    }
    quiet = "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    worker = f"tcp://{address('scheduler')}:{SCHEDULER_PORT}", "--nthreads", "1", "--memory-limit", "2GB", "--no-nanny"
    services = {
        "store": ("moto.server", "--host", address("store"), "--port", str(STORE_PORT)),
        "scheduler": ("dask", "scheduler", "--host", address("scheduler"), "--port", str(SCHEDULER_PORT), *quiet),
        **{name: ("dask", "worker", *worker, "--host", address(name), *quiet) for name in WORKERS},
    }
    with network.built(), ExitStack() as stack:
        for machine, command in services.items():
            silent = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            stack.enter_context(network.running(machine, (*python, *command), settings, **silent))
        driver = *python, __spec__.name, "--cut-in", cut_in, "--drive", network.prefix, str(folder)
        return int(stack.enter_context(network.running("driver", driver, settings)).wait())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in {"people": 50_000, "imputations": 1, "iterations": 20}.items():
        parser.add_argument(f"--{flag}", type=int, default=default)
    parser.add_argument("--cut-in", choices=[*Job.steps[:-1], "never"], default="sample")
    parser.add_argument("--drive", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.drive:
        return drive(Network(given.drive[0], MACHINES), Path(given.drive[1]), given.cut_in)
    with tempfile.TemporaryDirectory() as folder:
        prepare(Path(folder), given)
        sys.exit(run_cluster(Network(f"gerbil-{os.getpid()}-", MACHINES), Path(folder), given.cut_in))


if __name__ == "__main__":
    main()
