"""Workers that hang, a scheduler that goes away, and one that asks for a certificate."""

import shutil
import subprocess
import threading
from contextlib import closing

import dask
import psutil
import pytest

from gerbil import InputError
from gerbil_pipeline.cluster import watchdog
from gerbil_pipeline.cluster.client import Cluster
from gerbil_pipeline.store.path import StoragePath


def test_a_frozen_worker_is_given_up_and_the_result_is_the_same(small, operator, assert_same, monkeypatch):
    frozen = psutil.Process(operator.processes[-1].pid)

    def freeze(event):
        if event.step == "sample" and event.done >= 1 and "Giving up" not in small.notes:
            monkeypatch.setattr(watchdog, "SILENT_SECONDS", 2)
            frozen.suspend()
        elif event.kind == "note":
            monkeypatch.undo()  # on a busy machine, the other worker may be silent for as long

    try:
        assert_same(small.run(freeze, compute={"checkpoint_seconds": 0}), small.in_memory())
    finally:
        frozen.resume()
    assert "no sign of life" in small.notes


@pytest.mark.parametrize(
    ("beating", "computing", "cpu", "expected"),
    [(False, False, 99, [95, 185]), (False, True, 99, []), (True, True, 2, [905, 1805]), (True, True, 30, [])],
)
def test_only_a_silent_or_idle_worker_hangs_and_patience_then_doubles(monkeypatch, beating, computing, cpu, expected):
    clock, verdicts, began = [0], [], 0
    monkeypatch.setattr(watchdog, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))
    dog = watchdog.Watchdog()
    while len(verdicts) < 2 and clock[0] < 3000:
        clock[0] += 5
        info = {"name": "w", "last_seen": beating * clock[0], "metrics": {"cpu": cpu, "task_counts": {"executing": 1}}}
        if dog.review({f"worker {len(verdicts)}": info}, {"w": computing * clock[0]}):
            verdicts.append(clock[0] - began - 5 * (not beating))
            began = clock[0]
    assert verdicts == expected


def test_a_retry_connects_anew_after_the_client_has_given_up_on_its_scheduler(small, assert_same):
    def disconnect(event):
        if event.step == "sample" and event.done >= 1 and "sample" not in small.steps("failed"):
            job.workspace.cluster()._client.close()  # as it does itself, after 20 seconds without its scheduler

    with small.job(disconnect, compute={"checkpoint_seconds": 0}) as job:
        with pytest.raises(ConnectionError):
            job.run()
        assert_same(job.run(), small.in_memory())


@pytest.mark.skipif(not shutil.which("openssl"), reason="OpenSSL is not installed")
def test_a_cluster_with_tls_serves_only_those_who_have_its_key(operator, tmp_path, monkeypatch):
    """As docs/operations.md sets it up."""
    pem, store = tmp_path / "tls.pem", StoragePath.of(tmp_path)
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "2", "-subj", "/CN=gerbil"]
    subprocess.run([*request, "-keyout", pem, "-out", pem], check=True, capture_output=True)
    names = ["CA_FILE", "SCHEDULER__CERT", "WORKER__CERT", "CLIENT__CERT"]
    settings = {f"DASK_DISTRIBUTED__COMM__TLS__{name}": str(pem) for name in names}
    settings["DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION"] = "True"
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    with closing(type(operator)(tmp_path)) as secured:
        assert secured.address.startswith("tls://")
        before = set(threading.enumerate())
        with pytest.raises(InputError, match="TLS"):
            Cluster(secured.address, 0, store, print)
        assert "IO loop" not in {thread.name for thread in set(threading.enumerate()) - before}  # closed, not left over
        with dask.config.set({name[5:].lower().replace("__", "."): value for name, value in settings.items()}):
            secured.add_worker()
            with closing(Cluster(secured.address, 0, store, print)) as cluster:
                assert list(cluster.map(abs, [(-1,)])) == [1]
