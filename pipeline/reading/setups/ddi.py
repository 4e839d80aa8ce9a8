"""A DDI codebook, as IPUMS ships with each extract."""

from pathlib import Path
from xml.etree import ElementTree

from gerbil.errors import InputError

from .setup import Draft, Field


def read_ddi(file: Path, draft: Draft) -> None:
    try:
        root = ElementTree.parse(file).getroot()
        if root.find(".//{*}fileStrc[@type='hierarchical']") is not None:
            raise draft.several_records()
        for variable in root.iterfind(".//{*}dataDscr/{*}var"):
            _read_variable(variable, draft)
    except (ElementTree.ParseError, KeyError, ValueError) as error:
        damaged = InputError(f"{draft.name} is not a whole DDI codebook ({error}). Download it again.")
        raise error if isinstance(error, InputError) else damaged from None
    kind = root.find(".//{*}fileType[@charset]")
    draft.encoding = None if kind is None else kind.get("charset")


def _read_variable(variable: ElementTree.Element, draft: Draft) -> None:
    location = variable.find("{*}location[@StartPos]")
    if location is None:
        return
    if int(location.get("RecSegNo", 1)) > 1:
        raise draft.several_records()
    name, start = variable.attrib["name"], int(location.attrib["StartPos"]) - 1
    end = int(location.get("EndPos") or start + int(location.attrib["width"]))
    is_text = variable.find("{*}varFormat[@type='character']") is not None
    draft.fields.append(Field(name, start, end, is_text, int(variable.get("dcml", 0))))
    draft.labels[name.lower()] = variable.findtext("{*}labl", "").strip()
    for category in variable.iterfind("{*}catgry"):
        value = category.findtext("{*}catValu", "")
        if label := category.findtext("{*}labl", "").strip():
            draft.value_labels[name.lower()][value] = label
        if category.get("missing") == "Y":
            draft.missing[name.lower()].append((value, value))
