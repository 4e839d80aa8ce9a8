"""What a file is, judged by its first bytes and not by its name, after unpacking it."""

import bz2
import gzip
import lzma
import shutil
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pyarrow as pa

from gerbil.errors import InputError

from ..setups import SETUP_SUFFIXES

HEAD_BYTES = 512  # a portable file has its signature near their end
COMPRESSED: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\x28\xb5\x2f\xfd": lambda path: pa.input_stream(str(path), compression="zstd"),
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
SIGNATURES = {
    b"PAR1\x15": "parquet",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"\xd0\xcf\x11\xe0": "xls",
    **dict.fromkeys((b"RDX2\n", b"RDX3\n", b"X\n\x00\x00"), "rds"),
    b"HEADER RECORD*******LIB": "xpt",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    **{bytes([release, order, 1]): "dta" for release in range(104, 116) for order in (1, 2)},
}
UNSUPPORTED = {
    b"**COMPRESSED**": "a SAS CPORT file, which only SAS can open. Save it as .sas7bdat or with the XPORT engine",
    bytes(12) + b"\xc2\xea\x81\x63": "a SAS catalogue. Name the .sas7bdat in input.path and this in input.catalog",
    b"ARROW1": "an Arrow file. Save it as Parquet",
}
BINARY_SUFFIXES = (".parquet", ".dta", ".sav", ".zsav", ".sas7bdat", ".xpt", ".xlsx", ".por", ".rds", ".rdata", ".rda")


def unpack(path: Path, name: str, folder: Path) -> tuple[Path, str]:
    """The plain file inside any compression, and its format."""
    try:
        for layer in range(3):
            with path.open("rb") as file:
                head = file.read(HEAD_BYTES)
            if opener := _match(head, COMPRESSED):
                with opener(path) as stream:
                    path = _save(stream, folder / str(layer) / path.stem)
            elif head.startswith(b"PK\x03\x04"):
                with zipfile.ZipFile(path) as archive:
                    if _is_workbook(archive):
                        return path, "xlsx"
                    path = _extract(archive, name, folder / str(layer))
            else:
                return path, _format(head, path, name)
    except (PermissionError, EOFError, zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, lzma.LZMAError) as error:
        raise unreadable(name, error) from error
    except (OSError, RuntimeError) as error:
        if getattr(error, "errno", None):  # a full disk is no fault of the input
            raise
        raise unreadable(name, error) from error
    raise InputError(f"{name} holds archives within archives. Unpack it first.")


def unreadable(name: str, cause: object) -> InputError:
    return InputError(f"{name} cannot be read: {cause}. If it is damaged or was cut short, copy or export it again.")


def _match(head: bytes, signatures: dict[bytes, Any]) -> Any:
    return next((meaning for signature, meaning in signatures.items() if head.startswith(signature)), None)


def _format(head: bytes, path: Path, name: str) -> str:
    if not head:
        raise InputError(f"{name} is empty. Export it again, or take it out of input.path.")
    if found := _match(head, SIGNATURES):
        return found
    if b"SPSSPORT" in head.replace(b"\r", b"").replace(b"\n", b"")[200:] and b"SPSS PORT FILE" in head:
        return "por"
    if cause := _match(head, UNSUPPORTED):
        raise InputError(f"{name} is {cause}.")
    if path.suffix.lower() in BINARY_SUFFIXES:
        raise unreadable(name, f"it does not begin as {path.suffix} files do")
    return "text"


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    """A package lists the types of its parts, which may lie anywhere in it."""
    if "[Content_Types].xml" not in archive.namelist():
        return "xl/workbook.xml" in archive.namelist()
    with archive.open("[Content_Types].xml") as file:
        types = file.read(1 << 22)
    return "xl/workbook.xml" in archive.namelist() or b"spreadsheetml.worksheet" in types


def _extract(archive: zipfile.ZipFile, name: str, folder: Path) -> Path:
    members = {PurePosixPath(member.filename): member for member in archive.infolist() if not member.is_dir()}
    files = [file for file in members if not file.name.startswith(".") and "__MACOSX" not in file.parts]
    tables = (
        [file for file in files if file.suffix.lower() in (*BINARY_SUFFIXES, ".xls", ".csv", ".tsv", ".tab")]
        or [file for file in files if file.suffix.lower() in (".txt", ".dat")]
        or files
    )
    if len(tables) != 1:
        raise InputError(
            f"{name} holds {len(tables)} tables ({', '.join(map(str, tables[:5]))}). "
            f'Choose one in input.path, as in "zip://{tables[0] if tables else "data.csv"}::{name}".'
        )
    for file in tables + [file for file in files if file.suffix.lower() in (".sas7bcat", *SETUP_SUFFIXES)]:
        with archive.open(members[file]) as stream:
            _save(stream, folder / file.name)
    return folder / tables[0].name


def _save(stream: IO[bytes], path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        shutil.copyfileobj(stream, file, 1 << 22)
    return path
