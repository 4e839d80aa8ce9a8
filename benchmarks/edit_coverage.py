"""Bias and coverage of a mean under a bound, a total, a bracket, a top code and an item that never falls.

python -m benchmarks.edit_coverage --replications 200 --methods gerbil
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy import stats

import gerbil

from .markdown import print_table

ROWS = 1500


class Case(NamedTuple):
    full: pl.DataFrame
    observed: pl.DataFrame
    options: dict[str, Any]


def blanked(full: pl.DataFrame, **gaps: Any) -> pl.DataFrame:
    return full.with_columns(pl.when(pl.Series(~gap)).then(name) for name, gap in gaps.items())


def bound(rng: np.random.Generator, rows: int) -> Case:
    age, x = rng.integers(18, 80, rows), rng.normal(size=rows)
    full = pl.DataFrame({"x": x, "age": age, "y": (10 + (age - 10) * rng.beta(3, 1.5, rows)).astype(int)})
    gap = rng.random(rows) < np.where(x > 0, 0.45, 0.15)
    return Case(full, blanked(full, y=gap), {"variables": {"y": {"min": 10, "max": "age"}}})


def total(rng: np.random.Generator, rows: int) -> Case:
    x = rng.normal(size=rows)
    pay, y, other = np.exp([[7], [5.5], [5]] + 0.4 * x + 0.6 * rng.normal(size=(3, rows))).round()
    y *= rng.random(rows) < 0.6
    full = pl.DataFrame({"x": x, "pay": pay, "y": y, "other": other, "total": pay + y + other})
    together = rng.random(rows) < np.where(x > 0, 0.3, 0.1)
    gaps = {name: together | (rng.random(rows) < 0.1) for name in ("pay", "y", "other")}
    return Case(full, blanked(full, **gaps, total=rng.random(rows) < 0.1), {"edits": ["pay + y + other = total"]})


def incomes(rng: np.random.Generator, rows: int) -> pl.DataFrame:
    x = rng.normal(size=rows)
    return pl.DataFrame({"x": x, "y": np.exp(10.3 + 0.4 * x + 0.6 * rng.normal(size=rows)).astype(int)})


def bracket(rng: np.random.Generator, rows: int) -> Case:
    """The rich refuse more often."""
    full = incomes(rng, rows)
    band = np.digitize(full["y"], [15_000, 30_000, 50_000, 100_000])
    gap = rng.random(rows) < np.array([0.1, 0.15, 0.3, 0.5, 0.7])[band]
    ranges = dict(enumerate([[0, 14_999], [15_000, 29_999], [30_000, 49_999], [50_000, 99_999], [100_000, None]]))
    observed = blanked(full.with_columns(band=band), y=gap, band=~gap)
    return Case(full, observed, {"variables": {"y": {"bracket": {"column": "band", "ranges": ranges}}}})


def top_code(rng: np.random.Generator, rows: int) -> Case:
    """A tenth is censored."""
    full = incomes(rng, rows)
    observed = full.with_columns(pl.col("y").clip(upper_bound=75_000))
    return Case(full, observed, {"variables": {"y": {"censored_if": "y >= 75000"}}})


def never_falls(rng: np.random.Generator, rows: int) -> Case:
    """Children ever born, over four waves with drop-out. The mean is the last wave's."""
    people = rows // 2
    y = rng.poisson(0.7, (people, 1)) + (rng.random((people, 4)) < 0.15).cumsum(1)
    full = pl.DataFrame({"id": np.arange(people).repeat(4), "wave": np.tile(range(4), people), "y": y.ravel()})
    gone = (rng.random((people, 4)) < [0, 0.15, 0.15, 0.15]).cumsum(1) > 0
    observed = blanked(full, y=gone.ravel() | (rng.random(4 * people) < 0.05))
    return Case(full, observed, {"id": "id", "wave": "wave", "edits": ["y >= previous(y)"]})


CASES = {case.__name__: case for case in (bound, total, bracket, top_code, never_falls)}


def analysed(frame: pl.DataFrame) -> tuple[float, float]:
    y = (frame.filter(wave=3) if "wave" in frame.columns else frame)["y"].to_numpy()
    return float(y.mean()), float(y.var(ddof=1) / len(y))


def score(make: Callable[..., Case], method: str, replications: int, imputations: int, iterations: int) -> list[str]:
    truth, found = analysed(make(np.random.default_rng(0), 1_000_000).full)[0], []
    for seed in range(1, replications + 1):
        case = make(np.random.default_rng(seed), ROWS)
        sizes = {"imputations": imputations, "iterations": "auto" if method == "hotdeck" else iterations}
        result = gerbil.impute(case.observed, method=method, seed=seed, **sizes, **case.options)
        means, variances = np.array([analysed(result.completed(k + 1)) for k in range(imputations)]).T
        between = (1 + 1 / imputations) * means.var(ddof=1)
        error = np.sqrt(variances.mean() + between)
        reach = stats.t.ppf(0.975, (imputations - 1) * (error**2 / max(between, 1e-300)) ** 2) * error
        found.append((means.mean() - analysed(case.full)[0], error, abs(means.mean() - truth) <= reach))
    gap, error, covered = np.array(found).T
    bias = f"{gap.mean() / truth:+.2%} ± {gap.std() / truth / np.sqrt(replications):.2%}"
    return [make.__name__, method, bias, f"{gap.mean() / error.mean():+.2f}", f"{covered.mean():.3f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    parser.add_argument("--methods", nargs="+", default=["gerbil"])
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--imputations", type=int, default=5)
    parser.add_argument("--iterations", type=int, default=20)
    given = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    sizes = given.replications, given.imputations, given.iterations
    rows = (score(CASES[name], method, *sizes) for name in given.cases for method in given.methods)
    print_table(["rule", "method", "bias", "bias in standard errors", "coverage"], rows)


if __name__ == "__main__":
    main()
