"""The distribution, installed outside the checkout. Its dependencies are borrowed from this environment."""

import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
PACKAGES = {"gerbil": "gerbil", "pipeline": "gerbil_pipeline", "flows": "gerbil_flows"}


def pip(*arguments, python=sys.executable):
    offline = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]
    subprocess.run([python, "-m", "pip", *arguments, *offline], check=True)


def files_under(folder):
    return {
        path.relative_to(folder) for path in folder.rglob("*") if path.is_file() and "__pycache__" not in path.parts
    }


@pytest.fixture
def source(tmp_path):
    copy = tmp_path / "source"
    for folder in PACKAGES:
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    return copy


def install(requirement, folder):
    """Returns the command of a new environment, after checking that no file of the source was left out."""
    venv.create(folder, symlinks=True)
    packages = next(folder.glob("lib/python*/site-packages"))
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    pip("install", "--ignore-installed", requirement, python=folder / "bin" / "python")
    for name, installed in PACKAGES.items():
        assert files_under(packages / installed) == files_under(folder.parent / "source" / name)
    return folder / "bin" / "gerbil"


def test_a_wheel_runs_beside_a_users_own_pipeline_and_flows(shell, source, small_survey, tmp_path):
    pip("wheel", source, "--wheel-dir", tmp_path / "dist")
    command = install(next((tmp_path / "dist").glob("*.whl")), tmp_path / "environment")
    shutil.rmtree(source)
    project = tmp_path / "project"
    project.mkdir()
    for module in ("pipeline", "flows", "config", "random", "prefect"):
        (project / f"{module}.py").write_text(f"open({str(project / 'imported')!r}, 'w')")
    small_survey(project)

    # The hot deck, because a fresh installation would spend most of this test compiling the default sampler.
    options = "--out out --method hotdeck --imputations 2 --iterations 2 --workers 1"
    shell.run(command, "impute", "survey.csv", *options.split(), cwd=project)
    assert next((project / "out").rglob("report.html")).stat().st_size > 0
    assert not (project / "imported").exists()


def test_it_installs_from_a_git_url(shell, source, tmp_path):
    shutil.copy(ROOT / ".gitignore", source)
    for step in ("init -q", "add .", "-c user.name=test -c user.email=test@localhost commit -q --no-gpg-sign -m test"):
        subprocess.run(["git", *step.split()], cwd=source, check=True)
    command = install(f"git+{source.as_uri()}", tmp_path / "environment")
    shell.run(command, "simulate", "six-variables", "--rows", 10, "--to", "six.csv", cwd=tmp_path)
    assert len((tmp_path / "six.csv").read_text().splitlines()) == 11


def test_every_dependency_is_pinned_within_its_range():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if not line.startswith("#")]
    pins = {pin.name: next(iter(pin.specifier)).version for pin in map(Requirement, lines)}
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    for wanted in (Requirement(line) for group in groups for line in group):
        name = canonicalize_name(wanted.name)
        if name != project["name"]:
            assert name in pins, f"{name} has no pin: run `make constraints`"
            assert pins[name] in wanted.specifier


def test_a_read_only_installation_compiles_once_in_the_users_cache_or_says_how_to(shell, source, tmp_path):
    # Permissions do not bind root, so a file stands where each cache folder would.
    for package in (source / "gerbil").rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    code = (
        "import gerbil, polars; table = polars.DataFrame({'a': [1.0, 2, None, 4], 'b': [2.0, None, 3, 5]})\n"
        "print(gerbil.__file__, gerbil.impute(table, method='chained', iterations=2).completed(1).null_count().row(0))"
    )

    def notice(cache):
        done = shell.run(
            "python", "-W", "ignore:The chains", "-c", code, cwd=source, XDG_CACHE_HOME=str(cache), NUMBA_CACHE_DIR=""
        )
        assert done.stdout == f"{source / 'gerbil' / '__init__.py'} (0, 0)\n"
        return done.stderr

    assert notice(tmp_path / "cache").count("Compiling for this machine") == 1
    assert notice(tmp_path / "cache") == ""
    assert "set NUMBA_CACHE_DIR" in notice(source / "LICENSE" / "cache")
