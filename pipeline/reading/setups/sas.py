"""A SAS program: INPUT, LABEL, ATTRIB, and the VALUE and FORMAT statements that label values."""

import re

from .setup import NUMBER, QUOTED, SPAN, Draft, Field, span_of, unquoted

NAME = r"[^\W\d]\w*"
# "AGE 5-7 .1", or "@5 AGE 3.1"
COLUMN = (
    rf"@\s*(?P<at>\d+)\s+(?P<placed>{NAME})\s+(?P<dollar>\$\s*)?(?:char|f)?(?P<width>\d+)\.(?P<places>\d*)"
    rf"|(?P<name>{NAME})\s*(?:(?P<text>\$)\s*|\s){SPAN}(?:\s+\.(?P<decimals>\d+))?"
)
STATEMENT = re.compile(rf"""\s*(?:/\*.*?\*/|%?\*[^;]*;|((?:{QUOTED}|/\*.*?\*/|[^;'"])*+);)""", re.DOTALL)


def read_sas(text: str, draft: Draft) -> None:
    formats: dict[str, dict[str, str]] = {}
    uses: dict[str, str] = {}
    for statement in filter(None, STATEMENT.findall(text)):
        statement = re.sub(rf"(?s)({QUOTED})|/\*.*?\*/", lambda found: found[1] or " ", statement)
        keyword, rest = [*statement.split(None, 1), "", ""][:2]
        keyword = keyword.lower()
        if keyword == "input" and re.search(r"[#/]|@\s*$", rest):
            raise draft.several_records()
        if keyword == "input":
            draft.take_fields(rest, COLUMN, _field)
        elif keyword in ("label", "attrib"):
            labelled = re.findall(rf"(?i)({NAME})(?:\s+label)?\s*=\s*({QUOTED})", rest)
            draft.labels |= {name.lower(): unquoted(label) for name, label in labelled}
        elif keyword == "value" and (named := re.match(rf"\$?\s*({NAME})", rest)):
            entries = re.findall(rf"(?<![\w.-])({NUMBER}|{QUOTED})\s*=\s*((?:{QUOTED}\s*(?!\s*=))+)", rest)
            formats[named[1].lower()] = {unquoted(value): unquoted(label) for value, label in entries}
        elif keyword == "format":
            for names, format in re.findall(rf"((?:{NAME}\s+)+)\$?\s*(\w+)\.\d*", rest):
                uses |= dict.fromkeys(names.lower().split(), format.lower())
    for name, format in uses.items():
        draft.value_labels[name] = formats.get(format, {})


def _field(found: re.Match[str]) -> Field:
    if found["at"]:
        start = int(found["at"]) - 1
        return Field(
            found["placed"], start, start + int(found["width"]), bool(found["dollar"]), int(found["places"] or 0)
        )
    return Field(found["name"], *span_of(found), bool(found["text"]), int(found["decimals"] or 0))
