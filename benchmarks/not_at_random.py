"""Bias and coverage when the gaps are not at random by a known shift.

python -m benchmarks.not_at_random --replications 400
"""

import argparse
import warnings

import numpy as np
import polars as pl
from scipy.special import expit, ndtr

import gerbil

SHIFT, ROWS = 0.5, 1000
CUTS = np.array([-1.0, 0.0, 1.0])
KINDS = {
    "continuous": lambda latent: latent,
    "ordinal": lambda latent: np.digitize(latent, CUTS).astype(float),
    "binary": lambda latent: (latent > 0).astype(float),
}


def latents(rng: np.random.Generator, rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x, whether y is missing, and y's latent mean. Without the shift, that latent is standard normal."""
    x = rng.normal(size=rows)
    missing = rng.random(rows) < expit(0.7 * x - 0.8)
    return x, missing, 0.6 * x + SHIFT * missing


def truths(kind: str) -> np.ndarray:
    """The mean of y, its slope on x, and the mean of w."""
    x, _, mean = latents(np.random.default_rng(0), 4_000_000)
    cuts = {"ordinal": CUTS, "binary": [0]}.get(kind, [])
    y = sum(ndtr((mean - cut) / 0.8) for cut in cuts) if len(cuts) else mean
    return np.array([y.mean(), np.polyfit(x, y, 1)[0], y.mean()])


def replicate(kind: str, seed: int, imputations: int) -> np.ndarray:
    """[(estimate, lower, upper), quantity]. w follows y, and is missing where y is."""
    rng = np.random.default_rng([seed, 1])
    x, missing, mean = latents(rng, ROWS)
    y = KINDS[kind](mean + 0.8 * rng.normal(size=ROWS))
    w = y + 0.5 * rng.normal(size=ROWS)
    frame = pl.DataFrame({"x": x, "y": np.where(missing, np.nan, y), "w": np.where(missing, np.nan, w)})
    variables = {"y": {"type": kind, "not_at_random": {"shift": SHIFT}}}
    result = gerbil.impute(frame, variables, imputations=imputations, iterations=20, seed=seed)
    fits = (result.pool(formula) for formula in ("y", "y ~ x", "w"))
    return np.array([[each[-1] for each in (fit.estimate, *fit.interval())] for fit in fits]).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--imputations", type=int, default=5)
    parser.add_argument("--kinds", nargs="+", default=list(KINDS), choices=KINDS)
    given = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    print("| y | quantity | truth | bias | its Monte Carlo error | coverage |\n|---|---|---|---|---|---|")
    for kind in given.kinds:
        truth = truths(kind)
        found = np.array([replicate(kind, seed, given.imputations) for seed in range(given.replications)])
        estimates, covered = found[:, 0], ((found[:, 1] <= truth) & (truth <= found[:, 2])).mean(axis=0)
        bias, error = estimates.mean(axis=0) - truth, estimates.std(axis=0) / np.sqrt(len(found))
        for at, name in enumerate(("mean of y", "slope of y on x", "mean of w")):
            print(
                f"| {kind} | {name} | {truth[at]:.3f} | {bias[at]:.4f} | {error[at]:.4f} | {covered[at]:.3f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
