import re

import numpy as np
import polars as pl
import pytest
from ruamel.yaml import YAML

from gerbil.table.preparing import prepare
from gerbil_pipeline.commands.proposal import propose_config, proposing
from gerbil_pipeline.commands.proposal.structure import Pattern, guess_pattern
from gerbil_pipeline.config import parse_config
from gerbil_pipeline.reading import convert

ROWS = 1500


def propose(data, tmp_path, **keys):
    """The config with all its skip rules switched on, after checking that it plans a model before that too."""
    if isinstance(data, pl.DataFrame):
        data.write_csv(tmp_path / "data.csv")
        data = tmp_path / "data.csv"
    text = propose_config(str(data), **keys)
    for version in (text, text.replace("# asked_if:", "asked_if:")):
        mapping = YAML(typ="safe").load(version)
        config = parse_config(mapping, tmp_path)
        table = convert(config.source, config.survey, tmp_path / "table")
        prepare(table.scan().collect(), table.survey, config.settings)
        assert not [warning for warning in table.warnings if "Add under variables" in warning]
    return mapping


def stated(mapping, key):
    return {name: entry[key] for name, entry in mapping["variables"].items() if key in entry}


def test_nhanes_gets_its_skip_rules_and_codes(reference_data, tmp_path):
    mapping = propose(reference_data / "nhanes/HUQ_J.XPT", tmp_path)
    assert mapping["input"]["id"] == "SEQN"
    assert stated(mapping, "asked_if") == {"HUQ041": "HUQ030 IN (1, 3)", "HUQ061": "HUQ051 = 0", "HUD080": "HUQ071 = 1"}
    assert stated(mapping, "missing") == {
        **{name: [7, 9] for name in ("HUQ010", "HUQ090")},
        **{name: [9] for name in ("HUQ020", "HUQ030", "HUQ071")},
        **{name: [99] for name in ("HUQ041", "HUQ051", "HUQ061")},
        "HUD080": [99999],
    }


def test_thresholds_chains_conjunctions_and_coded_skips_are_found(tmp_path):
    random = np.random.default_rng(1)
    age, sex = random.integers(0, 80, ROWS), random.choice(["f", "it's m"], ROWS)
    smokes = np.where(age >= 16, random.integers(0, 2, ROWS), np.nan)

    def item(asked, otherwise=np.nan):
        return np.where(asked, np.where(random.random(ROWS) < 0.15, np.nan, random.integers(1, 6, ROWS)), otherwise)

    columns = {"age": age, "the sex": sex, "smokes": smokes, "packs": item(smokes == 1), "mood": item(True)}
    columns |= {"shaves": item((sex != "f") & (age >= 30)), "births": item(sex == "f", otherwise=-8)}
    mapping = propose(pl.DataFrame(columns, nan_to_null=True), tmp_path)
    assert stated(mapping, "asked_if") == {
        "smokes": "age >= 16",
        "packs": "smokes = 1",
        "shaves": "\"the sex\" = 'it''s m' AND age >= 30",
        "births": "\"the sex\" = 'f'",
    }
    assert stated(mapping, "skipped") == {"births": [-8]}


def test_ordinary_nonresponse_suggests_no_rule(tmp_path):
    random = np.random.default_rng(2)
    values = random.integers(1, 6, (ROWS, 25)).astype(float)
    values[random.random(values.shape) < 0.12 * values[:, :1]] = np.nan
    values[random.random(ROWS) < 0.2, 10:] = np.nan  # people who broke off
    assert not stated(propose(pl.DataFrame(values, nan_to_null=True), tmp_path), "asked_if")


@pytest.fixture
def panel():
    random = np.random.default_rng(3)
    people = pl.DataFrame({"person_id": range(300), "sex": random.integers(1, 3, 300)})
    return people.join(pl.DataFrame({"year": [1, 2, 3]}), how="cross").with_columns(pay=random.normal(50, 5, 900))


def test_a_long_panel_gets_its_keys_and_constants(panel, tmp_path):
    mapping = propose(panel, tmp_path)
    assert (mapping["input"]["id"], mapping["input"]["wave"]) == ("person_id", "year")
    assert mapping["variables"] == {"sex": {"type": "binary", "constant": True}, "pay": {"type": "continuous"}}


def test_a_wide_panel_gets_its_pattern(panel, tmp_path):
    wide = panel.pivot("year", index=["person_id", "sex"]).rename({str(wave): f"pay_w{wave}" for wave in (1, 2, 3)})
    mapping = propose(wide, tmp_path)
    assert mapping["input"]["wave_pattern"] == "{name}_w{wave}"
    assert stated(mapping, "type") == {"sex": "binary", "pay": "continuous"}


