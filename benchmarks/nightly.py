"""A large panel from Parquet to published Parquet, through Prefect, inside a memory budget."""

import argparse
import subprocess
import tempfile
from pathlib import Path

from gerbil.spec.options import METHODS
from gerbil_pipeline.published.runs import open_run

from .markdown import print_table
from .processes import GERBIL, measure, simulated


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in {"people": 1_000_000, "waves": 10, "items": 12, "imputations": 5}.items():
        parser.add_argument(f"--{flag}", type=int, default=default)
    parser.add_argument("--iterations", type=lambda text: text if text == "auto" else int(text), default="auto")
    parser.add_argument("--memory", default="4GB")
    parser.add_argument("--workers", type=int, help="default: as many as fit")
    parser.add_argument("--direct", action="store_true", help="without Prefect")
    parser.add_argument("--method", choices=METHODS, default="gerbil")
    parser.add_argument("--check", action="store_true", help="show what `gerbil check` projects, too")
    given = parser.parse_args()

    model = {"method": given.method, "imputations": given.imputations, "iterations": given.iterations}
    compute = {"memory": given.memory} | ({"workers": given.workers} if given.workers else {})
    with tempfile.TemporaryDirectory() as folder:
        shape = {"waves": given.waves, "items": given.items}
        config = simulated(Path(folder), "panel", given.people * given.waves, shape, model=model, compute=compute)
        if given.check:
            projected = subprocess.run([*GERBIL, "check", str(config)], check=True, stdout=subprocess.PIPE, text=True)
            print(projected.stdout.strip().rpartition("\n\n")[2], end="\n\n")
        usage = measure([*GERBIL, "run", str(config), *["--direct"] * given.direct])
        record = open_run(Path(folder, "out")).record
    timings = record["timings"]
    timings["starting and publishing"] = usage.seconds - sum(timings.values())
    print_table(["step", "seconds", "share"], [(step, t, f"{t / usage.seconds:.0%}") for step, t in timings.items()], 1)
    row = (f"{record['rows']:,}", usage.seconds, usage.driver, given.memory, f"{usage.resident / 1e9:.2f}GB")
    print_table(["rows", "seconds", "the driver's own", "budget", "peak of all processes"], [row], 1)
    passes = record["passes"]
    lengths = (
        record["iterations"],
        record["shared_iterations"],
        passes,
        timings["sample"] / (passes * given.imputations),
    )
    print_table(["iterations", "of them shared", "passes for an imputation", "seconds a pass"], [lengths])


if __name__ == "__main__":
    main()
