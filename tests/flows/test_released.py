"""All that a release offered is still there. Adding to it passes; losing or changing any of it fails."""

import runpy
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from ruamel.yaml import YAML

import gerbil as library
from gerbil_pipeline.config import parse_config

FOLDER = Path(__file__).with_name("released")
SURFACE = runpy.run_path(str(FOLDER / "surface.py"))
RELEASED = {line for file in FOLDER.glob("*.txt") for line in file.read_text(encoding="utf-8").splitlines()}
CONFIGS = YAML(typ="safe", pure=True).load(FOLDER / "configs.yaml")


def lost(offered, *kinds):
    released = {line for line in RELEASED if line.startswith(kinds)}
    assert len(released) > 50
    return sorted(released - set(offered))


def test_no_command_or_flag_is_lost():
    assert lost(SURFACE["commands"](), "command:") == []


def test_no_python_name_argument_or_column_is_lost():
    assert lost(SURFACE["python"](), "python:") == []


def test_no_json_key_or_published_file_is_lost(gerbil, demo):
    assert lost(SURFACE["output"](demo / "demo" / "panel", gerbil), "json:", "file:") == []


def plain(value):
    return [plain(each) for each in value] if isinstance(value, list | tuple) else str(value)


@pytest.mark.parametrize("name", CONFIGS)
def test_every_config_key_is_still_accepted_and_keeps_its_value(name, tmp_path):
    written = {"input": {}, "output": {}} | CONFIGS[name]
    written["input"], written["output"] = {"path": "a.csv"} | written["input"], {"path": "out"} | written["output"]
    config = parse_config(written, tmp_path)
    blocks = [(written.get("model") or {}, config.settings)]
    blocks += [({key: value for key, value in written["input"].items() if hasattr(config.survey, key)}, config.survey)]
    blocks += [
        (entry, config.survey.variables[str(item)])
        for item, entry in (written.get("variables") or {}).items()
        if isinstance(entry, dict)
    ]
    for block, parsed in blocks:
        for key, value in block.items():
            assert value is None or plain(getattr(parsed, key)) in (plain(value), [plain(value)]), key


def test_a_config_built_in_python_may_name_things_by_paths(tmp_path):
    written = {"input": {"path": Path("a.csv"), "id": Path("person")}, "output": {"path": Path("out")}}
    assert parse_config(written, tmp_path).survey.id == "person"


@pytest.fixture(scope="module")
def frame():
    random, rows = np.random.default_rng(0), 240
    smoker = random.random(rows) < 0.5
    table = pl.DataFrame(
        {
            "person": np.arange(rows) // 2,
            "year": np.arange(rows) % 2,
            "wt": random.uniform(1, 2, rows),
            "sex": random.choice(["f", "m"], rows // 2).repeat(2),
            "smoker": np.where(smoker, "yes", "no"),
            "packs": np.where(smoker, random.integers(1, 30, rows), 0),
            "pay": random.normal(size=rows).clip(0).round(2),
            "health": random.choice(["poor", "fair", "good"], rows),
            "job": random.integers(1, 5, rows),
            "retired": np.sort(random.random((rows // 2, 2)) < 0.3).ravel(),
            "note": ["text"] * rows,
            "7": random.normal(size=rows),
        }
    )
    return library.ampute(table, patterns=["sex", "packs", "pay", "health", "job", "retired"], mechanism="MCAR")[1:]


@pytest.mark.parametrize("name", [name for name in CONFIGS if name.startswith("runs")])
def test_those_configs_still_impute_as_arguments_of_the_python_call(name, frame):
    config = CONFIGS[name]
    result = library.impute(frame, config.get("variables"), **config["input"], **config["model"])
    assert result.completed(1)["pay", "health", "job"].null_count().row(0) == (0, 0, 0)
