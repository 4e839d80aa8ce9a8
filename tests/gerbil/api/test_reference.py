"""Every public name has its section of docs/api.md, and a docstring whose example runs."""

import dataclasses
import doctest
import inspect
import re
import sys
from pathlib import Path

import pytest

import gerbil

PUBLIC = [*gerbil.__all__, "Imputer"]
PAGE = (Path(__file__).parents[3] / "docs" / "api.md").read_text(encoding="utf-8")
SECTIONS = dict(re.findall(r"^## `gerbil\.(\w+)`\n(.*?)(?=^## |\Z)", PAGE, re.M | re.S))


def parts(public):
    """A function's arguments, or a class's own members and their arguments."""
    if not inspect.isclass(public):
        return set(inspect.signature(public).parameters) - {"self"}
    members = {name: member for name, member in vars(public).items() if not name.startswith("_")}
    fields = [field.name for field in dataclasses.fields(public)] if dataclasses.is_dataclass(public) else []
    return {*members, *fields}.union(*(parts(member) for member in members.values() if inspect.isfunction(member)))


def test_the_page_has_a_section_for_each_public_name_and_no_other():
    assert sorted(SECTIONS) == sorted(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_and_member_is_in_its_section(name):
    in_code = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]*)`", SECTIONS[name]))))
    assert parts(getattr(gerbil, name)) - in_code == set()


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isfunction(getattr(gerbil, name))])
def test_a_function_documents_each_argument_its_result_and_its_errors(name):
    function = getattr(gerbil, name)
    headings = {word for line in inspect.getdoc(function).splitlines() for word in line.split(", ")}
    assert {*parts(function), "Returns", "Raises"} - headings == set()


@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_in_the_docstrings_give_what_they_show(name):
    public, runner = getattr(gerbil, name), doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(public, globs=dict(vars(sys.modules[public.__module__]))):
        runner.run(example)
    assert runner.tries
    assert not runner.failures
