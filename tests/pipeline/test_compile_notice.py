import time
from contextlib import closing

import pytest
from numba import njit

from gerbil_pipeline.cluster.client import Cluster
from gerbil_pipeline.store.path import StoragePath


@pytest.mark.parametrize("where", ["worker", "driver"])
def test_compiling_is_announced_once_and_only_when_it_happens(tmp_path, where):
    notes = []
    with closing(Cluster(None, 1, StoragePath(str(tmp_path)), notes.append)) as cluster:
        assert list(cluster.map(abs, [(-1,)])) == [1]
        assert not notes
        for kernel in (njit(lambda x: x + 1), njit(lambda x: 2 * x)):
            assert (kernel(1) if where == "driver" else next(cluster.map(kernel, [(1,)]))) == 2
        list(cluster.map(time.sleep, [(0.2,)]))
    assert len(notes) == 1
    assert notes[0].startswith("Compiling")
