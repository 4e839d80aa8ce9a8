"""Ten times the rows in the same memory budget: the peak of all processes, and the ratio of the times."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

from .markdown import print_table
from .processes import GERBIL, measure, simulated


def rows(given: argparse.Namespace) -> Iterator[tuple[object, ...]]:
    model = {"imputations": given.imputations, "iterations": given.iterations}
    compute = {"memory": given.memory} | ({"workers": given.workers} if given.workers else {})
    first = None
    for size in (given.rows // 10, given.rows):
        with tempfile.TemporaryDirectory() as folder:
            config = simulated(Path(folder), "wide-survey", size, {"items": given.items}, model=model, compute=compute)
            run = measure([*GERBIL, "run", str(config), *["--direct"] * given.direct])
            export = measure([*GERBIL, "export", f"{folder}/out", "--to", f"{folder}/all.parquet"])
        first = first or run.seconds
        yield f"{size:,}", run.seconds, run.seconds / first, run.resident / 1e9, export.resident / 1e9, given.memory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in {"rows": 5_000_000, "items": 60, "imputations": 2, "iterations": 20, "workers": 0}.items():
        parser.add_argument(f"--{flag}", type=int, default=default)
    parser.add_argument("--memory", default="2GB")
    parser.add_argument("--direct", action="store_true", help="without Prefect")
    header = ["rows", "seconds", "ratio", "peak GB, run", "peak GB, export", "budget"]
    print_table(header, rows(parser.parse_args()), 2)


if __name__ == "__main__":
    main()
