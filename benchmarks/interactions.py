"""Does an analysis of an interaction, a curve, a spread, clusters or modes give what it would on the complete data?

Each case has an outcome `y`. The named columns lose 30% of their cells completely at random. A case's columns come in
both orders, since the order of the file must not matter.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import expit

import gerbil
from gerbil.simulation.designs.sample import Sample, punch

from .clusters import intraclass
from .imputing import FORMS, parser
from .markdown import print_table

Values = NDArray[np.float64]
Estimate = tuple[float, float]  # and its standard error


class Draws(NamedTuple):
    x: Values
    z: Values  # correlated with x
    g: Values  # a group that goes with x
    e: Values  # noise
    w: Values  # a sampling weight
    side: Values  # -1 or 1, whatever the others are
    effect: Values  # of the respondent's cluster


class Case(NamedTuple):
    outcome: Callable[[Draws], Values]
    analysis: Callable[[pl.DataFrame], Estimate]
    incomplete: str
    weighted: bool = False
    members: int = 0  # of each cluster


def regression(*terms: str, weighted: bool = False) -> Callable[[pl.DataFrame], Estimate]:
    """The last term's coefficient by least squares, with a sandwich error. Without terms, it is the mean."""

    def fit(table: pl.DataFrame) -> Estimate:
        x = np.column_stack([np.ones(len(table)), *table.select(pl.sql_expr(term).alias(term) for term in terms)])
        weights = table["w"].to_numpy() if weighted else 1
        influence, y = np.linalg.solve(x.T * weights @ x, x.T * weights), table["y"].to_numpy()
        beta = influence @ y
        return float(beta[-1]), float(np.linalg.norm(influence[-1] * (y - x @ beta)))

    return fit


def ratio_of_spreads(table: pl.DataFrame) -> Estimate:
    low, high = (table.filter(g=level)["y"].to_numpy() for level in (0, 1))
    ratio = high.std() / low.std()
    return ratio, ratio * np.sqrt(0.5 / len(low) + 0.5 / len(high))


def resemblance(table: pl.DataFrame) -> Estimate:
    values = table["y"].to_numpy().reshape(table["cluster"].n_unique(), -1)
    r, (clusters, members) = intraclass(values), values.shape
    return r, (1 - r) * (1 + (members - 1) * r) * np.sqrt(2 / (members * (members - 1) * clusters))


def differing_slopes(d: Draws) -> Values:
    return 0.2 * d.x + 0.3 * d.g + 0.6 * d.x * d.g + d.e


def product(d: Draws) -> Values:
    return 0.4 * d.x + 0.3 * d.z + 0.5 * d.x * d.z + d.e


def square(d: Draws) -> Values:
    return 0.4 * d.x - 0.5 * d.x * d.x + d.e


def differing_spreads(d: Draws) -> Values:
    return 0.3 * d.x + (1 + 2 * d.g) * d.e


def clustered(d: Draws) -> Values:
    return 0.4 * d.x + 0.85 * d.effect + d.e


def two_modes(d: Draws) -> Values:
    return 8 * d.side + 1.1 * d.x + d.e


BY_GROUP, PRODUCT, SQUARE = regression("x", "g", "x * g"), regression("x", "z", "x * z"), regression("x", "x * x")
WITHIN_MODES = regression("CAST(y > 0 AS INTEGER)", "x")
CASES = {
    "a slope that differs by a complete group": Case(differing_slopes, BY_GROUP, "xy"),
    "a slope that differs by an incomplete group": Case(differing_slopes, BY_GROUP, "xyg"),
    "a product": Case(product, PRODUCT, "xzy"),
    "a product, with a complete outcome": Case(product, PRODUCT, "xz"),
    "a square": Case(square, SQUARE, "xy"),
    "a square, with a complete outcome": Case(square, SQUARE, "x"),
    "a product, with a binary outcome": Case(lambda d: (product(d) > 0) * 1, PRODUCT, "xzy"),
    "the ratio of two complete groups' deviations": Case(differing_spreads, ratio_of_spreads, "y"),
    "the ratio of two incomplete groups' deviations": Case(differing_spreads, ratio_of_spreads, "yg"),
    "a weighted slope that varies with the weight": Case(
        lambda d: (0.3 + 0.35 * np.log(d.w)) * d.x + d.e, regression("x", weighted=True), "xy", weighted=True
    ),
    "a slope within two modes": Case(two_modes, WITHIN_MODES, "xy"),
    "a slope within two modes, with a complete outcome": Case(two_modes, WITHIN_MODES, "x"),
    "the intraclass correlation in schools of 25": Case(clustered, resemblance, "y", members=25),
    "the intraclass correlation in households of 3": Case(clustered, resemblance, "y", members=3),
}


def design(case: Case, rows: int, seed: int, reverse: bool = False) -> Sample:
    rng, members = np.random.default_rng(seed), max(case.members, 1)
    cluster = np.arange(rows // members).repeat(members)
    x, other, e = rng.standard_normal((3, len(cluster)))
    z, g = 0.3 * x + other, (rng.random(len(x)) < expit(0.3 * x)) * 1
    holes = {name: rng.random(len(x)) < 0.3 for name in case.incomplete}
    w, side, effect = rng.lognormal(0, 0.8, len(x)), rng.choice([-1, 1], len(x)), rng.standard_normal(len(x))[cluster]
    columns = {"x": x, "z": z, "g": g, "y": case.outcome(Draws(x, z, g, e, w, side, effect))}
    columns |= ({"w": w} if case.weighted else {}) | ({"cluster": cluster} if case.members else {})
    full = pl.DataFrame(dict(reversed(columns.items())) if reverse else columns)
    return Sample(full, punch(full, holes), {})


def imputed_estimate(case: Case, sample: Sample, **settings: object) -> float:
    declared = {"weight": "w" if case.weighted else None, "cluster": "cluster" if case.members else None}
    result = gerbil.impute(sample.holed, **declared, **settings)
    return float(np.mean([case.analysis(result.completed(k + 1))[0] for k in range(result.imputations)]))


def main() -> None:
    arguments = parser(__doc__, imputations=5)
    arguments.add_argument("--rows", type=int, default=10_000)
    arguments.add_argument("--only", default="", metavar="WORDS", help="the analyses whose names hold these words")
    options = arguments.parse_args()
    settings = FORMS[options.method[0]] | {key: getattr(options, key) for key in ("imputations", "iterations", "seed")}

    def rows() -> Iterator[tuple[object, ...]]:
        for k, (name, case) in enumerate(CASES.items()):
            if options.only in name:
                samples = [design(case, options.rows, options.seed + k, reverse) for reverse in (False, True)]
                imputed = (imputed_estimate(case, sample, **settings) for sample in samples)
                yield name, *case.analysis(samples[0].full), *imputed

    print_table(("analysis", "complete data", "its error", "imputed", "with the columns reversed"), rows())


if __name__ == "__main__":
    main()
