"""The manual's examples, taken from its pages and run."""

import json
import re
import runpy
import shlex
from pathlib import Path

import polars as pl
import pytest
from ruamel.yaml import YAML

import gerbil as library
from gerbil.simulation.designs import panel
from gerbil_pipeline.config import parse_config

ROOT = Path(__file__).parents[2]
PAGES = {path.name: path for path in (ROOT / "README.md", *(ROOT / "docs").glob("*.md"))}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text(encoding="utf-8"), re.M | re.S)


def commands(page):
    return [shlex.split(line, comments=True) for block in blocks(page, "sh") for line in block.splitlines()]


@pytest.fixture(scope="module")
def frame():
    """A panel with every column that an example names."""
    table = panel(150, waves=3, items=8).holed.rename({"wave": "year", "entry_age": "age"}).drop("cigarettes")
    person = pl.col("person")
    return table.with_columns(
        pl.col("job").replace({"service": "nurse"}),
        wt=1 + person % 3 / 2,
        household=person // 2,
        months=6 + person % 7,
        visits=(person * pl.col("year")) % 15,
    )


def test_the_commands_of_the_readme_and_of_the_pages_on_results_run(gerbil, frame, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame.write_csv("panel.csv")
    frame.to_pandas().to_stata("panel.dta", write_index=False)
    listed = [
        line[1:]
        for page in ("README.md", "pooling.md", "sensitivity.md", "export.md")
        for line in commands(page)
        if line[0] == "gerbil"
    ]
    # These two need an input of their own, and have their tests with the exports.
    listed = [line for line in listed if not any("s3://" in word or "{wave}" in word for word in line)]
    assert len(listed) > 12
    for line in listed:
        line, target = (line[:-2], line[-1]) if ">" in line else (line, None)
        printed = gerbil(*line, *["--direct"] * (line[0] in ("run", "impute"))).stdout
        assert printed
        if target:
            Path(target).write_text(printed)
        if "--json" in line:
            assert json.loads(printed)


@pytest.mark.filterwarnings("ignore:The chains have not converged")
@pytest.mark.parametrize("page", [page for page in sorted(PAGES.keys() - {"python.md"}) if blocks(page, "python")])
def test_python_examples_run(page, frame, tmp_path):
    complete = frame.select("income", height=150 + pl.col("age"), weight=pl.col("visits") + 60).drop_nulls()
    given = {"gerbil": library, "frame": frame, "variables": {"job": "categorical"}, "complete": complete}
    for block in blocks(page, "python"):
        (tmp_path / "example.py").write_text(block)
        made = runpy.run_path(str(tmp_path / "example.py"), given)
        assert (
            made["pooled"].variance == 8
            if "pooled" in made
            else made["result"].completed(1)["income"].null_count() == 0
        )


@pytest.mark.filterwarnings("ignore:Starting with pandas", "ignore::RuntimeWarning")
def test_the_page_on_python_runs_from_top_to_bottom(frame, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame.write_csv("panel.csv")
    survey = {"path": "panel.csv", "id": "person", "wave": "year"}
    config = {"input": survey, "model": {"imputations": 2, "iterations": 3}, "compute": {"workers": 1}}
    Path("survey.yaml").write_text(json.dumps(config | {"output": {"path": "out"}}))
    Path("example.py").write_text("\n".join(blocks("python.md", "python")))
    made = runpy.run_path("example.py", {"frame": frame})
    assert made["mean"].estimate == pytest.approx(made["result"].pool("income").estimate[0])
    assert made["slopes"].names == ("Intercept", "age")
    assert made["by_job"]["income"].null_count() == 0


@pytest.mark.parametrize("page", [page for page in sorted(PAGES) if blocks(page, "yaml")])
def test_config_examples_are_valid(page, tmp_path):
    for block in blocks(page, "yaml"):
        written = {"input": {"path": "survey.csv"}, "output": {"path": "out"}} | YAML(typ="safe").load(block)
        assert set(parse_config(written, tmp_path).survey.variables) == set(written.get("variables", ()))


@pytest.mark.parametrize("page", sorted(PAGES))
def test_links_lead_to_pages_and_headings_that_exist(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", PAGES[page].read_text(encoding="utf-8")):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