def test_a_sample_does_not_claim_what_the_whole_file_denies(panel, tmp_path, monkeypatch):
    monkeypatch.setattr(proposing, "SAMPLE_ROWS", 150)
    for row in (0, 400):
        changed = panel.with_columns(panel["sex"].clone().scatter(row, 3))
        entry = propose(changed, tmp_path)["variables"]["sex"]
        assert entry.get("type") != "binary"
        assert "constant" not in entry


def test_awkward_names_and_words_among_numbers_still_give_a_config_that_runs(tmp_path):
    numbers = [str(row * 1.5) for row in range(60)]
    columns = {"a: #b": [*numbers, "Refused", "not applicable"], "null": [*numbers, "l2", None], "*": ["x", "y"] * 31}
    assert propose(pl.DataFrame(columns), tmp_path)["variables"] == {
        "a: #b": {"type": "continuous", "missing": ["Refused"], "skipped": ["not applicable"]},
        "null": {"type": "ignore"},
        "*": {"type": "binary"},
    }


@pytest.mark.parametrize(
    ("names", "pattern"),
    [
        ("HHID R1BMI R2BMI R1SMOKE R2SMOKE", Pattern("R{wave}{name}", True)),
        ("id w1_pay w2_pay", Pattern("w{wave}_{name}", True)),
        ("id pay2019 pay2021", Pattern("{name}{wave}", True)),
        ("id pain_pre pain_post", Pattern("{name}_{wave}", True)),
        ("q1_1 q1_2 q2_1 q2_2", Pattern("{name}_{wave}", False)),
        ("item1 item2 item3 age", None),
    ],
)
def test_wave_patterns_are_told_from_batteries(names, pattern):
    assert guess_pattern(names.split()) == pattern


def lines_to_check(text):
    """The variables whose entries have a line marked CHECK."""
    return {
        entry.split(":")[0] for entry in re.split(r"\n  (?=\S)", text.partition("variables:")[2]) if "CHECK" in entry
    }


def test_a_value_that_may_be_an_answer_is_marked_and_never_missing(tmp_path):
    random = np.random.default_rng(4)
    income = np.where(random.random(600) < 0.3, 9999999, random.lognormal(8, 1, 600).round())
    columns = {"income": income, "reason": random.choice([1, 2, 3, 7, 9], 600, p=[0.1, 0.1, 0.2, 0.55, 0.05])}
    columns["health"] = random.choice([1, 2, 3, 9], 600, p=[0.4, 0.3, 0.28, 0.02])
    pl.DataFrame(columns).write_csv(tmp_path / "a.csv")
    text = propose_config(tmp_path / "a.csv")
    mapping = YAML(typ="safe").load(text)
    assert (stated(mapping, "missing"), stated(mapping, "skipped")) == ({"health": [9]}, {"income": [9999999]})
    assert lines_to_check(text) == {"income", "reason"}


def test_modules_design_boxes_and_types_are_written_down(tmp_path):
    random = np.random.default_rng(5)
    keys = {"serial": np.arange(300) // 3, "pernum": np.arange(300) % 3}
    design = {"wt": random.random(300), "area": keys["serial"] // 10, "zone": keys["serial"] // 50}
    columns = {"occ_code": random.integers(1, 15, 300), "sleep": random.choice(["<5", "5-7", "8+"], 300)}
    boxes = {f"q1_{k}": np.where(random.random(300) < 0.3, 1, np.nan) for k in "ab"}
    pl.DataFrame(keys | design | columns).write_csv(tmp_path / "a.csv")
    pl.DataFrame(keys | boxes).write_parquet(tmp_path / "b.parquet")
    roles = {"join": [str(tmp_path / "b.parquet")], "weight": "wt", "cluster": "area", "strata": "zone"}
    mapping = propose(tmp_path / "a.csv", tmp_path, **roles)
    assert mapping["input"] == {"path": str(tmp_path / "a.csv"), "id": ["serial", "pernum"], **roles}
    assert mapping["variables"] == {
        "occ_code": {"type": "categorical"},
        "sleep": {"type": "ordinal", "levels": ["<5", "5-7", "8+"]},
        **{name: {"type": "checkbox", "question": "q1"} for name in boxes},
    }


def test_the_guessed_order_of_named_waves_is_written_down(panel, tmp_path):
    named = panel.with_columns(pl.col("year").replace_strict({1: "start", 2: "middle", 3: "close"}))
    assert propose(named, tmp_path)["variables"]["year"] == {"levels": ["start", "middle", "close"]}
