"""Where the input lies, and the settings that decide what a file cannot say about itself."""

import codecs
import re
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import urlsplit

import fsspec

from gerbil.errors import InputError, nearest, refuse

from ..store.addresses import redact, slashed
from .listing import Disk, list_matches, reaching

Wave = int | str
SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class Source:
    """The file-related keys of the `input` block. None means: find it out from the file."""

    path: str | Mapping[Wave, str]  # absolute paths, globs or URLs
    wave_pattern: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_row: int | None = None  # counted from 1
    label_rows: int | None = None  # between the names and the data
    sheet: str | None = None
    catalog: str | None = None  # SAS value labels
    setup: str | None = None  # where the columns of fixed-width text lie
    join: tuple["Source", ...] = ()  # further items of the same respondents

    def options(self) -> dict[str, Any]:
        """All that decides how the files are read, without where they lie."""
        given = vars(self) | {"path": None, "catalog": None, "setup": None}
        modules = [[module.options(), [wave for wave, _ in data_files(module)]] for module in self.join]
        return given | {"join": modules}

    def paths(self) -> list[str]:
        """As they were given, with those of the modules."""
        own = [self.path] if isinstance(self.path, str) else list(self.path.values())
        return own + [path for module in self.join for path in module.paths()]


SOURCE_KEYS = tuple(key.name for key in fields(Source))
OF_ONE_FILE = ("path", "sheet", "catalog", "setup", "join")  # a module takes the other keys from `input`


def parse_source(mapping: Mapping[str, Any], base: Path | str) -> Source:
    """Validate the SOURCE_KEYS of an `input` block, ignoring its other keys. Paths are relative to `base`."""
    given = {key: mapping[key] for key in SOURCE_KEYS if mapping.get(key) is not None}
    path = given.get("path")
    if isinstance(path, Mapping) and path:
        given["path"] = {parse_wave(wave): _locate(f"path.{wave}", file, base) for wave, file in path.items()}
        if len(given["path"]) < len(path):
            raise InputError("input.path names one wave twice. Give each wave one file or glob.")
    else:
        given["path"] = _locate("path", path, base)
    given |= {key: _locate(key, given[key], base) for key in ("catalog", "setup") if key in given}
    if "join" in given:
        entries = given["join"] if isinstance(given["join"], list | tuple) else [given["join"]]
        given["join"] = tuple(_module(entry, mapping, base) for entry in entries)
    if "sheet" in given:
        given["sheet"] = str(given["sheet"])
    if "encoding" in given:
        given["encoding"] = _encoding(str(given["encoding"]))
    if "separator" in given:
        given["separator"] = SEPARATOR_NAMES.get(str(given["separator"]), str(given["separator"]))
    rules = {
        "wave_pattern": (_is_pattern, 'text with {name} and {wave} once each, in quotes, as in "{name}_w{wave}"'),
        "separator": (lambda text: re.fullmatch(r"[\t\x1f !#-/:-@\[-`{-~]", text), 'one sign, such as ";", or tab'),
        "decimal": (lambda mark: mark in (".", ","), '"." or ","'),
        "label_rows": (lambda rows: type(rows) is int and rows >= 0, "the number of rows between names and data"),
        "header_row": (lambda row: type(row) is int and row >= 1, "the number of the line that names the columns"),
    }
    for key, (accepts, expected) in rules.items():
        if key in given and not accepts(given[key]):
            raise InputError(f"input.{key} is {given[key]!r}. It must be {expected}.")
    return Source(**given)


def _module(entry: object, shared: Mapping[str, Any], base: Path | str) -> Source:
    """An entry of `join` is what `path` takes, or a block with a `path` and its own reading keys."""
    block = dict(entry) if isinstance(entry, Mapping) and "path" in entry else {"path": entry}
    keys = [key for key in SOURCE_KEYS if key != "join"]
    refuse(f"Unknown key {key!r} in input.join. {nearest(key, keys)}" for key in block if key not in keys)
    if not isinstance(block["path"], str | Path | Mapping) or not block["path"]:
        raise InputError("input.join must list files, as in `join: [health.dta, work.sav]`.")
    return parse_source({key: shared.get(key) for key in keys if key not in OF_ONE_FILE} | block, base)


