"""Accuracy, time and peak memory beside other imputation programs, on the same cores.

It needs `pip install ".[benchmarks]"`, and R with Amelia, jomo, jsonlite, MASS, mice, nnet and rpart. Debian's mice
3.15 lacks a fix to its ordinal method and a faster matching, so take conda-forge's. The variable MICE_RSCRIPT names
its `Rscript`.

`accuracy` scores the real tables of `benchmarks.structure`, and plots time against error. `iteration` times one
iteration on the wide survey, as the difference between a short run and a longer one. Times leave out loading the
program and reading and writing files. On one core they are CPU seconds, which other work on the machine hardly changes.

mice         its defaults, PMM or CART; 5 iterations; collinear columns kept
jomo         a chain of 100 iterations for each imputation, a tenth of its default; ordinal items as numbers;
             random effects for clusters
amelia       nominal and ordinal items declared; a ridge prior of 0.5% of the rows
scikit-learn IterativeImputer drawing from the posterior; 10 iterations
miceforest   its defaults, but fast matching for categories; 5 iterations
survey-kit   its `simple_model`; 5 iterations
"""

import argparse
from collections.abc import Iterator
from contextlib import redirect_stdout
from dataclasses import replace
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from gerbil.simulation.designs import Sample, wide_survey

from .imputing import FORMS
from .markdown import print_table
from .programs.running import PEERS, Outcome, run_program
from .real_tables import CASES
from .structure import SCORES, scores

Point = tuple[str, Outcome, dict[str, float | str]]

ACCURACY = ("case", "program", "seconds", "times the first", "peak MB", *SCORES)
ITERATION = ("program", "seconds an iteration", "times the first", "peak MB")
# The iterations of the short run and of the longer one.
LENGTHS = {"mice": (0, 1), "mice-pmm": (0, 1), "mice-cart": (0, 1)} | dict.fromkeys(FORMS, (5, 25))


def timing(seconds: float, first: float, bound: bool) -> tuple[str, str]:
    sign = "> " * bound
    return f"{sign}{seconds:,.{3 if seconds < 10 else 1}f}", f"{sign}{seconds / first:,.1f}" if first > 0 else ""


def first_rows(sample: Sample, rows: int | None) -> Sample:
    if rows is None:
        return sample
    rows -= rows % (sample.full[sample.wave].n_unique() if sample.wave else 1)
    return replace(sample, full=sample.full.head(rows), holed=sample.holed.head(rows))


def accuracy(options: argparse.Namespace, points: dict[str, list[Point]]) -> Iterator[tuple[object, ...]]:
    run = partial(run_program, seed=options.seed, cores=options.cores, timeout=options.timeout)
    for name in options.cases:
        case, own = first_rows(CASES[name](), options.rows), points.setdefault(name, [])
        for program in (*options.method, *(PEERS if options.peers is None else options.peers)):
            outcome = run(program, case, imputations=options.imputations, iterations=None)
            scored = scores(case, outcome.completed) if outcome.completed else {}
            own.append((program, outcome, scored))
            times = timing(outcome.seconds, own[0][1].seconds, outcome.timed_out)
            times = (f"failed: {outcome.failure}", "") if outcome.failure else times
            yield (
                name,
                f"{program} {outcome.version}",
                *times,
                outcome.megabytes,
                *(scored.get(key, "") for key in SCORES),
            )


def iteration(options: argparse.Namespace) -> Iterator[tuple[object, ...]]:
    sample = wide_survey(options.rows or 33_641, options.seed, items=options.items)
    run = partial(run_program, imputations=1, seed=options.seed, cores=options.cores, timeout=options.timeout)
    first = 0.0
    for program in (*options.method, *(("mice-pmm", "jomo") if options.peers is None else options.peers)):
        if program == "amelia":  # EM runs until it converges
            continue
        few, more = LENGTHS.get(program, (1, 2))
        short = run(program, sample, iterations=few)
        long = short if short.timed_out or short.failure else run(program, sample, iterations=more)
        seconds = (long.seconds - short.seconds) / (more - few)
        first = seconds if program == options.method[0] else first
        times = timing(seconds, first, long.timed_out)
        if short.timed_out:
            times = (f"> {short.seconds:,.0f} to set up and run {few}", "")
        yield f"{program} {long.version}", *((f"failed: {long.failure}", "") if long.failure else times), long.megabytes


def plot(points: dict[str, list[Point]], path: Path) -> None:
    """A program that timed out has no error, so it is named above its panel."""
    figure = Figure(figsize=(6.5, 3.4 * len(points)), layout="constrained")
    for axes, (case, own) in zip(figure.subplots(len(points), squeeze=False).flat, points.items(), strict=True):
        done = sorted((outcome.seconds, scored["correlations"], program) for program, outcome, scored in own if scored)
        for rank, (seconds, error, program) in enumerate(done):
            axes.plot(seconds, error, "o", color="tab:orange" if program in FORMS else "tab:blue")
            offset = (0, -13 if rank % 2 else 7)  # neighbours' names go on opposite sides
            axes.annotate(program, (seconds, error), offset, textcoords="offset points", ha="center", fontsize=8)
        late = [f"{program} > {outcome.seconds:,.0f} s" for program, outcome, _ in own if outcome.timed_out]
        axes.set(xscale="log", xlabel="seconds", ylabel="error of correlations", title="; ".join([case, *late]))
        axes.margins(0.15)
        axes.set_ylim(bottom=0)
    figure.savefig(path)


def report(path: Path, header: tuple[str, ...], rows: Iterator[tuple[object, ...]]) -> None:
    kept: list[tuple[object, ...]] = []
    print_table(header, (kept.append(row) or row for row in rows), digits=2)
    with path.open("w") as file, redirect_stdout(file):
        print_table(header, kept, digits=2)


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    arguments.add_argument("--only", choices=("accuracy", "iteration"))
    arguments.add_argument("--method", nargs="+", choices=FORMS, default=["gerbil"])
    arguments.add_argument("--peers", nargs="*", choices=PEERS, help="default: all; mice-pmm and jomo for `iteration`")
    arguments.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    arguments.add_argument("--rows", type=int, help="fewer rows, for a quick trial")
    arguments.add_argument("--items", type=int, default=284, help="of the wide survey")
    arguments.add_argument("--imputations", type=int, default=5)
    arguments.add_argument("--seed", type=int, default=1)
    arguments.add_argument("--cores", type=int, default=1)
    arguments.add_argument("--timeout", type=float, default=600, help="seconds for each run")
    arguments.add_argument("--results", type=Path, default=Path(__file__).parent / "results", help="a folder")
    options = arguments.parse_args()
    options.results.mkdir(parents=True, exist_ok=True)
    if options.only != "iteration":
        points: dict[str, list[Point]] = {}
        report(options.results / "peers-accuracy.md", ACCURACY, accuracy(options, points))
        plot(points, options.results / "peers.svg")
    if options.only != "accuracy":
        report(options.results / "peers-iteration.md", ITERATION, iteration(options))


if __name__ == "__main__":
    main()
