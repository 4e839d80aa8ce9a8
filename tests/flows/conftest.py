import contextlib
import logging
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from click.testing import CliRunner

from gerbil_flows.cli import main  # before any test imports Prefect, so that its analytics are off

PATIENCE = 600  # seconds; only a hang should reach it


class Shell:
    """Starts real processes that see none of the developer's Prefect settings."""

    def __init__(self, home):
        self.environment = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
        self.environment["PREFECT_HOME"] = str(home)
        self.started = []

    def start(self, *command, cwd=None, stderr=subprocess.PIPE, **environment):
        """`gerbil`, `prefect` and `python` are those of the environment under test.

        A service takes `stderr=None`: pytest then keeps its log, which could fill a pipe.
        """
        program = Path(sys.executable).parent / command[0]
        process = subprocess.Popen(
            [program, *map(str, command[1:])],
            cwd=cwd,
            env=self.environment | environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=stderr,
            text=True,
            start_new_session=True,
        )
        self.started.append(process)
        return process

    def run(self, *command, status=0, **settings):
        process = self.start(*command, **settings)
        stdout, stderr = process.communicate(timeout=PATIENCE)
        assert process.returncode == status, stderr
        return subprocess.CompletedProcess(command, status, stdout, stderr)

    @staticmethod
    def until(condition):
        deadline = time.monotonic() + PATIENCE
        while not (found := condition()):
            assert time.monotonic() < deadline, "it never happened"
            time.sleep(0.2)
        return found

    @staticmethod
    def alive(processes):
        living = []
        for process in processes:
            with contextlib.suppress(psutil.NoSuchProcess):
                if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                    living.append(process)
        return living

    def close(self):
        for process in self.started:
            if process.poll() is None:
                for member in [*psutil.Process(process.pid).children(recursive=True), process]:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        member.kill()
                process.communicate()


@pytest.fixture(scope="session")
def prefect_home(tmp_path_factory):
    """Shared, so that Prefect builds its database once."""
    return tmp_path_factory.mktemp("prefect")


@pytest.fixture
def shell(prefect_home):
    with contextlib.closing(Shell(prefect_home)) as shell:
        yield shell


@pytest.fixture(scope="module")
def module_shell(prefect_home):
    with contextlib.closing(Shell(prefect_home)) as shell:
        yield shell


@pytest.fixture(scope="session")
def gerbil(borrowing_workers):
    """The command inside this process, which saves its imports. `shell` starts local workers too."""

    def call(*arguments, status=0):
        before = dict(os.environ)
        try:
            with borrowing_workers():
                result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        finally:
            logging.captureWarnings(False)
            for name in os.environ.keys() - before.keys():
                del os.environ[name]
        assert result.exit_code == status, result.stderr
        return result

    return call


@pytest.fixture(scope="session")
def examples():
    return Path(__file__).parents[2] / "config"


@pytest.fixture(scope="session")
def small_survey(examples):
    """Writes a survey and its config into a folder, and returns the config. The output is `out`."""

    def write(folder, iterations=3):
        lines = (examples / "data" / "six-variables.csv").read_text().splitlines(keepends=True)
        (folder / "survey.csv").write_text("".join(lines[:301]))
        config = folder / "survey.yaml"
        config.write_text(
            "input: {path: survey.csv}\n"
            f"model: {{imputations: 2, iterations: {iterations}}}\n"
            "compute: {workers: 1}\n"
            "output: {path: out}\n"
        )
        return config

    return write


@pytest.fixture(scope="session")
def first_demo(gerbil, examples, tmp_path_factory):
    """A copy of the examples, after the one that `make demo` runs."""
    folder = tmp_path_factory.mktemp("clone")
    shutil.copytree(examples, folder / "config")
    assert "5 imputations of 2,500 rows" in gerbil("run", folder / "config" / "panel.yaml", "--direct").stdout
    return folder


@pytest.fixture(scope="module")
def demo(first_demo, tmp_path_factory):
    """Each file's own copy, since a second run changes the status."""
    return shutil.copytree(first_demo, tmp_path_factory.mktemp("demo") / "clone")
