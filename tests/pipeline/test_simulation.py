import polars as pl
import pytest
from ruamel.yaml import YAML

from gerbil import InputError
from gerbil.simulation.designs import DESIGNS
from gerbil_pipeline.commands import simulate as simulation
from gerbil_pipeline.commands.simulate import simulate


@pytest.mark.parametrize("design", DESIGNS)
def test_csv_and_parquet_hold_the_same_rows_and_the_config_describes_them(design, tmp_path):
    simulate(design, 203, tmp_path / "new" / "a.parquet")
    config = YAML(typ="safe").load(simulate(design, 203, tmp_path / "yes: #1.csv"))
    table = pl.read_parquet(tmp_path / "new" / "a.parquet")
    assert len(table) == 203
    assert pl.read_csv(tmp_path / config["input"]["path"], schema=table.schema).equals(table)
    assert config["variables"] == DESIGNS[design](1).variables


@pytest.mark.parametrize(("name", "read"), [("a.csv", pl.read_csv), ("a.parquet", pl.read_parquet)])
def test_batches_continue_the_ids_with_new_respondents(name, read, tmp_path, monkeypatch):
    monkeypatch.setattr(simulation, "BATCH_CELLS", 1000)
    simulate("panel", 500, tmp_path / name)
    table = read(tmp_path / name)
    assert table.select("person", "wave").rows() == [(person, wave) for person in range(1, 51) for wave in range(1, 11)]
    assert table.group_by("person").agg("wellbeing")["wellbeing"].n_unique() == 50


def test_a_second_simulation_replaces_the_first(tmp_path):
    simulate("panel", 30, tmp_path / "a.csv")
    simulate("six-variables", 7, tmp_path / "a.csv")
    assert pl.read_csv(tmp_path / "a.csv").shape == (7, 6)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "a.yaml"]


@pytest.mark.parametrize("name", ["a.csv", "a.yaml"])
def test_the_users_own_files_are_not_replaced(name, tmp_path):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name} exists"):
        simulate("panel", 10, tmp_path / "a.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("design", "rows", "name", "seed", "message"),
    [
        ("pannel", 10, "a.csv", 1, "Did you mean 'panel'"),
        ("panel", 0, "a.csv", 1, "at least 1"),
        ("panel", 10, "a.sav", 1, ".csv or .parquet"),
        ("panel", 10, "a.csv", -1, "seed"),
    ],
)
def test_bad_requests_are_refused_and_write_nothing(design, rows, name, seed, message, tmp_path):
    with pytest.raises(InputError, match=message):
        simulate(design, rows, tmp_path / name, seed)
    assert not list(tmp_path.iterdir())


def test_the_shape_goes_to_designs_that_have_one(tmp_path):
    events = []
    simulate("panel", 12, tmp_path / "a.csv", progress=events.append, waves=3, items=4)
    assert pl.read_csv(tmp_path / "a.csv")["wave"].to_list() == [1, 2, 3] * 4
    assert pl.read_csv(tmp_path / "a.csv").columns[-1] == "job"
    assert (events[-1].done, events[-1].total) == (12, 12)
    with pytest.raises(InputError, match="no choice of waves"):
        simulate("wide-survey", 12, tmp_path / "b.csv", waves=3)
