"""Time and peak memory of `gerbil pool --design` on a large stratified, clustered sample.

python -m benchmarks.pooling
python -m benchmarks.pooling --rows 100000 --replicates 1000
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from .markdown import print_table
from .processes import GERBIL, measure

ANALYSES = {
    "totals in 50 groups": ["pay", "--total", "--by", "region"],
    "median": ["pay", "--quantile", "0.5"],
    "linear regression": ["pay ~ age + owner"],
    "logistic regression": ["owner ~ age + pay", "--family", "logistic"],
}
PART = 20_000_000  # cells that are made at once


def write_sample(folder: Path, rows: int, replicates: int) -> None:
    """Households of three, scattered over the file, in 100 strata."""
    rng, step = np.random.default_rng(1), PART // (8 + replicates)
    for first in range(0, rows, step):
        size = min(step, rows - first)
        household, age, weight = rng.integers(rows // 3, size=size), rng.integers(18, 90, size), rng.uniform(1, 9, size)
        pay = np.round(age / 10 + rng.normal(size=size), 2)
        columns = {"household": household, "stratum": household % 100, "region": household % 50, "wt": weight}
        columns |= {"age": age, "owner": (pay + rng.logistic(size=size) > 5).astype(np.int8)}
        columns["pay"] = np.where(rng.random(size) < 0.2, np.nan, pay)
        columns |= {f"rep{r}": (weight * rng.choice([0.5, 1.5], size)).astype(np.float32) for r in range(replicates)}
        pl.DataFrame(columns).write_parquet(folder / f"part-{first:012}.parquet")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in {"rows": 10_000_000, "replicates": 0, "imputations": 2}.items():
        parser.add_argument(f"--{flag}", type=int, default=default)
    parser.add_argument("--memory", default="2GB")
    given = parser.parse_args()

    design = {"weight": "wt", "cluster": "household", "strata": "stratum"}
    replicates = {"replicate_weights": {"columns": "rep*", "method": "fay", "rho": 0.5}} if given.replicates else {}
    config = {
        "input": {"path": "part-*.parquet"} | design | replicates,
        "variables": {"region": "ignore", "stratum": "ignore"},
        "model": {"imputations": given.imputations, "iterations": 2},  # the imputations' quality does not matter here
        "compute": {"memory": given.memory},
        "output": {"path": "out"},
    }
    with tempfile.TemporaryDirectory() as folder:
        write_sample(Path(folder), given.rows, given.replicates)
        Path(folder, "survey.yaml").write_text(json.dumps(config))
        found = {"imputing": measure([*GERBIL, "run", f"{folder}/survey.yaml", "--direct"])}
        for name, arguments in ANALYSES.items():
            found[name] = measure([*GERBIL, "pool", f"{folder}/out", *arguments, "--design"])
    rows = [(name, usage.seconds, usage.driver, f"{usage.resident / 1e9:.2f}GB") for name, usage in found.items()]
    print_table(["", "seconds", "the driver's processor seconds", "peak"], rows, 1)


if __name__ == "__main__":
    main()
