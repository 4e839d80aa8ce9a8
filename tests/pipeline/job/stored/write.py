"""Archives a small run of each method in the present format. Run it once for a new format, and keep the old files."""

import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from gerbil.spec.options import METHODS
from gerbil_pipeline.config import parse_config
from gerbil_pipeline.job import Job
from gerbil_pipeline.published.output import FORMAT

VARIABLES = {
    "grade": {"type": "ordinal"},
    "job": {"type": "categorical"},
    "income": {"type": "semicontinuous"},
    "daily": {"type": "continuous", "asked_if": "smoker = 1"},
    "retired": {"type": "binary", "absorbing": 1},
}

MODELS = {method: {"interactions": ["age:score"]} for method in ("gerbil", "chained")}


def write_panel(folder, people=400):
    """Every item follows one trait closely, so a model that is misread imputes visibly worse."""
    rng, rows = np.random.default_rng(1), 2 * people
    trait = np.repeat(rng.normal(size=people), 2)
    age, score, grade, job, income, smoker, daily = trait + 0.25 * rng.normal(size=(7, rows))
    truth = pl.DataFrame(
        {
            "person": np.repeat(np.arange(people), 2),
            "year": np.tile([2020, 2021], people),
            "age": np.rint(45 + 8 * age).astype(int),
            "score": score.round(1),
            "grade": np.digitize(grade, [-1, 0, 1]),
            "job": np.digitize(job, [-0.5, 0.5]),
            "income": np.rint(20 * np.maximum(income + 0.5, 0)),
            "smoker": (smoker > -0.5).astype(int),
            "daily": pl.Series(np.rint(10 + 3 * daily)).set(pl.Series(smoker <= -0.5), None),
            "retired": (trait + np.tile([0, 0.3], people) > 0.3).astype(int),
        }
    )
    holes = {name: rng.random(rows) < 0.2 for name in truth.columns[3:]}
    holes["daily"] |= holes["smoker"]
    truth.write_parquet(folder / "truth.parquet")
    holed = truth.with_columns(truth[name].set(pl.Series(mask), None) for name, mask in holes.items())
    holed.write_parquet(folder / "panel.parquet")


def write_run(folder, method):
    config = {
        "input": {"path": "panel.parquet", "id": "person", "wave": "year"},
        "variables": VARIABLES,
        "model": {"method": method, "imputations": 2, "iterations": 20} | MODELS.get(method, {}),
        "output": {"path": method},
    }
    with Job(parse_config(config, folder), workers=1) as job:
        run = job.run()
    pl.concat(run.batches(2)).write_parquet(folder / f"{method}-2.parquet")
    # The report is large, and nothing reads it back.
    Path(run.report).unlink()
    del run.record["files"]["report.html"]
    Path(run.path, "record.json").write_text(json.dumps(run.record).replace(f"{folder}/", ""))
    shutil.rmtree(folder / method / ".gerbil")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        write_panel(Path(name))
        for method in METHODS:
            write_run(Path(name), method)
        shutil.make_archive(str(Path(__file__).with_name(f"format-{FORMAT}")), "zip", name)
