"""A second night through the pipeline, under each `from_last_run`: its time, and what it moves.

By default 1% of the respondents are corrected or new. With --new-wave the panel gains its last wave instead, and the
table shows how well each way restores the correlation between that wave and the imputed values of the one before.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from gerbil.simulation.designs import panel
from gerbil_pipeline.config import parse_config
from gerbil_pipeline.job import Job
from gerbil_pipeline.published.runs import Run

from .markdown import print_table

KEYS, ITEM = ["person", "wave"], "wellbeing"
PERSON, WAVE = map(pl.col, KEYS)


def night(folder: Path, frame: pl.DataFrame, variables: object, way: str, output: str, workers: int) -> Run:
    frame.write_parquet(folder / "panel.parquet")
    config = {
        "input": {"path": "panel.parquet", "id": "person", "wave": "wave"},
        "variables": variables,
        "model": {"from_last_run": way},
        "compute": {"workers": workers},
        "output": {"path": output},
    }
    with Job(parse_config(config, folder)) as job:
        return job.run()


def moved_cells(first: Run, second: Run, untouched: pl.Expr) -> int:
    moved = 0
    for k in range(1, first.imputations + 1):
        before, after = (pl.concat(run.batches(k)).filter(untouched).sort(KEYS) for run in (first, second))
        moved += sum(old.ne_missing(new).sum() for old, new in zip(before, after, strict=True))
    return int(moved)


def last_correlation(table: pl.DataFrame, people: pl.Series | None = None) -> float:
    table = table if people is None else table.filter(PERSON.is_in(people.implode()))
    last = table["wave"].max()
    pairs = table.filter(last - 1 == WAVE).join(table.filter(last == WAVE), on="person")
    return float(pairs.select(pl.corr(ITEM, f"{ITEM}_right")).item())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in {"people": 100_000, "waves": 10, "items": 12, "workers": 2}.items():
        parser.add_argument(f"--{flag}", type=int, default=default)
    parser.add_argument("--new-wave", action="store_true")
    given = parser.parse_args()

    sample = panel(given.people, waves=given.waves, items=given.items)
    second, last = sample.holed, sample.holed["wave"].max()
    first, untouched = second.filter(last > WAVE), last > WAVE
    if not given.new_wave:
        first, untouched = second.filter(PERSON % 200 != 0), PERSON % 200 > 1
        second = second.with_columns(pl.when(PERSON % 200 == 1).then(pl.col(ITEM) + 0.1).otherwise(ITEM).alias(ITEM))
    answered = second.filter(last == WAVE, pl.col(ITEM).is_not_null())["person"].implode()
    returned = second.filter(last - 1 == WAVE, pl.col(ITEM).is_null(), PERSON.is_in(answered))["person"]

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        night(folder, first.filter(PERSON < 500), sample.variables, "none", "warm-up", given.workers)  # compiles
        base = night(folder, first, sample.variables, "none", "first", given.workers)
        runs = {"first night": base}
        for way in ("none", "start", "keep"):
            shutil.copytree(folder / "first", folder / way)
            runs[way] = night(folder, second, sample.variables, way, way, given.workers)
        rows = []
        for way, run in runs.items():
            timings = run.record["timings"]
            row = [way, run.record["iterations"], timings["sample"], sum(timings.values())]
            row.append(f"{moved_cells(base, run, untouched):,}")
            for people in (None, returned) if given.new_wave and run is not base else ():
                tables = (pl.concat(run.batches(k)) for k in range(1, run.imputations + 1))
                row.append(f"{np.mean([last_correlation(table, people) for table in tables]):.3f}")
            rows.append(row)
    header = ["from_last_run", "iterations", "seconds to sample", "in all steps", "old cells moved"]
    if given.new_wave:
        truth = sample.full.join(second.select(KEYS), on=KEYS)
        rows[0] = ["complete data", *[""] * 4, *(f"{last_correlation(truth, each):.3f}" for each in (None, returned))]
        header += ["correlation of the last two waves", "among those imputed at the first of them"]
    print_table(header, rows, 1)
    print(runs["start"].record["building"]["summary"], runs["keep"].record["building"]["summary"], sep="\n")


if __name__ == "__main__":
    main()
