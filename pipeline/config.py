"""The config file: YAML 1.2, checked key by key."""

import json
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError

from gerbil.errors import InputError, nearest, nearest_key
from gerbil.spec.parsing import SURVEY_KEYS, parse_settings, parse_survey
from gerbil.spec.survey import Settings, Survey

from .reading import SOURCE_KEYS, Source, parse_source

UNITS = {"k": 1, "m": 2, "g": 3, "t": 4}
REQUIREMENTS = ("converged", "like_last_run", "no_findings")


@dataclass(frozen=True)
class Compute:
    """The `compute` block. Nothing in it changes a result."""

    workers: int | None = None  # None: as many as the cores and the budget allow
    memory: int | None = None  # bytes for all processes on this machine; None: half of what it has
    scheduler: str | None = None
    checkpoint_seconds: float = 60.0


@dataclass(frozen=True)
class Config:
    source: Source
    survey: Survey
    settings: Settings
    compute: Compute
    output: str  # an absolute path or a URL
    keep: int | None = None  # runs to keep under `output`; None keeps all
    written: Mapping[str, Any] = field(default_factory=dict)  # as the user gave it, for the record
    require: tuple[str, ...] = ()  # the checks that a run must pass to be published


def load_config(path: str | Path) -> Config:
    path = Path(path)
    try:
        mapping = YAML(typ="safe", pure=True).load(_decoded(path.read_bytes()))
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}. `gerbil init DATA` writes one.") from None
    except UnicodeDecodeError:
        raise InputError(
            f"{path} is not a config in UTF-8 or UTF-16 text. For a data file, use `gerbil impute`."
        ) from None
    except YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}" if mark else ""
        raise InputError(f"{path} is not valid YAML{where}: {getattr(error, 'problem', error)}.") from None
    return parse_config(mapping, path.absolute().parent)


def _decoded(content: bytes) -> str:
    """Windows PowerShell redirects into UTF-16. YAML tells it by its byte-order mark or its nulls, as JSON does."""
    return content.decode(json.detect_encoding(content))


def parse_config(mapping: object, base: str | Path) -> Config:
    """Check a config that is already a mapping. Relative paths start at `base`."""
    base = Path(base).absolute()
    top = _block(mapping, "the config", ("input", "variables", "edits", "model", "compute", "output"))
    given = _block(top.get("input"), "`input`", (*SURVEY_KEYS, *SOURCE_KEYS))
    output = _block(top.get("output"), "`output`", ("path", "keep", "require"))
    if "path" not in given:
        raise InputError("The config needs `input.path`: the file, glob or URL of the data.")
    if not (location := _name(output.get("path"), "output.path")):
        raise InputError("The config needs `output.path`: the folder or URL for the results.")
    return Config(
        source=parse_source(given, base),
        survey=parse_survey(
            {key: given.get(key) for key in SURVEY_KEYS}, top.get("variables", {}), "input.", top.get("edits")
        ),
        settings=parse_settings(top.get("model", {})),
        compute=_compute(top.get("compute")),
        output=_located(location, base),
        keep=_count(output.get("keep"), "output.keep"),
        written=top,
        require=_requirements(output.get("require", [])),
    )


def output_of(config: str | Path | Mapping[str, Any]) -> str:
    """`output.path` alone, which even a config that is faulty elsewhere may give."""
    if isinstance(config, Mapping):
        return _located(str(config["output"]["path"]), Path.cwd())
    text = Path(config).read_text(encoding="utf-8-sig", errors="replace")
    block = re.search(r"^output:.*(\n([ \t#].*)?)*", text, re.MULTILINE)
    mapping = YAML(typ="safe", pure=True).load(block[0] if block else text)
    return _located(str(mapping["output"]["path"]), Path(config).absolute().parent)


def _located(location: str, base: Path) -> str:
    return location if "://" in location else str(base / Path(location).expanduser())


def _requirements(given: object) -> tuple[str, ...]:
    names = tuple(given) if isinstance(given, list | tuple) else (given,)
    for name in (name for name in names if name not in REQUIREMENTS):
        hint = nearest(name, REQUIREMENTS)
        raise InputError(f"`output.require` lists {name!r}, but the checks are {', '.join(REQUIREMENTS)}. {hint}")
    return tuple(map(str, names))


def parse_size(size: object) -> int:
    """Bytes from text such as 4GB or 1.5 GiB."""
    match = re.fullmatch(r"(\d+\.?\d*)\s*([kmgt])(i?)b?", str(size).strip().lower())
    if not match:
        raise InputError(f"`compute.memory` is {size!r}. Give a size with its unit, such as 4GB or 1500MB.")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** UNITS[match[2]])


def _compute(block: object) -> Compute:
    given = _block(block, "`compute`", Compute.__dataclass_fields__)
    seconds = given.get("checkpoint_seconds", Compute.checkpoint_seconds)
    if type(seconds) not in (int, float) or not seconds >= 0:
        raise InputError(f"`compute.checkpoint_seconds` is {seconds!r}. Give a number, 0 or more.")
    return Compute(
        workers=_count(given.get("workers"), "compute.workers"),
        memory=parse_size(given["memory"]) if "memory" in given else None,
        scheduler=_name(given.get("scheduler"), "compute.scheduler"),
        checkpoint_seconds=seconds,
    )


def _block(block: object, where: str, keys: Collection[str]) -> dict[str, Any]:
    """The block's entries, without those left blank."""
    if block is None:
        return {}
    if not isinstance(block, Mapping):
        raise InputError(f"Expected `key: value` lines in {where}, with keys among {', '.join(keys)}.")
    for key in block:
        if key not in keys:
            raise InputError(f"Unknown key {key!r} in {where}. {nearest_key(key, keys)}")
    return {key: value for key, value in block.items() if value is not None}


def _name(value: object, key: str) -> str | None:
    if isinstance(value, bool) or not isinstance(value, str | int | Path | None):
        raise InputError(f"`{key}` is {value!r}. Give one name, in quotes if YAML would read it as something else.")
    return None if value is None else str(value)


def _count(value: object, key: str) -> int | None:
    if value is None or (type(value) is int and value >= 1):
        return value
    raise InputError(f"`{key}` is {value!r}. Give a whole number, 1 or more.")
