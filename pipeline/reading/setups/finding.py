"""The set-up file of a data file, and which reader it needs."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from gerbil.errors import InputError

from ..limits import require_room
from .ddi import read_ddi
from .sas import read_sas
from .setup import Draft, Setup
from .spss import read_spss
from .stata import read_stata

PROGRAMS = {".sps": read_spss, ".dct": read_stata, ".do": read_stata, ".sas": read_sas}
SETUP_SUFFIXES = (".xml", *PROGRAMS)  # those that say the most come first
DATA_SUFFIXES = ("", ".dat", ".txt", ".asc", ".raw", ".da", ".data")
PACKED_SUFFIXES = (".gz", ".zst", ".bz2", ".xz", ".zip")
BYTES_HELD = 12  # for each byte of a set-up file


def namesakes(data: Path) -> list[Path]:
    """The set-up file beside a data file, if one has its name and lists columns. A .dct comes with its .do."""
    plain = data.with_suffix("") if data.suffix.lower() in PACKED_SUFFIXES else data
    if plain.suffix.lower() not in DATA_SUFFIXES:
        return []
    with suppress(OSError):
        beside = {path.name.lower(): path for path in data.parent.iterdir()}
        found = {suffix: beside.get(plain.stem.lower() + suffix) for suffix in SETUP_SUFFIXES}
        for suffix, path in found.items():
            files = [each for each in (path, found[".do"] if suffix == ".dct" else None) if each]
            with suppress(InputError):  # it may as well be a program that analyses the data
                if path and read_setup(files):
                    return files
    return []


def read_setup(files: Sequence[Path]) -> Setup:
    draft, suffix = Draft(files[0].name), files[0].suffix.lower()
    if suffix not in SETUP_SUFFIXES:
        raise InputError(f"input.setup must end in one of {', '.join(SETUP_SUFFIXES)}, and is {draft.name}.")
    require_room(draft.name, BYTES_HELD * sum(file.stat().st_size for file in files))
    for file in files:
        read_ddi(file, draft) if suffix == ".xml" else PROGRAMS[suffix](_text(file), draft)
    if not draft.fields:
        raise InputError(f"{draft.name} gives no positions of columns. Name the set-up file of the fixed-width data.")
    return draft.finish()


def _text(file: Path) -> str:
    try:
        return file.read_text(encoding="utf-8-sig")
    except UnicodeDecodeError:
        return file.read_text(encoding="cp1252", errors="replace")
