import json
import shutil
import subprocess
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from gerbil_pipeline.cluster.worker import take_turns_compiling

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
