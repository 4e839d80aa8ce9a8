"""A Stata do-file with `infix`, or a dictionary; with `label` commands and the division of implied decimals."""

import re
from collections.abc import Iterator
from dataclasses import replace

from .setup import NUMBER, SPAN, Draft, Field, span_of

NAME = r"[^\W\d]\w*"
STRING = r"""(?:`".*?"'|"[^"\n]*")"""
TYPE = r"(?:(?:(?P<text>str\d*)|byte|int|long|float|double)\s+)?"
COLUMN = rf"{TYPE}(?P<name>{NAME})\s+(?:1:\s*)?{SPAN}"
ENTRY = (
    rf"_column\s*\(\s*(?P<at>\d+)\s*\)\s*{TYPE}(?P<name>{NAME})(?:\s*:\s*(?P<labels>{NAME}))?"
    rf"\s+%(?P<width>\d+)(?:\.(?P<decimals>\d+))?(?P<kind>[efgs])(?:\s*(?P<label>{STRING}))?"
)
DICTIONARY = re.compile(r"(?s)(infix\s+)?dictionary\b[^{]*\{(.*)\}")


def read_stata(text: str, draft: Draft) -> None:
    text = re.sub(rf"({STRING})|(?s:/\*.*?\*/)|///.*\n|(?<!\S)//.*", lambda found: found[1] or " ", text)
    text = re.sub(r"(?m)^[ \t]*\*.*", "", text)
    if dictionary := DICTIONARY.search(text):
        _read_dictionary(dictionary[2], bool(dictionary[1]), draft)
    for command in _commands(text):
        if found := re.match(r"(?s)infix\s+(?!using\b|dictionary\b)(.*?)\s+using\b(.*)", command):
            _read_infix(found[1], draft)
        elif found := re.match(rf"la\w*\s+var\w*\s+({NAME})\s+({STRING})", command):
            draft.labels[found[1].lower()] = _unquoted(found[2])
        elif found := re.match(rf"(?s)la\w*\s+de\w*\s+({NAME})(.*)", command):
            entries = re.findall(rf"({NUMBER})\s+({STRING}|[^\s,]+)", found[2])
            _label_set(found[1], draft).update({value: _unquoted(label) for value, label in entries})
        elif found := re.match(r"la\w*\s+val\w*\s+([\w\s]+)", command):
            *names, labels = found[1].split()
            draft.value_labels.update({name.lower(): _label_set(labels, draft) for name in names})
        elif found := re.fullmatch(rf"replace\s+({NAME})\s*=\s*\1\s*/\s*1(0+)", command):
            draft.fields = [
                replace(field, decimals=len(found[2]), always_divided=True) if field.name == found[1] else field
                for field in draft.fields
            ]


def _label_set(name: str, draft: Draft) -> dict[str, str]:
    """Shared with its variables, since a set may be filled after they are given it. No variable has such a key."""
    return draft.value_labels[f":{name}"]


def _commands(text: str) -> Iterator[str]:
    pieces = re.split(r"(?m)^[ \t]*#d\w*[ \t]*(;|cr).*", text)
    for delimiter, piece in zip(["cr", *pieces[1::2]], pieces[::2], strict=True):
        commands = re.findall(rf"(?:{STRING}|[^;])+", piece) if delimiter == ";" else piece.splitlines()
        yield from (re.sub(r"^(?:(?:qui|cap)\w*:?\s+)+", "", command.strip()) for command in commands)


def _read_infix(listing: str, draft: Draft) -> None:
    if re.search(r"/|\b[2-9]\d*(:|\s+lines\b)", re.sub(r"-\s*\d+", "", listing)):
        raise draft.several_records()
    draft.take_fields(
        re.sub(r"^\s*1\s+lines\b(\s+1:)?", "", listing),
        COLUMN,
        lambda found: Field(found["name"], *span_of(found), bool(found["text"])),
    )


def _read_dictionary(listing: str, is_infix: bool, draft: Draft) -> None:
    if is_infix:
        return _read_infix(listing, draft)
    listing = re.sub(r"_(?:lines?|firstline\w*)\s*\(\s*1\s*\)|_lrecl\s*\(\s*\d+\s*\)", "", listing)
    if re.search(r"_(?:lines?|newline)\b", re.sub(STRING, "", listing)):
        raise draft.several_records()

    def field(found: re.Match[str]) -> Field:
        name, start = found["name"], int(found["at"]) - 1
        draft.labels[name.lower()] = _unquoted(found["label"] or "")
        if found["labels"]:
            draft.value_labels[name.lower()] = _label_set(found["labels"], draft)
        return Field(name, start, start + int(found["width"]), found["kind"] in "sS", int(found["decimals"] or 0))

    draft.take_fields(listing, ENTRY, field)


def _unquoted(text: str) -> str:
    return text[2:-2] if text.startswith('`"') else text.strip('"')
