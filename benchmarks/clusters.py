"""Do imputations keep the resemblance within clusters, and does the interval of a cluster-level slope cover?

The outcome has a random intercept, and depends on a trait of the cluster and on a covariate. It is missing at random:
for 30% of respondents by the covariate, and for a tenth of whole clusters by the trait. The analysis regresses the
clusters' mean outcomes on the trait.
"""

from functools import partial

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import expit

import gerbil

from .imputing import FORMS, parser
from .markdown import print_table
from .replications import Fit, Record, add_options, coverage, pooled_intervals, replicate

DESIGNS = {"schools": (100, 25), "households": (800, 3)}  # clusters, and members of each
SLOPE = 0.3 + 0.4 * 0.5  # directly, and through the covariate


def draw(clusters: int, size: int, rng: np.random.Generator) -> tuple[pl.DataFrame, pl.DataFrame]:
    cluster = np.arange(clusters).repeat(size)
    trait, effect, other_effect = rng.standard_normal((3, clusters))[:, cluster]
    covariate = 0.5 * trait + rng.standard_normal(len(cluster))
    outcome = 0.3 * trait + 0.4 * covariate + 0.7 * effect + rng.standard_normal(len(cluster))
    other = 0.4 * outcome + 0.4 * effect + 0.5 * other_effect + rng.standard_normal(len(cluster)) > 0
    full = pl.DataFrame({"cluster": cluster, "trait": trait, "covariate": covariate, "y": outcome, "other": other})
    absent = rng.random(clusters)[cluster] < expit(trait - 2.5)
    holes = {"y": absent | (rng.random(len(full)) < expit(covariate - 1)), "other": rng.random(len(full)) < 0.2}
    return full, full.with_columns(full[name].set(pl.Series(mask), None) for name, mask in holes.items())


def intraclass(values: NDArray[np.float64]) -> float:
    """By analysis of variance, of [cluster, member]."""
    size, within = values.shape[1], values.var(1, ddof=1).mean()
    between = size * values.mean(1).var(ddof=1)
    return float((between - within) / (between + (size - 1) * within))


def slope(table: pl.DataFrame) -> Fit:
    means = table.group_by("cluster").mean()
    estimates, covariance = np.polyfit(means["trait"], means["y"], 1, cov=True)
    return estimates[:1], covariance[0, :1]


def run(design: str, method: str, settings: dict[str, int], number: int) -> Record:
    clusters, size = DESIGNS[design]
    full, holed = draw(clusters, size, np.random.default_rng([settings["seed"], number]))
    result = gerbil.impute(holed, cluster="cluster", **FORMS[method], **settings | {"seed": settings["seed"] + number})
    tables = [result.completed(k + 1) for k in range(result.imputations)]
    true, *drawn = (intraclass(each["y"].to_numpy().reshape(clusters, size)) for each in (full, *tables))
    return pooled_intervals(list(map(slope, tables)), clusters - 2) | {"true": true, "imputed": np.mean(drawn)}


def main() -> None:
    arguments = parser(__doc__, imputations=5)
    add_options(arguments, replications=1000)
    options, rows = arguments.parse_args(), []
    settings = {name: getattr(options, name) for name in ("imputations", "iterations", "seed")}
    for design in DESIGNS:
        for method in options.method:
            found = replicate(f"clusters-{design}-{method}", options, partial(run, design, method, settings))
            means = (found[name].mean() for name in ("true", "imputed", "estimate"))
            rows.append((design, method, len(found["true"]), *means, coverage(found, np.array([SLOPE]))[0]))
    header = ("design", "method", "replications", "true correlation", "imputed correlation", "slope", "coverage")
    print_table(header, rows)


if __name__ == "__main__":
    main()
