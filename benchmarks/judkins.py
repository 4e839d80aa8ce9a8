"""The hard panel of Judkins and colleagues: impossible results, and coverage of 95% intervals.

Eleven measures are followed, as in the paper. Each has a mean at every wave, a change from each wave to the next and
from the first to the last, and a correlation with the wave before. The truth is their value among 400,000 people.
`benchmarks/judkins_panel.py` says which formulas of the design are the paper's and which are ours.
"""

from collections.abc import Iterator
from functools import partial
from typing import get_args

import numpy as np
import polars as pl
from numpy.typing import NDArray

from .imputing import FORMS, impute, parser
from .judkins_panel import EMPLOYED, INACTIVE, UNEMPLOYED, Attrition, impossible, judkins_panel
from .markdown import print_table
from .replications import Fit, Record, add_options, coverage, pooled_intervals, replicate

WAVES = 10
MEASURES = {
    **{
        name: pl.col(name)
        for name in ("wellbeing", "abuse", "prison", "mental_health", "cigarettes", "hours", "income")
    },
    "employed": pl.col("labour") == EMPLOYED,
    "unemployed": pl.col("labour") == UNEMPLOYED,
    "inactive": pl.col("labour") == INACTIVE,
    "smoker": pl.col("cigarettes") > 0,
}
FAMILIES = ("wave means", "changes", "lag correlations")


def mean(values: NDArray[np.float64]) -> tuple[float, float]:
    return values.mean(), values.var(ddof=1) / len(values)


def correlation(x: NDArray[np.float64], y: NDArray[np.float64]) -> tuple[float, float]:
    """Fisher's z. Its variance comes from the influence function, since 1 / (n - 3) holds only for normal data."""
    x, y = (x - x.mean()) / x.std(), (y - y.mean()) / y.std()
    r = np.mean(x * y)
    return np.arctanh(r), mean((x * y - r * (x * x + y * y) / 2) / (1 - r * r))[1]


def statistics(table: pl.DataFrame) -> Iterator[tuple[str, str, tuple[float, float]]]:
    """The family, the name, and the estimate with its variance."""
    for column in table.select(**MEASURES).cast(pl.Float64):
        name, at = column.name, dict(enumerate(column.to_numpy().reshape(-1, WAVES).T.copy(), 1))
        first = 2 if name == "prison" else 1  # nobody is in prison at wave 1
        for wave in range(first, WAVES + 1):
            yield "wave means", f"{name} {wave}", mean(at[wave])
        for before, after in (*((wave, wave + 1) for wave in range(first, WAVES)), (first, WAVES)):
            yield "changes", f"{name} {before} to {after}", mean(at[after] - at[before])
        for wave in range(first, WAVES):
            yield "lag correlations", f"{name} {wave} with {wave + 1}", correlation(at[wave], at[wave + 1])


def analyse(table: pl.DataFrame) -> Fit:
    estimates, variances = np.array([fit for _, _, fit in statistics(table)]).T
    return estimates, variances


def main() -> None:
    arguments = parser(__doc__, imputations=5)
    arguments.set_defaults(method=["gerbil", "hotdeck", "hotdeck-published"])
    add_options(arguments, replications=200)
    arguments.add_argument("--people", type=int, default=2000)
    arguments.add_argument("--attrition", choices=get_args(Attrition), default="ignorable")
    arguments.add_argument("--each", action="store_true", help="list every measure too")
    options = arguments.parse_args()

    def run(form: str, number: int) -> Record:
        sample = judkins_panel(options.people, [options.seed, number], WAVES, options.attrition)
        completed = impute(sample, form, options, number) if form in FORMS else [sample.full] * 2
        intervals = pooled_intervals([analyse(table) for table in completed], options.people - 1)
        return intervals | {"impossible": sum(map(impossible, completed))}

    truth = np.mean([analyse(judkins_panel(20_000, [0, 0, k + 1], WAVES).full)[0] for k in range(20)], axis=0)
    families, names = np.array([row[:2] for row in statistics(judkins_panel(waves=WAVES).full)]).T
    measures = np.array([name.split()[0] for name in names])
    summary = []
    # Nothing deleted: the coverage that these analyses have by themselves, and the spread that chance gives it.
    for form in ("complete data", *options.method):
        study = f"judkins-{form.replace(' ', '-')}-{options.attrition}-{options.people}"
        results = replicate(study, options, partial(run, form))
        if not results:
            continue
        covered = coverage(results, truth)
        by_measure = np.array([[covered[(measures == m) & (families == f)].mean() for f in FAMILIES] for m in MEASURES])
        if options.each:
            print_table((form, *FAMILIES), ((name, *row) for name, row in zip(MEASURES, by_measure, strict=True)))
        for family, averages in zip(FAMILIES, by_measure.T, strict=True):
            own = covered[families == family]
            summary.append((
                form, family, len(results["seconds"]), own.mean(),
                f"{averages.min():.3f} ({list(MEASURES)[averages.argmin()]})",
                f"{own.min():.3f} ({names[families == family][own.argmin()]})", f"{(own < 0.9).sum()} of {len(own)}",
                results["impossible"].sum(), results["seconds"].mean() / options.imputations,
            ))  # fmt: skip
    header = ("method", "statistics", "replications", "mean coverage", "lowest measure", "lowest statistic")
    print_table((*header, "under 0.90", "impossible rows", "seconds a draw"), summary)


if __name__ == "__main__":
    main()
