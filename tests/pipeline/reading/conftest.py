from dataclasses import replace

import pytest

from gerbil.spec.parsing import parse_variables
from gerbil.spec.survey import Survey
from gerbil_pipeline.reading import SOURCE_KEYS, Table, convert, parse_source, parts


@pytest.fixture
def read(tmp_path):
    """Convert a path under tmp_path, or the bytes of a file, with the keys of an `input` block."""

    def read(path, variables=None, name="data.csv", **keys):
        if isinstance(path, bytes):
            (tmp_path / name).write_bytes(path)
            path = name
        declared = {key: value for key, value in keys.items() if key not in SOURCE_KEYS}
        survey = Survey(**declared, variables=parse_variables(variables or {}))
        table = convert(parse_source({"path": path, **keys}, tmp_path), survey, tmp_path / "table")
        assert Table.from_json(table.to_json()) == replace(table, parts=())
        return table

    return read


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(parts, "BATCH_CELLS", 240)
