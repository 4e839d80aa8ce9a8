import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
OUT_OF_CORE = {"dask", "distributed", "fsspec", "prefect", "zarr"}


def imported_by(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


@pytest.mark.parametrize(
    ("layer", "needed", "barred"),
    [
        ("gerbil", "numpy", {"gerbil_pipeline", "gerbil_flows", *OUT_OF_CORE}),
        ("pipeline", "gerbil", {"gerbil_flows", "prefect", "click"}),
        ("flows", "gerbil_pipeline", {"dask", "distributed", "numba", "zarr"}),
    ],
)
def test_layers_import_one_way(layer, needed, barred):
    imports = {
        (str(file.relative_to(ROOT)), name) for file in (ROOT / layer).rglob("*.py") for name in imported_by(file)
    }
    assert needed in {name for _, name in imports}
    uninstalled = {"pipeline", "flows", "benchmarks", "tests"}
    assert not {(file, name) for file, name in imports if name in barred | uninstalled}


# Each part of a folder imports only from those before it. A name that is missing here fails the test.
ORDER = {
    "gerbil": "errors threads compiling spec data constraints table discovery methods mcmc diagnostics analysis "
    "simulation api",
    "gerbil/methods": "compiling interface margins predictors routes selection tracing latent chained hotdeck hybrid",
    "gerbil/methods/latent": "numerics model p_step i_step edits parameters labelling "
    "inheritance momentum monitor fixed_point transitions sharing sampler warming shifting clustered",
    "pipeline": "progress store cluster reading config inputs published budget products workspace sampling nightly "
    "record report steps job commands",
}


def parts_imported_by(file, folder):
    """The files and folders directly under `folder` that a relative import leads into."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = file.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for target in (source / alias.name for alias in node.names):
                if target.is_relative_to(folder):
                    yield target.relative_to(folder).parts[0]


@pytest.mark.parametrize("name", ORDER)
def test_the_parts_of_a_layer_import_one_way(name):
    folder, order = ROOT / name, ORDER[name].split()
    files = [file for file in folder.rglob("*.py") if file != folder / "__init__.py"]
    part_of = {file: file.relative_to(folder).parts[0].removesuffix(".py") for file in files}
    assert set(part_of.values()) <= set(order)
    links = {(file, part) for file in files for part in parts_imported_by(file, folder) if part in order}
    assert links
    assert not {(str(file), part) for file, part in links if order.index(part) > order.index(part_of[file])}


def packages_loaded_by(shell, code):
    listing = "import sys; print(); print(*{name.partition('.')[0] for name in sys.modules})"
    return set(shell.run("python", "-c", f"{code}\n{listing}").stdout.splitlines()[-1].split())


def test_imputing_in_memory_loads_no_dask_zarr_or_prefect(shell, examples):
    data = str(examples / "data" / "six-variables.csv")
    code = f"import gerbil, polars; gerbil.impute(polars.read_csv({data!r}), imputations=1, iterations=2).completed(1)"
    loaded = packages_loaded_by(shell, code)
    assert "numba" in loaded
    assert not loaded & OUT_OF_CORE


def test_help_loads_nothing_heavy(shell):
    code = (
        "from gerbil_flows.cli import main\n"
        "for command in [[], *([name] for name in main.commands)]: main([*command, '--help'], standalone_mode=False)"
    )
    loaded = packages_loaded_by(shell, code)
    assert "click" in loaded
    assert not loaded & {"gerbil", "numpy", "polars", "rich", *OUT_OF_CORE}
