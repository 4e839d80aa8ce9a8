"""SPSS syntax: DATA LIST, VARIABLE LABELS, VALUE LABELS and MISSING VALUES."""

import re

from .setup import NAME, NUMBER, QUOTED, SPAN, TEXT, Draft, Field, span_of, unquoted

COLUMN = rf"(?P<name>{NAME})\s+{SPAN}(?:\s*\(\s*(?:(?P<text>A)|(?:[FN]\s*,\s*)?(?P<decimals>\d+)|[FN])\s*\))?"
COMMAND = re.compile(
    r"(?is)\s*(?:(?P<data>data\s+list)|(?P<records>(?:file|record)\s+type)|(?P<labels>var\w*\s+lab\w*)"
    r"|(?P<values>(?:add\s+)?val\w*\s+lab\w*)|(?P<missing>mis\w*\s+val\w*))\b(?P<rest>.*)"
)
# A command ends with a point, or in batch syntax where the next begins in the first column.
BOUNDARY = re.compile(
    r"(?i)\.[ \t]*(?:\n|$)|\n(?=(?:data list|variable labels?|value labels?|missing values|execute)\b(?!:))"
)
ENDS = {"lo": "-1e308", "lowest": "-1e308", "hi": "1e308", "highest": "1e308"}


def read_spss(text: str, draft: Draft) -> None:
    lines = (re.sub(rf"({QUOTED})|/\*.*?(?:\*/|$)", lambda found: found[1] or "", line) for line in text.splitlines())
    for command in filter(None, map(COMMAND.match, BOUNDARY.split("\n".join(lines)))):
        rest = command["rest"]
        if command["records"]:
            raise draft.several_records()
        if command["data"]:
            _read_columns(re.sub(QUOTED, "", rest), draft)
        elif command["labels"]:
            draft.labels |= {name.lower(): unquoted(label) for name, label in re.findall(rf"({NAME})\s*({TEXT})", rest)}
        elif command["values"]:
            _read_value_labels(rest, draft)
        else:
            for names, codes in re.findall(r"([^()]+)\(([^()]*)\)", rest):
                for name in _names(names, draft):
                    draft.missing[name] = _ranges(codes)


def _read_columns(command: str, draft: Draft) -> None:
    options, _, listing = command.partition("/")
    if re.search(r"(?i)\b(free|list)\b", options):
        return
    if "/" in listing or re.search(r"(?i)records\s*=\s*(?!1\b)\d", options):
        raise draft.several_records()
    draft.take_fields(
        re.sub(r"^\s*1\s", "", listing),
        COLUMN,
        lambda found: Field(found["name"], *span_of(found), bool(found["text"]), int(found["decimals"] or 0)),
    )


def _read_value_labels(command: str, draft: Draft) -> None:
    entry = rf"({NUMBER}|{QUOTED})\s*({TEXT})"
    for names, entries, *_ in re.findall(rf"((?:{NAME}[\s,]+)+)((?:{entry}\s*)+)", command):
        for name in _names(names, draft):
            draft.value_labels[name] |= {
                unquoted(value): unquoted(label) for value, label in re.findall(entry, entries)
            }


def _names(listing: str, draft: Draft) -> list[str]:
    """With `a TO c` and ALL spelt out."""
    known, words = [field.name.lower() for field in draft.fields], re.findall(NAME, listing.lower())
    names = known.copy() if words == ["all"] else [word for word in words if word != "to"]
    for first, word, last in zip(words, words[1:], words[2:], strict=False):
        if word == "to" and first in known and last in known:
            names += known[known.index(first) + 1 : known.index(last)]
    return names


def _ranges(codes: str) -> list[tuple[str, str]]:
    end = rf"{NUMBER}|{QUOTED}|lo(?:west)?|hi(?:ghest)?"
    pairs = [(low, high or low) for low, high in re.findall(rf"(?i)({end})(?:\s+thru\s+({end}))?", codes)]
    return [(ENDS.get(low.lower(), unquoted(low)), ENDS.get(high.lower(), unquoted(high))) for low, high in pairs]
