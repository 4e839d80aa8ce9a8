"""Imputations that share their warm-up, beside independent chains of full length, on the same tables.

The size from which a warm-up is shared is lowered to `--rows`. How fast a chain forgets, and how far a sample lies from
everybody in posterior errors, depend on the shares that are missing and sampled, and not on the size.
The file is sorted by `x`, on which the gaps depend.
"""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import ndtri
from scipy.stats import t as student

import gerbil
from gerbil.mcmc import sharing

from .markdown import print_table

Doubles = NDArray[np.float64]
CORRELATION, RARE = 0.5, 0.03
TRUTHS = {
    "mean of y": 0,
    "mean of y times z": CORRELATION,
    "share of a 3% item": RARE,
    "share of an ordinal item's top level": 0.1,
}


def draw(rows: int, missing: float, seed: int) -> pl.DataFrame:
    """All latents correlate alike. Each item but `x` has its own gaps, more of them where `x` is high."""
    rng = np.random.default_rng([seed, round(100 * missing)])
    latents = CORRELATION**0.5 * rng.standard_normal(rows) + (1 - CORRELATION) ** 0.5 * rng.standard_normal((5, rows))
    x, y, z, rare, grade = latents[:, latents[0].argsort()]
    items = {"y": y, "z": z, "rare": 1 * (rare > ndtri(1 - RARE)), "grade": ndtri([0.2, 0.5, 0.9]).searchsorted(grade)}
    holed = {
        name: pl.Series(values).set(pl.Series(0.4 * x + 0.84**0.5 * rng.standard_normal(rows) > -ndtri(missing)), None)
        for name, values in items.items()
    }
    return pl.DataFrame({"x": x} | holed)


def analyse(frame: pl.DataFrame, iterations: int | str, seed: int) -> tuple[Doubles, Doubles, int, bool]:
    """[imputation, estimand] estimates and their variances; the iterations; and whether the chains were flagged."""
    with warnings.catch_warnings(action="ignore"):
        result = gerbil.impute(frame, {"rare": "binary", "grade": "ordinal"}, iterations=iterations, seed=seed)  # type: ignore[arg-type]
    terms = pl.col("y"), (pl.col("y") * pl.col("z")).alias("yz"), pl.col("rare"), pl.col("grade") == 3
    values = np.array([result.completed(k + 1).select(terms).cast(pl.Float64).to_numpy() for k in range(5)])
    flagged = any(change.kind == "convergence" for change in result.changes)
    return values.mean(1), values.var(1) / len(frame), result.iterations, flagged


def summarise(estimates: Doubles, variances: Doubles) -> tuple[Doubles, Doubles, Doubles]:
    """From [replication, imputation, estimand], by Rubin's rules: coverage, variance between, and root mean square."""
    m, errors = estimates.shape[1], estimates.mean(1) - np.array(list(TRUTHS.values()))
    between = estimates.var(1, ddof=1)
    total = variances.mean(1) + (1 + 1 / m) * between
    freedom = (m - 1) * (total / ((1 + 1 / m) * between)) ** 2
    covered = np.abs(errors) < student.ppf(0.975, freedom) * np.sqrt(total)
    return covered.mean(0), between.mean(0), np.sqrt((errors**2).mean(0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for flag, default in {"rows": 16_000, "replications": 40, "full-length": 100}.items():
        parser.add_argument(f"--{flag}", type=int, default=default)
    parser.add_argument("--missing", type=float, nargs="+", default=[0.25, 0.6])
    given = parser.parse_args()
    sharing.SHARED_FROM = given.rows
    lengths = []

    def rows() -> Iterator[tuple[object, ...]]:
        for missing in given.missing:
            frames = (draw(given.rows, missing, seed) for seed in range(given.replications))
            runs = [[analyse(each, way, k) for way in ("auto", given.full_length)] for k, each in enumerate(frames)]
            shared, full = ([np.array(part) for part in zip(*own, strict=True)] for own in zip(*runs, strict=True))
            lengths.append((f"{missing:.0%}", np.median(shared[2]), shared[2].max(), shared[3].sum(), full[3].sum()))
            ours, theirs = np.array(summarise(*shared[:2])), np.array(summarise(*full[:2]))
            for name, (covered, *others), (usual, *alike) in zip(TRUTHS, ours.T, theirs.T, strict=True):
                yield f"{missing:.0%}", name, f"{covered:.1%}", f"{usual:.1%}", *np.divide(others, alike)

    header = "coverage: shared", "independent", "shared over independent: variance between", "root mean square error"
    print_table(["missing", "estimand", *header], rows())
    print_table(["missing", "iterations: median", "most", "flagged: shared", "independent"], lengths, 0)


if __name__ == "__main__":
    main()
