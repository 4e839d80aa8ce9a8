"""A simulation study as a file with one line per replication: it can be stopped, resumed and summarised at any time."""

import argparse
import json
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import gerbil

Record = dict[str, Any]
Fit = tuple[NDArray[np.float64], NDArray[np.float64]]  # estimates and their variances


def add_options(parser: argparse.ArgumentParser, replications: int) -> None:
    parser.add_argument("--replications", type=int, default=replications)
    parser.add_argument("--results", type=Path, default=Path(__file__).parent / "results", help="a folder")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--summarise", action="store_true", help="report what is on file, and run nothing")
    mode.add_argument("--restart", action="store_true", help="discard what is on file; needed after a change of code")


def pooled_intervals(fits: Sequence[Fit], df_complete: float) -> Record:
    pooled = gerbil.pool([estimate for estimate, _ in fits], [variance for _, variance in fits], df_complete)
    lower, upper = pooled.interval()
    return {"estimate": pooled.estimate.tolist(), "lower": lower.tolist(), "upper": upper.tolist()}


def replicate(study: str, options: argparse.Namespace, run: Callable[[int], Record]) -> dict[str, NDArray[Any]]:
    """Run the replications that are not on file. Returns each field of the records, stacked, with `seconds`."""
    path = options.results / f"{study}-m{options.imputations}-{options.iterations}-seed{options.seed}.jsonl"
    text = path.read_text() if path.exists() and not options.restart else ""
    text = text[: text.rfind("\n") + 1]  # a killed run may leave half a line
    records = [json.loads(line) for line in text.splitlines()]
    if not options.summarise:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a") as file:
            file.truncate(len(text))
            print(f"{path.name}: {len(records)} of {options.replications} replications on file", file=sys.stderr)
            for number in range(len(records), options.replications):
                began = time.perf_counter()
                records.append(run(number) | {"seconds": time.perf_counter() - began})
                print(json.dumps(records[-1]), file=file, flush=True)
    records = records[: options.replications]
    return {field: np.array([record[field] for record in records]) for field in records[0]} if records else {}


def coverage(results: dict[str, NDArray[Any]], truth: NDArray[np.float64]) -> NDArray[np.float64]:
    """For each parameter, the share of intervals that hold the truth."""
    return ((results["lower"] <= truth) & (truth <= results["upper"])).mean(0)


def root_mean_square(errors: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.sqrt(np.mean(errors**2, axis=0))
