import json
import os
import shutil
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from unittest.mock import patch

import pytest
from hypothesis import HealthCheck, settings

from gerbil.methods.latent.warming import compile_kernels
from gerbil_pipeline.cluster.client import Cluster
from gerbil_pipeline.cluster.worker import take_turns_compiling

# For the object store that one test starts. Workers read them when they start.
DUMMY_KEYS = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_EC2_METADATA_DISABLED": "true"}
# An idle cluster would otherwise take a tenth of a core to watch itself.
RESTFUL = {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__WORKER__MEMORY__MONITOR_INTERVAL": "2s",
    "DASK_DISTRIBUTED__SCHEDULER__WORK_STEALING_INTERVAL": "1s",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "2s",
}

take_turns_compiling()  # `make test` runs two processes on one Numba cache
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference_data():
    """Public survey files that are too large, or not ours, to keep in the repository."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data is absent")
    return folder


@pytest.fixture(scope="session")
def r():
    """Runs R code and returns its last value through JSON. Skips without R, or without a package that it names."""
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")

    def run(code):
        script = f"cat(jsonlite::toJSON({{\n{code}\n}}, digits = NA, auto_unbox = TRUE, na = 'null'))\n"
        done = subprocess.run(["Rscript", "-"], input=script, capture_output=True, text=True)
        if "there is no package called" in done.stderr:
            pytest.skip(done.stderr.strip())
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    return run


class Operator:
    """Starts `dask scheduler` and `dask worker` as separate processes."""

    def __init__(self, folder):
        self.folder, self.processes = folder, []
        file = folder / "scheduler.json"
        self._start("scheduler", "--port", "0", "--scheduler-file", str(file))
        deadline = time.monotonic() + 120
        while not (file.exists() and file.read_text().rstrip().endswith("}")):
            assert time.monotonic() < deadline
            time.sleep(0.1)
        self.address = json.loads(file.read_text())["address"]

    def _start(self, role, *arguments, **environment):
        loopback = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        command = [sys.executable, "-m", "dask", role, *loopback, *arguments]
        environment = os.environ | DUMMY_KEYS | RESTFUL | {"POLARS_MAX_THREADS": "1"} | environment
        with (self.folder / "log").open("a") as log:
            self.processes.append(subprocess.Popen(command, env=environment, cwd=self.folder, stderr=log))
        return self.processes[-1]

    def add_worker(self, count=1, **environment):
        from distributed import Client

        with Client(self.address, set_as_default=False) as client:
            before = set(client.nthreads())
            arguments = ["--nthreads", "1", "--no-nanny", "--memory-limit", "4GB"]
            workers = [self._start("worker", self.address, *arguments, **environment) for _ in range(count)]
            while len(set(client.nthreads()) - before) < count:
                assert all(worker.poll() is None for worker in workers)
                time.sleep(0.1)
        return workers[-1]

    def remove_worker(self, worker):
        worker.kill()
        worker.wait()
        self.processes.remove(worker)

    def close(self):
        for process in self.processes:
            process.kill()
            process.wait()


@pytest.fixture(scope="session")
def operator(tmp_path_factory):
    operator = Operator(tmp_path_factory.mktemp("dask"))
    try:
        operator.add_worker(count=2)
        yield operator
    finally:
        operator.close()


@pytest.fixture
def dummy_keys(monkeypatch):
    for name, value in DUMMY_KEYS.items():
        monkeypatch.setenv(name, value)


@pytest.fixture(scope="session")
def borrowing_workers(operator):
    """Within this, a job that asks for local workers gets the operator's, which have loaded their libraries already."""

    def connect(scheduler, *settings):
        return Cluster(scheduler or operator.address, *settings)

    return partial(patch, "gerbil_pipeline.workspace.Cluster", connect)


@pytest.fixture(scope="session", autouse=True)
def share_the_compiling():
    """The second process would only wait for the first to compile the sweep."""
    if os.environ.get("PYTEST_XDIST_WORKER") == "gw1":
        compile_kernels(with_sweep=False)


def pytest_collection_modifyitems(items):
    """The files that start processes go first, so that the short ones even out the end."""
    items.sort(key=lambda item: not item.nodeid.startswith(("tests/flows", "tests/pipeline/job")))
