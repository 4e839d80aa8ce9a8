"""Do 95% intervals cover an interaction, and a weighted mean, when answers are missing at random?

interaction     y = 0.4 x + 0.3 z + 0.5 x z + noise. x and y lose about 30%, more often as z falls and as it rises.
weighted mean   The slope of y on x grows with the weight. y loses about 35%, more often as x and the weight rise.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import expit

import gerbil
from gerbil.simulation.designs.sample import punch

from .imputing import FORMS, parser
from .interactions import PRODUCT, Estimate, regression
from .markdown import print_table
from .replications import Record, add_options, coverage, pooled_intervals, replicate

ROWS = 2000
LOG_SPREAD = 0.5  # of the weights. In the population, their logarithm's mean is the square of this.


def with_interaction(rng: np.random.Generator) -> pl.DataFrame:
    z, other, noise = rng.standard_normal((3, ROWS))
    x = 0.3 * z + other
    full = pl.DataFrame({"x": x, "z": z, "y": 0.4 * x + 0.3 * z + 0.5 * x * z + noise})
    return punch(full, {"x": rng.random(ROWS) < expit(-1 - 0.7 * z), "y": rng.random(ROWS) < expit(0.7 * z - 1)})


def with_weights(rng: np.random.Generator) -> pl.DataFrame:
    x, u, noise = rng.standard_normal((3, ROWS))
    full = pl.DataFrame({"x": x, "w": np.exp(LOG_SPREAD * u), "y": 0.4 * u + (0.5 + 0.3 * u) * x + noise})
    return punch(full, {"y": rng.random(ROWS) < expit(0.7 * x + 0.5 * u - 0.7)})


class Study(NamedTuple):
    draw: Callable[[np.random.Generator], pl.DataFrame]
    analysis: Callable[[pl.DataFrame], Estimate]
    truth: float
    weight: str | None = None


STUDIES = {
    "interaction": Study(with_interaction, PRODUCT, 0.5),
    "weighted mean": Study(with_weights, regression(weighted=True), 0.4 * LOG_SPREAD, "w"),
}


def run(study: Study, method: str, settings: dict[str, int], number: int) -> Record:
    holed = study.draw(np.random.default_rng([settings["seed"], number]))
    result = gerbil.impute(
        holed, weight=study.weight, **FORMS[method], **settings | {"seed": settings["seed"] + number}
    )
    fits = (study.analysis(result.completed(k + 1)) for k in range(result.imputations))
    return pooled_intervals([(np.array([value]), np.array([error**2])) for value, error in fits], ROWS - 4)


def main() -> None:
    arguments = parser(__doc__, imputations=5)
    add_options(arguments, replications=300)
    options, rows = arguments.parse_args(), []
    settings = {name: getattr(options, name) for name in ("imputations", "iterations", "seed")}
    for name, study in STUDIES.items():
        for method in options.method:
            found = replicate(f"{name.replace(' ', '-')}-{method}", options, partial(run, study, method, settings))
            estimates, covered = found["estimate"], coverage(found, np.array([study.truth]))[0]
            rows.append((name, method, len(estimates), study.truth, estimates.mean(), estimates.std(), covered))
    print_table(("estimate", "method", "replications", "truth", "mean", "deviation", "coverage"), rows)


if __name__ == "__main__":
    main()