def input_files(source: Source) -> list[str]:
    """Every path or URL whose bytes decide the table, in a fixed order. Open them with `fsspec.open`."""
    files = [file for _, file in data_files(source)]
    catalogs = [catalog_of(file, source) for file in files]
    setups = [setup for file in files for setup in setups_of(file, source)]
    joined = [file for module in source.join for file in input_files(module)]
    return list(dict.fromkeys([*files, *filter(None, catalogs), *setups, *joined]))


def setups_of(file: str, source: Source) -> list[str]:
    """The set-up file of fixed-width text: the one given, else a local file's namesake."""
    from .setups import namesakes  # which imports the codebook, and so this file

    if source.setup:
        return _expand(source.setup)[:1]
    return [] if _is_url(file) or source.separator else list(map(str, namesakes(Path(file))))


def data_files(source: Source) -> list[tuple[Wave | None, str]]:
    """The data files in reading order, each with its wave if there is a file per wave."""
    if isinstance(source.path, str):
        return [(None, file) for file in _expand(source.path)]
    return [(wave, file) for wave, path in source.path.items() for file in _expand(path)]


def catalog_of(file: str, source: Source) -> str | None:
    """The catalogue of a SAS file: the one given, else its namesake or formats.sas7bcat in the same folder."""
    name = PurePosixPath(file_name(file).lower())
    if source.catalog:
        return _expand(source.catalog)[0]
    if name.suffix != ".sas7bdat" or _is_url(file):
        return None
    beside = {path.name.lower(): str(path) for path in Path(file).parent.iterdir()}
    return beside.get(f"{name.stem}.sas7bcat") or beside.get("formats.sas7bcat")


def file_name(file: str) -> str:
    """The last part of a path or URL, without a query that may hold a token."""
    path = urlsplit(file).path if file.startswith("http") else slashed(file.split("::")[0])
    return PurePosixPath(path).name or "download"


def fetch(file: str, folder: Path) -> Path:
    """The file itself if it is local, else a copy in `folder`."""
    if not _is_url(file):
        return Path(file)
    folder.mkdir(parents=True, exist_ok=True)
    copy = folder / file_name(file)
    filesystem, path = fsspec.url_to_fs(file)
    # Plain web servers cannot serve ranges, so ask for one stream.
    streaming = {"block_size": 0} if file.startswith("http") else {}
    with copy.open("wb") as local, reaching(file), filesystem.open(path, "rb", **streaming) as remote:
        shutil.copyfileobj(remote, local, 1 << 22)
    return copy


def _expand(path: str) -> list[str]:
    files = list_matches(path)
    if not files:
        folder = Path(path).parent
        beside = [] if _is_url(path) or not folder.is_dir() else list(Disk().entries(str(folder)))
        raise InputError(f"No file matches {redact(path)}. {nearest(Path(path).name, beside) or 'Check input.path.'}")
    # part-2 comes before part-10.
    return sorted(files, key=lambda file: (re.sub(r"\d+", lambda digits: digits[0].zfill(20), file), file))


def _is_url(path: str) -> bool:
    return "://" in path


def _is_pattern(pattern: object) -> bool:
    return isinstance(pattern, str) and pattern.count("{name}") == pattern.count("{wave}") == 1


def _locate(key: str, path: object, base: Path | str) -> str:
    if not isinstance(path, str | Path) or not str(path):
        raise InputError(f"input.{key} must name a file, a glob or a URL, as in `path: survey.csv`.")
    text = str(path).removeprefix("file://")
    if text.startswith("zip://") and "::" in text:
        member, archive = text.split("::", 1)
        return f"{member}::{_locate(key, archive, base)}"
    return text if _is_url(text) else str((Path(base) / Path(text).expanduser()).absolute())


def parse_wave(key: object) -> Wave:
    return int(str(key)) if re.fullmatch(r"-?[0-9]+", str(key)) else str(key)


def _encoding(name: str) -> str:
    try:
        "".encode(name)
        return codecs.lookup(name).name
    except LookupError:
        raise InputError(f"input.encoding {name!r} is unknown. Usual ones are utf-8, utf-16 and cp1252.") from None
