"""What `from_last_run: keep` costs statistically, after 30 nights of new respondents.

The nights are played in memory, by the pipeline's rule: a respondent is imputed once, on arrival, from the last fit,
and the model is fitted anew when the respondents have grown by a tenth. A fresh run on the last night is the yardstick.
"""

import argparse
import warnings

import numpy as np
import polars as pl

import gerbil
from gerbil_pipeline.nightly.building import REFIT_SHARE

from .markdown import print_table
from .replications import Fit, Record, add_options, coverage, pooled_intervals, replicate, root_mean_square

NIGHTS, SLOPE = 30, 0.6
GROWTH = {"1% a night": (1000, 10), "fourfold": (300, 31)}  # respondents on the first night, and on each later one
TRUTH = {"mean of y": 0.0, "slope of y on x": SLOPE}


def survey(rows: int, rng: np.random.Generator) -> pl.DataFrame:
    """y is missing for about 40%, more often where x is high."""
    x = rng.normal(size=rows)
    y = pl.Series(SLOPE * x + 0.8 * rng.normal(size=rows))
    return pl.DataFrame({"x": x, "y": y.set(pl.Series(rng.logistic(size=rows) < 0.5 * x - 0.4), None)})


def analyse(table: pl.DataFrame) -> Fit:
    x, y = table["x"].to_numpy(), table["y"].to_numpy()
    (slope, _), covariance = np.polyfit(x, y, 1, cov=True)
    return np.array([y.mean(), slope]), np.array([y.var(ddof=1) / len(y), covariance[0, 0]])


def replication(number: int, first: int, nightly: int, options: argparse.Namespace) -> Record:
    frame = survey(first + (NIGHTS - 1) * nightly, np.random.default_rng([options.seed, number]))
    copies = range(1, options.imputations + 1)

    def fit(rows: int, night: int) -> gerbil.Result:
        seed = (options.seed * 10**6 + number) * 100 + night
        return gerbil.impute(frame[:rows], imputations=options.imputations, iterations=options.iterations, seed=seed)

    last, fitted = fit(first, 0), first
    kept = [[last.completed(k)] for k in copies]
    for night, rows in enumerate(range(first + nightly, len(frame) + 1, nightly), 1):
        refit = rows - fitted > REFIT_SHARE * fitted
        waiting = frame[fitted : rows - nightly * refit]  # who came since the fit, all drawn from its parameters
        if len(waiting) and (refit or rows == len(frame)):
            applied = last.apply(waiting)
            kept = [[*tables, applied.completed(k)] for k, tables in zip(copies, kept, strict=True)]
        if refit:
            last, fitted = fit(rows, night), rows
            kept = [[*tables, last.completed(k)[-nightly:]] for k, tables in zip(copies, kept, strict=True)]
    fresh = fit(len(frame), NIGHTS)
    ways = [[pl.concat(tables) for tables in kept], [fresh.completed(k) for k in copies]]
    pooled = [pooled_intervals(list(map(analyse, tables)), len(frame) - 2) for tables in ways]
    return {field: [each[field] for each in pooled] for field in pooled[0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_options(parser, replications=200)
    for flag, default in {"imputations": 5, "iterations": 15, "seed": 1}.items():
        parser.add_argument(f"--{flag}", type=int, default=default)
    options, truth, rows = parser.parse_args(), np.array(list(TRUTH.values())), []
    warnings.simplefilter("ignore", RuntimeWarning)
    for name, (first, nightly) in GROWTH.items():
        results = replicate(f"nights-{first}", options, lambda k: replication(k, first, nightly, options))  # noqa: B023
        errors, widths = results["estimate"] - truth, (results["upper"] - results["lower"]).mean(0)
        figures = errors.mean(0), root_mean_square(errors), coverage(results, truth), widths
        for k, parameter in enumerate(TRUTH):
            rows += [
                (name, parameter, way, *(each[j, k] for each in figures)) for j, way in enumerate(("keep", "fresh"))
            ]
    print_table(["growth", "parameter", "run", "bias", "RMSE", "coverage", "width"], rows)


if __name__ == "__main__":
    main()
