"""What a version offers, as sorted lines. To guard a new release, run this file with that release installed.

python tests/flows/released/surface.py > tests/flows/released/VERSION.txt
"""

import dataclasses
import inspect
import json
import shutil
import tempfile
from pathlib import Path

import click
import numpy as np
import polars as pl
from click.testing import CliRunner

import gerbil
from gerbil_flows.cli import main

NAMED_BY_THE_DATA = {"config", "joint_tests", "skipped_by_item"}  # maps whose keys are the user's


def at_most(name, needed):
    """So that a new required argument loses a line, and one that becomes optional does not."""
    return (f"{name} needs at most {count} values" for count in range(len(needed), 4))


def commands():
    for name, command in (("", main), *main.commands.items()):
        whole = f"gerbil {name}".strip()
        arguments = [each for each in command.params if isinstance(each, click.Argument)]
        yield from (f"command: {whole} takes argument {k + 1}" for k in range(len(arguments)))
        needed = [each for each in command.params if each.required]
        yield from at_most(f"command: {whole}", needed)
        for option in (each for each in command.params if isinstance(each, click.Option)):
            yield from (f"command: {whole} {flag}{' VALUE' * (not option.is_flag)}" for flag in option.opts)
            yield from (f"command: {whole} {option.opts[0]} {each}" for each in getattr(option.type, "choices", ()))
            if isinstance(option.default, str | int) and not option.is_flag:
                yield f"command: {whole} {option.opts[0]} defaults to {option.default}"


def arguments(name, function):
    parameters = inspect.signature(function).parameters.values()
    parameters = [each for each in parameters if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)]
    needed = [each.name for each in parameters if each.default is each.empty]
    yield from at_most(f"python: {name}", needed)
    for position, each in enumerate(parameters, 1):
        yield f"python: {name}({each.name})"
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            yield f"python: {name}({each.name}) is argument {position}"
        if each.default is not each.empty and each.default is not None:
            yield f"python: {name}({each.name}) defaults to {each.default!r}"


def members(name, value):
    fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    for member in {*fields, *(each for each in dir(type(value)) if not each.startswith("_"))}:
        found = getattr(value, member)
        yield f"python: {name}.{member}"
        if inspect.ismethod(found):
            yield from arguments(f"{name}.{member}", found)
        elif isinstance(found, pl.DataFrame):
            yield from (f"python: {name}.{member} has column {each}" for each in found.columns)


def python():
    for name in gerbil.__all__:
        yield f"python: gerbil.{name}"
        if inspect.isfunction(getattr(gerbil, name)):
            yield from arguments(f"gerbil.{name}", getattr(gerbil, name))
    yield from (f"python: InputError is a {base.__name__}" for base in gerbil.InputError.__mro__[1:-1])
    result = gerbil.impute(pl.DataFrame({"a": [1.5, None, 2.5, 4.0], "b": ["x", "y", None, "x"]}), imputations=2)
    pooled = gerbil.pool(np.eye(3)[:, :2], [np.eye(2)] * 3)
    shown = {"Result": result, "Diagnostics": result.diagnostics, "Change": result.changes[0], "Pooled": pooled}
    for name, value in (shown | {"Pooled.wald()": pooled.wald()}).items():
        yield from members(name, value)


def keys(path, value):
    """Each key with the type of its value. Null fits any type, so it adds no line."""
    if value is not None:
        kind = "number" if type(value) in (int, float) else type(value).__name__
        yield f"json: {path} is a {kind}"
    if isinstance(value, list):
        yield from (line for each in value for line in keys(f"{path}[]", each))
    elif isinstance(value, dict):
        own = path.rpartition(".")[2] in NAMED_BY_THE_DATA or path == "record.files"
        for key, each in value.items():
            yield f"json: {path}.{'*' if own else key}"
            yield from () if path == "record.config" else keys(f"{path}.{'*' if own else key}", each)


def output(folder, call):
    """Of a finished run of config/panel.yaml. `call` runs a command."""

    def printed(*command):
        return json.loads(call(*command, "--json").stdout)

    pointer = json.loads((folder / "latest.json").read_text())
    run = folder / pointer["path"]
    yield from keys("latest", pointer)
    yield from keys("record", json.loads((run / "record.json").read_text()))
    yield from keys("status", printed("status", str(folder)))
    yield from keys("pool", printed("pool", str(folder), "cigarettes ~ C(job)"))
    yield from (f"file: {path.relative_to(run).as_posix()}" for path in run.rglob("*") if path.is_file())


def invoke(*command):
    return CliRunner().invoke(main, command, catch_exceptions=False)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        shutil.copytree(Path(__file__).parents[3] / "config", Path(name, "config"))
        invoke("run", f"{name}/config/panel.yaml", "--direct")
        print(*sorted({*commands(), *python(), *output(Path(name, "demo", "panel"), invoke)}), sep="\n")
