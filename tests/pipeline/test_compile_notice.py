import subprocess
import sys
import time
from contextlib import closing

import pytest
from numba import njit

from gerbil_pipeline.cluster.client import Cluster
from gerbil_pipeline.store.path import StoragePath

WARMING = """
import sys
from gerbil import compiling, impute
from gerbil.methods.latent.warming import compile_kernels
from gerbil.simulation.designs import six_variables
from gerbil_pipeline.cluster.worker import take_turns_compiling

take_turns_compiling()
lock, asked = compiling.exclusively, []
compiling.exclusively = lambda kernel: (asked.append(kernel), lock(kernel))[1]
for with_sweep in (False, True):
    compile_kernels(with_sweep)
    print(any(kernel.endswith("._sweep") for kernel in asked), any(".p_step." in kernel for kernel in asked))
asked.clear()
impute(six_variables(300).holed, imputations=1, iterations=3, learn_edits=False)
print(asked)
"""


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


def test_what_is_compiled_in_advance_is_what_a_table_needs():
    done = subprocess.run([sys.executable, "-c", WARMING], capture_output=True, text=True)
    assert done.stdout.splitlines() == ["False True", "True True", "[]"], done.stderr
