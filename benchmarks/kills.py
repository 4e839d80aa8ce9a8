"""Kill the whole process group at random moments; resume; compare every file with an undisturbed run's.

A run is killed again and again until it gets through, and then the next begins, from yesterday's result. All the while
a reader opens the output and checks that it finds one of the two results, whole.
"""

import argparse
import os
import random
import shutil
import signal
import subprocess
import tempfile
import time
from collections import Counter
from pathlib import Path

from gerbil_pipeline.published.runs import open_run
from gerbil_pipeline.published.status import status

from .markdown import print_table
from .processes import GERBIL, measure, simulated


def content(output: Path) -> dict[str, bytes]:
    """What a reader finds. The report is left out, because it shows timings."""
    run = open_run(output)
    return {name: Path(run.path, name).read_bytes() for name in run.record["files"] if name != "report.html"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in {"kills": 100, "people": 50_000, "iterations": 15, "seed": 1}.items():
        parser.add_argument(f"--{flag}", type=int, default=default)
    parser.add_argument("--prefect", action="store_true", help="through the embedded Prefect server")
    given = parser.parse_args()
    rng, killed, counts = random.Random(given.seed), Counter[str](), Counter[str]()

    with tempfile.TemporaryDirectory() as name:
        folder, out = Path(name), Path(name, "out")

        def configure(seed: int) -> list[str]:
            model = {"imputations": 3, "iterations": given.iterations, "seed": seed}
            blocks = {"model": model, "compute": {"checkpoint_seconds": 1}}
            config = simulated(folder, "panel", 10 * given.people, {"waves": 10}, **blocks)
            return [*GERBIL, "run", str(config), *["--direct"] * (not given.prefect)]

        measure(configure(seed=1))
        yesterday = content(shutil.copytree(out, folder / "yesterday"))
        command = configure(seed=2)
        seconds, today = measure(command).seconds, content(out)

        while killed.total() < given.kills:
            shutil.rmtree(out)
            shutil.copytree(folder / "yesterday", out)
            while True:
                moment = time.monotonic() + (rng.uniform(0, seconds) if killed.total() < given.kills else 1e9)
                workers = ["--workers", str(rng.choice([1, 2]))]
                quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
                with subprocess.Popen([*command, *workers], start_new_session=True, **quiet) as process:
                    while process.poll() is None and time.monotonic() < moment:
                        counts["reads"] += 1
                        counts["partial reads"] += content(out) not in (yesterday, today)
                        time.sleep(max(0, min(0.2, moment - time.monotonic())))
                    if process.poll() is None:
                        os.killpg(process.pid, signal.SIGKILL)
                if process.returncode != -signal.SIGKILL:
                    break
                counts["reads"] += 1
                counts["partial reads"] += content(out) not in (yesterday, today)
                steps = [step["name"] for step in status(out)["steps"] if step["state"] == "interrupted"]
                killed[steps[0] if steps else "between steps"] += 1
            counts["runs"] += 1
            counts["identical runs"] += process.returncode == 0 and content(out) == today

    print_table(["killed in", "times"], killed.most_common())
    header = ["runs", "identical runs", "reads", "partial reads"]
    print_table(["kills", *header], [[killed.total(), *(counts[key] for key in header)]])
    if counts["partial reads"] or counts["identical runs"] < counts["runs"]:
        raise SystemExit("A resumed result differed, or a reader saw a partial one.")


if __name__ == "__main__":
    main()
