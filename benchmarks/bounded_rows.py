"""The peak memory of a run in which every row has limits of its own: a bound, a bracket, a top code and a total."""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from gerbil.spec.bounds import declared_edits
from gerbil.table.breaks import count_breaks
from gerbil_pipeline import open_run

from .markdown import print_table
from .processes import GERBIL, measure

RANGES = {0: [0, 14_999], 1: [15_000, 49_999], 2: [50_000, None]}
VARIABLES = {
    "debt": {"min": "floor", "max": "ceiling"},
    "floor": "ignore",
    "wealth": {"bracket": {"column": "band", "ranges": RANGES}},
    "bonus": {"censored_if": "bonus >= 5000"},
}


def survey(rows: int) -> pl.DataFrame:
    rng = np.random.default_rng(1)
    x = rng.normal(size=rows)
    debt, wealth, bonus, pay, rent = np.exp(
        [[8], [10], [7.5], [7], [5]] + 0.4 * x + 0.6 * rng.normal(size=(5, rows))
    ).round()
    full = pl.DataFrame(
        {"x": x, "debt": debt, "floor": debt * rng.random(rows), "ceiling": debt * (1 + rng.random(rows))}
        | {"wealth": wealth, "band": np.digitize(wealth, [15_000, 50_000]), "bonus": bonus.clip(max=5000)}
        | {"pay": pay, "rent": rent, "total": pay + rent}
    )
    return full.with_columns(
        pl.when(pl.Series(rng.random(rows) < 0.7)).then(name) for name in ("debt", "wealth", "pay", "rent")
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in {"rows": 1_000_000, "imputations": 2, "iterations": 10}.items():
        parser.add_argument(f"--{flag}", type=int, default=default)
    parser.add_argument("--memory", default="2GB")
    parser.add_argument("--method", default="gerbil")
    parser.add_argument("--direct", action="store_true", help="without Prefect")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        survey(given.rows).write_parquet(folder / "survey.parquet")
        config = {
            "input": {"path": "survey.parquet"},
            "variables": VARIABLES,
            "edits": ["pay + rent = total"],
            "model": {"method": given.method, "imputations": given.imputations, "iterations": given.iterations},
            "compute": {"memory": given.memory},
            "output": {"path": "out"},
        }
        (folder / "survey.yaml").write_text(json.dumps(config))
        usage = measure([*GERBIL, "run", str(folder / "survey.yaml"), *["--direct"] * given.direct])
        run = open_run(folder / "out")
        broken = count_breaks(run.scan(1).collect(), run.model.survey, declared_edits(run.model.survey)).broken.sum()
    row = f"{given.rows:,}", usage.seconds, usage.resident / 1e9, given.memory, int(broken)
    print_table(["rows", "seconds", "peak GB", "budget", "rules broken"], [row], 2)


if __name__ == "__main__":
    main()
