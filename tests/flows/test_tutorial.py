"""The tutorial's commands, run on its three files with short chains."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from ruamel.yaml import YAML

PAGE = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text(encoding="utf-8")
FILES = ("DEMO_J", "DIQ_J", "HUQ_J")
# Items in which 7, 9 or 77 is an answer, by the codebooks.
ANSWERS_LIKE_CODES = ("HUQ051", "DMDYRSUS", "DMDEDUC3", "INDHHIN2", "DID040", "DID060", "DID260", "DIQ280", "DID350")


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.M | re.S)


def settle(proposed):
    """Edit the lines marked CHECK as the page says."""
    assert f"cannot decide {proposed.count('CHECK')} lines" in PAGE
    config = YAML(typ="safe").load(proposed.replace("# asked_if:", "asked_if:"))
    [(name, entry)] = YAML(typ="safe").load(*blocks("yaml"))["variables"].items()
    assert config["variables"][name] == entry | {"missing": [7777], "skipped": [9999]}
    config["variables"][name] = entry
    config["model"] |= {"iterations": 3}  # with fewer imputations, the standard error would be mostly chance
    YAML(typ="safe").dump(config | {"compute": {"workers": 1}}, Path("survey.yaml"))


def test_three_files_give_the_quoted_estimate_and_lose_no_answer(gerbil, reference_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in FILES:
        Path(f"{name}.xpt").write_bytes((reference_data / "nhanes" / f"{name}.XPT").read_bytes())
    listed = [shlex.split(line) for block in blocks("sh") for line in block.splitlines() if line.startswith("gerbil")]
    commands = {words[1]: words[1:] for words in reversed(listed)}
    settle(gerbil(*commands["init"][:-2]).stdout)
    gerbil(*commands["run"], "--direct")  # other tests show that Prefect runs the same steps
    pooled = re.search(r"^I\(DIQ010.*?\)\S* +(\S+) +(\S+)", gerbil(*commands["pool"]).stdout, re.M)
    estimate, error = map(float, re.search(r"is about (\S+), with a standard error of (\S+):", PAGE).groups())
    assert tuple(map(float, pooled.groups())) == pytest.approx((estimate, error), abs=error / 2)

    gerbil(*commands["export"])
    completed = pd.read_csv("nhanes.csv").query("`.imp` == 1").set_index("SEQN")
    given = pd.concat([pd.read_sas(f"{name}.xpt").round(6).set_index("SEQN") for name in FILES], axis=1)
    for name, values in given.items():
        changed = values[values.notna() & ~np.isclose(values, completed[name], atol=1e-5)]
        width = 2 if name in ANSWERS_LIKE_CODES else 1
        assert all(re.fullmatch(f"7{{{width},}}|9{{{width},}}", f"{code:.0f}") for code in changed), name
    untouched = given["DIQ172"].isin([1, 2]) & (given["DIQ175A"] != 99)
    assert completed["DIQ175X"][untouched].count() == given["DIQ175X"].count() == 2
    assert completed["DID040"][completed["DIQ010"] != 1].isna().all()
