"""What a second worker gains in the read step, beside what two independent processes gain on this machine."""

import argparse
import multiprocessing
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from threading import Barrier

import polars as pl

from gerbil_pipeline.commands.simulate import simulate
from gerbil_pipeline.config import parse_config
from gerbil_pipeline.job import Job
from gerbil_pipeline.steps.read import read

from .markdown import print_table

FILES = 20
SLOWER = 4  # text and Stata files take so many times as long, and get so many times fewer rows


def write_inputs(folder: Path, rows: int) -> Iterator[tuple[str, int, str]]:
    """Each kind of input, with its rows and its path."""
    simulate("panel", rows, folder / "survey.parquet", waves=10, items=12)
    yield "one Parquet file", rows, "survey.parquet"
    table = pl.read_parquet(folder / "survey.parquet")
    for k, part in enumerate(table.iter_slices(-(-rows // FILES))):
        part.write_parquet(folder / f"part-{k}.parquet")
    yield f"{FILES} Parquet files", rows, "part-*.parquet"
    table = table.head(rows // SLOWER)
    for k, part in enumerate(table.iter_slices(-(-len(table) // FILES))):
        part.write_csv(folder / f"part-{k}.csv")
        part.with_columns(pl.col(pl.String).fill_null("")).to_pandas().to_stata(folder / f"part-{k}.dta")
    yield f"{FILES} CSV files", len(table), "part-*.csv"
    yield f"{FILES} Stata files", len(table), "part-*.dta"
    table.write_csv(folder / "survey.csv")
    yield "one CSV file", len(table), "survey.csv"


def time_reading(path: Path, workers: int, together: Barrier) -> float:
    """Seconds for the second of two readings, since workers load their libraries during the first."""
    with tempfile.TemporaryDirectory() as out:
        blocks = {"input": {"path": str(path), "id": "person", "wave": "wave"}, "output": {"path": out}}
        with Job(parse_config(blocks, path.parent), workers) as job:
            job.run_step("read")
            together.wait()
            began = time.perf_counter()
            read(job.workspace)
            return time.perf_counter() - began


def rows(given: argparse.Namespace) -> Iterator[tuple[object, ...]]:
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, spawn.Manager() as manager, ProcessPoolExecutor(2, spawn) as pool:

        def seconds(path: Path, processes: int, workers: int) -> float:
            together = manager.Barrier(processes)
            runs = [pool.submit(time_reading, path, workers, together) for _ in range(processes)]
            return sum(run.result() for run in runs) / processes

        for name, size, path in write_inputs(Path(folder), given.rows):
            if given.only in name:
                one, both, two = (seconds(Path(folder, path), *each) for each in ((1, 1), (2, 1), (1, 2)))
                yield name, f"{size:,}", one, two, one / two, 2 * one / both, both / (2 * two)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=3_000_000)
    parser.add_argument("--only", default="", help="the inputs whose names hold this text")
    header = ["input", "rows", "seconds, one worker", "two workers", "speed-up", "of two processes", "share of that"]
    print_table(header, rows(parser.parse_args()), 2)


if __name__ == "__main__":
    main()
