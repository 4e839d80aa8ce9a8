"""A real unbalanced panel, shuffled and saved as CSV, through `gerbil impute` and `gerbil export`."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import polars as pl

from .markdown import print_table
from .real_tables import load


def shuffled_nlswork() -> pl.DataFrame:
    return load("sampleSelection", "nlswork").drop("rownames").sample(fraction=1, shuffle=True, seed=1)


def faults(survey: pl.DataFrame, stacked: pl.DataFrame, imputations: int) -> list[str]:
    """Where an export has a gap, or differs from an observed cell. Keys are observed, so this checks the order too."""
    found = []
    for k in range(1, imputations + 1):
        completed = stacked.filter(pl.col("_imputation") == k).drop("_imputation")
        if completed.shape != survey.shape or completed.columns != survey.columns:
            found.append(f"imputation {k} has other rows or columns")
            continue
        for given, filled in zip(survey, completed, strict=True):
            if filled.null_count():
                found.append(f"{given.name} has gaps in imputation {k}")
            if (given != filled).any():
                found.append(f"{given.name} changed in imputation {k}")
    return found


def timed(command: str, folder: Path) -> tuple[str, float]:
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", "gerbil_flows", *command.split()], cwd=folder, stdout=sys.stderr, check=True)
    return f"`gerbil {command}`", time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, help="only this many of the 4,711")
    parser.add_argument("--imputations", type=int, default=2)
    parser.add_argument("--iterations", type=int, help="instead of auto")
    parser.add_argument("--direct", action="store_true", help="without Prefect")
    options = parser.parse_args()

    survey = shuffled_nlswork()
    if options.people:
        survey = survey.filter(pl.col("idcode").rank("dense") <= options.people)
    command = f"impute nls.csv --id idcode --wave year --imputations {options.imputations} --out out"
    command += f" --iterations {options.iterations}" if options.iterations else ""
    command += " --direct" if options.direct else ""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        survey.write_csv(folder / "nls.csv")
        timings = [timed(command, folder), timed("export out --to imputed.csv", folder)]
        found = faults(survey, pl.read_csv(folder / "imputed.csv", infer_schema_length=None), options.imputations)
    print_table([f"{survey.height:,} rows by {survey.width} columns", "seconds"], timings, digits=1)
    if found:
        sys.exit("\n".join(found))
    print("Every gap is filled, every observed cell is unchanged, and the rows are in the input's order.")


if __name__ == "__main__":
    main()
