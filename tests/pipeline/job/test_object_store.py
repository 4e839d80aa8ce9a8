"""Input and output on an S3-compatible server, which the test starts on loopback."""

import gzip
import json
import logging
import time

import fsspec
import pytest

from gerbil_pipeline.published.lock import LEASE_SECONDS, BusyError, Lease
from gerbil_pipeline.published.runs import open_run
from gerbil_pipeline.published.status import status
from gerbil_pipeline.store.path import StoragePath

s3fs = pytest.importorskip("s3fs")
moto = pytest.importorskip("moto.server")


@pytest.fixture
def bucket(monkeypatch, dummy_keys):
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = moto.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://{}:{}".format(*server.get_host_and_port()))
    s3fs.S3FileSystem.clear_instance_cache()
    fsspec.filesystem("s3").mkdirs("survey", exist_ok=True)
    yield "s3://survey"
    s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


def test_a_run_from_and_to_an_object_store_is_resumed_published_and_tidied(small, bucket, assert_same):
    system, out = fsspec.filesystem("s3", use_listings_cache=False), f"{bucket}/out"
    small.frame[:300].write_parquet(small.data, row_group_size=100)
    system.put(str(small.data), f"{bucket}/part-1")
    small.frame[300:].write_parquet(small.data)
    system.pipe(f"{bucket}/part-2", gzip.compress(small.data.read_bytes()))  # which a worker unpacks for the others
    blocks = {
        "input": {"path": f"{bucket}/part-*"},
        "output": {"path": out},
        "model": {"imputations": 1},
        "compute": {"scheduler": None, "workers": 1, "checkpoint_seconds": 0},
    }

    def stop(event):
        if event.step == "sample" and event.done >= 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        small.run(stop, **blocks)
    small.run(**blocks)
    assert "Resuming chain 1" in small.notes
    assert_same(open_run(out), small.in_memory())
    assert status(out)["state"] == "done"
    assert not system.find(f"{out}/.gerbil/work")


def test_a_lease_excludes_others_until_it_is_released_or_has_expired(bucket):
    folder = StoragePath.of(f"{bucket}/locked")
    first, second = Lease(folder), Lease(folder)
    first.acquire()
    with pytest.raises(BusyError, match="in use by"):
        second.acquire()
    first.release()
    second.acquire()

    lease = folder / "leases" / 2
    elsewhere = json.loads(lease.read()) | {"host": "another"}
    lease.write(json.dumps(elsewhere).encode())
    assert "@another" in Lease(folder).holder()
    lease.write(json.dumps(elsewhere | {"renewed": time.time() - LEASE_SECONDS}).encode())
    third = Lease(folder)
    third.acquire()
    with pytest.raises(BusyError):
        second.confirm()
    second.release()
    third.confirm()
    with pytest.raises(FileExistsError):
        (folder / "leases" / 3).create(b"")
    third.release()
