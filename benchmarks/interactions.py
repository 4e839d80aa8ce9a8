"""Does an analysis of an interaction or a curve give what it would on the complete data?

Each case has an outcome `y`. The named columns lose 30% of their cells completely at random. A case's columns come in
both orders, since the order of the file must not matter.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import expit

from gerbil.simulation.designs.sample import Sample, punch

from .imputing import impute, parser
from .markdown import print_table


class Case(NamedTuple):
    outcome: Callable[..., np.ndarray]  # of the columns below and some noise
    terms: tuple[str, ...]  # of the analysis, the last of which is compared
    incomplete: str


def differing_slopes(x, z, g, e):
    return 0.2 * x + 0.3 * g + 0.6 * x * g + e


def product(x, z, g, e):
    return 0.4 * x + 0.3 * z + 0.5 * x * z + e


def square(x, z, g, e):
    return 0.4 * x - 0.5 * x * x + e


CASES = {
    "a slope that differs by a complete group": Case(differing_slopes, ("x", "g", "x * g"), "xy"),
    "a slope that differs by an incomplete group": Case(differing_slopes, ("x", "g", "x * g"), "xyg"),
    "a product": Case(product, ("x", "z", "x * z"), "xzy"),
    "a product, with a complete outcome": Case(product, ("x", "z", "x * z"), "xz"),
    "a square": Case(square, ("x", "x * x"), "xy"),
    "a square, with a complete outcome": Case(square, ("x", "x * x"), "x"),
    "a product, with a binary outcome": Case(
        lambda x, z, g, e: (e < 0.4 * x + 0.3 * z + 0.5 * x * z) * 1, ("x", "z", "x * z"), "xzy"
    ),
}


def design(case: Case, rows: int, seed: int, reverse: bool = False) -> Sample:
    rng = np.random.default_rng(seed)
    x, other, e = rng.standard_normal((3, rows))
    z, g = 0.3 * x + other, (rng.random(rows) < expit(0.3 * x)) * 1
    columns = {"x": x, "z": z, "g": g, "y": case.outcome(x, z, g, e)}
    full = pl.DataFrame(dict(reversed(columns.items())) if reverse else columns)
    return Sample(full, punch(full, {name: rng.random(rows) < 0.3 for name in case.incomplete}), {})


def estimate(case: Case, table: pl.DataFrame) -> tuple[float, float]:
    """The last coefficient by least squares, and its standard error."""
    x = np.c_[np.ones(len(table)), table.select(pl.sql_expr(term).alias(term) for term in case.terms).to_numpy()]
    beta, (squares,), *_ = np.linalg.lstsq(x, table["y"].to_numpy())
    return float(beta[-1]), float(np.sqrt(np.linalg.inv(x.T @ x)[-1, -1] * squares / len(x)))


def main() -> None:
    arguments = parser(__doc__, imputations=5)
    arguments.add_argument("--rows", type=int, default=10_000)
    options = arguments.parse_args()

    def rows() -> Iterator[tuple[object, ...]]:
        for k, (name, case) in enumerate(CASES.items()):
            samples = [design(case, options.rows, options.seed + k, reverse) for reverse in (False, True)]
            true, error = estimate(case, samples[0].full)
            imputed = (
                [estimate(case, table)[0] for table in impute(each, options.method[0], options)] for each in samples
            )
            yield name, true, error, *map(np.mean, imputed)

    print_table(("analysis", "complete data", "its error", "imputed", "with the columns reversed"), rows())


if __name__ == "__main__":
    main()
