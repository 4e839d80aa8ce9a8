"""The character encoding of a text file."""

import codecs
import re
from pathlib import Path

from gerbil.errors import InputError

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
BLOCK = 1 << 20
# Western words have few accented letters in a row, and no signs between their letters.
NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|[A-Za-z][‚ƒ„†‡ˆ‰‹˜›¡¢£¤¥¦§¨©«¬¯±³¶¸¹¼½¾¿÷][a-z]|\ufffd")  # noqa: RUF001


def find_encoding(path: Path, name: str, declared: str | None, warnings: list[str]) -> str:
    """An encoding that decodes the whole file. A byte-order mark outranks the declared one."""
    with path.open("rb") as file:
        head = file.read(4096)
    known = next((encoding for mark, encoding in MARKS.items() if head.startswith(mark)), declared)
    if known in (None, "utf-16") and not head.startswith(tuple(MARKS)) and head.count(0) > len(head) / 8:
        known = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    failure = _first_failure(path, known or "utf-8")
    if failure is None:
        return known or "utf-8"
    line, sample, ascii_so_far = failure
    remedy = "Set input.encoding (cp1252 Western, cp1250 Central European, cp1251 Cyrillic, mac-roman, shift-jis...)"
    # Letters in valid UTF-8 around the fault mean a damaged file, which a code page would garble.
    lost = sample.decode("utf-8", "replace").count("\ufffd")
    valid = len(re.findall(r"[^\x00-\x7f]", sample.decode("utf-8", "ignore")))
    if known or not ascii_so_far or valid >= lost:
        raise InputError(
            f"{name}, line {line:,} is not valid {known or 'utf-8'}. {remedy}, or save the file again as UTF-8."
        )
    text = sample.decode("cp1252", "replace")
    word = next(word for word in re.findall(r"[^\x00-\x40|]{1,40}", text) if not word.isascii())
    if NOT_WESTERN.search(text) or _first_failure(path, "cp1252"):
        raise InputError(f"{name}, line {line:,} is not UTF-8, and as cp1252 it would read {word!r}. {remedy}.")
    warnings.append(
        f"{name} is not UTF-8 and was read as cp1252, so line {line:,} has {word!r}. "
        "If that is wrong, set input.encoding; `encoding: cp1252` confirms it."
    )
    return "cp1252"


def _first_failure(path: Path, encoding: str) -> tuple[int, bytes, bool] | None:
    """The line that cannot be decoded, the bytes from there on, and whether all before it was ASCII."""
    decoder = codecs.getincrementaldecoder(encoding)()
    line, ascii_so_far = 1, True
    with path.open("rb") as file:
        while True:
            block = file.read(BLOCK)
            try:
                ascii_so_far &= decoder.decode(block, final=not block).isascii()
            except UnicodeDecodeError as error:
                before = error.object[: error.start]
                sample = error.object[max(error.start - 20, 0) :]
                return line + before.count(b"\n"), sample, ascii_so_far and before.isascii()
            if not block:
                return None
            line += block.count(b"\n")
