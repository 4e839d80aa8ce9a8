import numpy as np
import polars as pl
import pytest
from ruamel.yaml import YAML

from gerbil.table import chunking
from gerbil.table.preparing import prepare
from gerbil_pipeline.commands.proposal import propose_config
from gerbil_pipeline.config import parse_config

ROWS = 1200


@pytest.fixture(scope="module")
def frame():
    """One man answered on pregnancy, and two people began to smoke after their present age."""
    random = np.random.default_rng(1)
    age, sex, ill = random.integers(20, 80, ROWS), random.integers(1, 3, ROWS), random.integers(1, 3, ROWS)
    onset, began = np.where(random.random((2, ROWS)) < 0.1, np.nan, np.floor(age * random.beta(3, 1, (2, ROWS))))
    pregnant = np.where(sex == 2, random.integers(1, 3, ROWS), np.nan)
    pregnant[np.argmin(sex)], began[:2] = 1, age[:2] + 1
    columns = {"age": age, "sex": sex, "ill": ill, "onset": np.where(ill == 1, onset, np.nan), "began": began}
    return pl.DataFrame(columns | {"pregnant": pregnant}, nan_to_null=True)


def test_only_the_rules_that_nothing_contradicts_are_switched_on(frame, tmp_path, monkeypatch):
    monkeypatch.setattr(chunking, "MOST", 500)
    frame.write_csv(tmp_path / "data.csv")
    text = propose_config(tmp_path / "data.csv")
    survey = parse_config(YAML(typ="safe").load(text), tmp_path).survey
    assert {name: each.asked_if for name, each in survey.variables.items() if each.asked_if} == {"onset": "ill = 1"}
    assert survey.edits == ("onset <= age",)
    comments = [line.strip() for line in text.splitlines() if "is contradicted" in line]
    assert [(line.partition("  ")[0], line.split()[-1]) for line in comments] == [
        ('# asked_if: "sex = 2"', "1"),
        ('# - "began <= age"', "2"),
    ]
    config = parse_config(YAML(typ="safe").load(text.replace("# asked_if", "asked_if")), tmp_path)
    counted = [each for each in prepare(frame, config.survey, config.settings).changes if "contradict" in each.change]
    assert [(each.item, each.reason.split()[0]) for each in counted] == [("pregnant", "1")]
