"""The guards on paths, and renaming, under Windows' rules for paths. The system's own calls are not Windows' here."""

import ntpath
import os
from types import SimpleNamespace

import pytest

from gerbil import InputError
from gerbil_flows import text
from gerbil_pipeline.commands.export import destination
from gerbil_pipeline.published.output import Output
from gerbil_pipeline.published.runs import open_run
from gerbil_pipeline.reading.source import file_name
from gerbil_pipeline.store import addresses, path

OLD, NEW = "a" * 16, "b" * 16


@pytest.fixture(autouse=True)
def windows(monkeypatch):
    paths = SimpleNamespace(**vars(ntpath) | {"realpath": ntpath.abspath})
    system = SimpleNamespace(**vars(os) | {"path": paths, "sep": "\\", "name": "nt"})
    for module in (addresses, path, destination, text):
        monkeypatch.setattr(module, "os", system)
    return system


def test_the_run_that_holds_the_input_is_not_pruned(monkeypatch):
    monkeypatch.setattr(Output, "latest", lambda _: NEW)
    monkeypatch.setattr(Output, "records", lambda _: [{"run": OLD}, {"run": NEW}])
    assert Output(r"C:\Survey\out").surplus(1, [r"C:\Survey\in.csv"]) == [OLD]
    assert Output(r"C:\Survey\out").surplus(1, [rf"c:\survey\OUT\runs\{OLD}\original\part-000000.parquet"]) == []


@pytest.mark.parametrize("written", [r"in\*.csv", "in/*.csv", r"C:\Survey\in"])
@pytest.mark.parametrize("to", [r"c:\survey\IN\A.csv", r"C:\Survey\in\new.csv", rf"C:\Survey\out\RUNS\{OLD}\new.csv"])
def test_an_export_touches_neither_the_input_nor_a_run(written, to):
    record = {"input": {"files": [{"path": r"C:\Survey\in\a.csv"}]}, "config": {"input": {"path": written}}}
    run = SimpleNamespace(path=(Output(r"C:\Survey\out").runs / NEW).url, record=record)
    destination.refuse_unsafe(run, r"C:\Survey\imputed.csv")
    with pytest.raises(InputError):
        destination.refuse_unsafe(run, to)


def test_an_older_run_is_found_by_its_folder(monkeypatch):
    monkeypatch.setattr(Output, "record", lambda _, name: {"format": 1, "files": {}, "imputations": 1, "memory": 1})
    assert open_run(rf"\\server\share\out\runs\{OLD}").path == f"//server/share/out/runs/{OLD}"
    assert file_name(r"C:\Survey\wave 1.csv") == "wave 1.csv"


def test_a_rename_waits_for_a_reader(windows, tmp_path):
    refusals = [PermissionError(), PermissionError()]

    def replace(source, target):
        if refusals:
            raise refusals.pop()
        os.replace(source, target)

    windows.replace = replace
    (tmp_path / "new").write_text("new")
    path.rename(tmp_path / "new", tmp_path / "latest.json")
    assert (tmp_path / "latest.json").read_text() == "new"


def test_printed_commands_take_double_quotes():
    assert [text.quoted(each) for each in (r"C:\out", r"C:\My survey\out")] == [r"C:\out", r'"C:\My survey\out"']
