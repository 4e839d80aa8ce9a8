"""Every file of the input, or an error."""

import errno
import glob
import os
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import fsspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gerbil import InputError
from gerbil_pipeline.inputs import Inputs
from gerbil_pipeline.reading import Source, input_files
from gerbil_pipeline.reading.listing import OutageError, list_matches

FILES = ["a.csv", ".b.csv", "w1/a.csv", "w1/b.txt", "w2/a.csv", "w2/deep/a.csv", "w2/_SUCCESS", ".old/a.csv"]


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    root = tmp_path_factory.mktemp("tree")
    for name in FILES:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text("x\n1\n")
    return root


@given(
    st.lists(st.sampled_from(["*", "**", "w?", "w[2]", "w1", "deep", ".*"]), max_size=3),
    st.sampled_from(["*.csv", "a.*", "*", "**"]),
)
def test_a_glob_matches_what_pythons_does(tree, folders, name):
    pattern = os.path.join(tree, *folders, name)
    assert sorted(list_matches(pattern)) == sorted(set(filter(os.path.isfile, glob.glob(pattern, recursive=True))))


@pytest.mark.parametrize("pattern", ["", "*/a.csv", "*/*.csv", "**/a.csv"])
@pytest.mark.parametrize(("number", "kind"), [(errno.EACCES, InputError), (errno.EIO, OutageError)])
def test_a_folder_that_cannot_be_read_is_never_left_out(tree, monkeypatch, pattern, number, kind):
    def failing(function):
        def call(path, **options):  # permissions do not bind root
            if f"{path}{os.sep * (function.__name__ == 'listdir')}".startswith(os.path.join(tree, "w2", "")):
                raise OSError(number, os.strerror(number))
            return function(path, **options)

        return call

    for name in ("listdir", "stat"):
        monkeypatch.setattr(os, name, failing(getattr(os, name)))
    with pytest.raises(kind, match="w2"):
        input_files(Source(str(tree / pattern)))
    assert input_files(Source(str(tree / "w[1]" / "*.csv"))) == [str(tree / "w1" / "a.csv")]


def test_a_link_to_a_share_that_is_not_mounted_is_never_left_out(tmp_path):
    (tmp_path / "a.csv").touch()
    (tmp_path / "b.csv").symlink_to(tmp_path / "share" / "b.csv")
    with pytest.raises(InputError, match=r"b\.csv is a link to nothing"):
        input_files(Source(str(tmp_path / "*.csv")))


def test_a_stores_folder_that_cannot_be_listed_is_never_left_out(monkeypatch):
    system = fsspec.filesystem("memory")
    system.pipe({f"/listed/{name}": b"x\n1\n" for name in FILES})
    assert [len(list_matches(f"memory://listed{end}")) for end in ("", "/w*/a.csv", "/w1/a.csv", "/none")] == [
        5,
        2,
        1,
        0,
    ]

    working = type(system).ls

    def ls(self, path, *arguments, **options):
        if path.endswith("deep"):
            raise OSError(errno.EBUSY, "Slow down")
        return working(self, path, *arguments, **options)

    monkeypatch.setattr(type(system), "ls", ls)
    with pytest.raises(OutageError, match="Slow down"):
        list_matches("memory://listed")


def test_a_web_servers_outage_is_no_bad_input_and_its_token_is_in_no_message():
    class Failing(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_error(int(self.path[1:4]))

        do_HEAD = do_GET

    with HTTPServer(("127.0.0.1", 0), Failing) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        for code, kind, text in [(503, OutageError, "503"), (403, InputError, "permission"), (404, InputError, "No f")]:
            with pytest.raises(kind, match=text) as raised:
                Inputs(Source(f"http://127.0.0.1:{server.server_port}/{code}.csv?token=dummy"))
            assert "dummy" not in str(raised.value)
        server.shutdown()
