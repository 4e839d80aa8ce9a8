"""The simulations of van Buuren et al. (2006), sections 3 to 5: coverage of 95% intervals under four mechanisms.

The paper resamples Irish wind speeds and a mammography survey. These populations are made up, in the same form: six
normal stations with correlations from 0.59 to 0.84, and six discrete items. Each replication draws 400 new rows.

linear, logistic, polytomous   one item, which follows that regression on complete ones, loses half its values
continuous, mixed              62.5% of the rows lose two of four items, in the paper's four patterns

The estimates are the means or shares of the incomplete items, the shares below their quartiles, and their
correlations with all others. `linear` and `continuous` run once for each `--numeric` method; the paper used `normal`.
"""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import bdtr, expit, ndtri

import gerbil
from gerbil.simulation.amputation import MECHANISMS
from gerbil.simulation.designs.sample import Sample, grade

from .imputing import impute, parser
from .markdown import print_table
from .replications import Fit, Record, add_options, coverage, pooled_intervals, replicate

RESPONDENTS = 400
NAMES = ("y1", "y2", "y3", "y4", "x1", "x2")
LOADINGS = np.array([0.88, 0.77, 0.92, 0.87, 0.91, 0.77])
PAIRS = (("y1", "y3"), ("y1", "y2"), ("y3", "y4"), ("y2", "y4"))
QUARTILES = ndtri([0.25, 0.5, 0.75])
SHARES = ((0.57, 0.25, 0.18), (0.27, 0.73), (0.13, 0.87), (0.05, 0.25, 0.7), (0.89, 0.11), (0.3, 0.25, 0.25, 0.2))
# For each study: the types of the incomplete items.
STUDIES = {
    "linear": ("continuous",),
    "logistic": ("binary",),
    "polytomous": ("categorical",),
    "continuous": ("continuous",) * 4,
    "mixed": ("categorical", "binary", "binary", "categorical"),
}
HEADER = (
    "study", "method", "mechanism", "replications", "mean coverage", "lowest coverage", "clearly below 0.93",
    "largest bias / sd",
)  # fmt: skip


def population(study: str, rows: int, rng: np.random.Generator) -> pl.DataFrame:
    discrete = study in ("polytomous", "mixed")
    loadings = LOADINGS[:, None] * (0.65 if discrete else 1)
    values = list(loadings * rng.standard_normal(rows) + np.sqrt(1 - loadings**2) * rng.standard_normal((6, rows)))
    if discrete:
        values = [grade(latent, shares) for latent, shares in zip(values, SHARES, strict=True)]
    if study == "logistic":
        values[0] = (rng.random(rows) < expit(np.array([1.0, 0.1, 1.6, 0.2, 0.1]) @ values[1:])).astype(np.int8)
    if study == "polytomous":
        slopes = np.array([[0, 0, 0, 0, 0], [1.6, 1.2, 0.5, 1.3, -0.3], [0.7, 0.9, 0.1, 1.0, -0.2]])
        utilities = np.array([[0], [-3.6], [-2.5]]) + slopes @ values[1:] + rng.gumbel(size=(3, rows))
        values[0] = utilities.argmax(axis=0).astype(np.int8)
    return pl.DataFrame(dict(zip(NAMES, values, strict=True)))


def draw_sample(study: str, method: str | None, mechanism: str, seed: list[int]) -> Sample:
    rng = np.random.default_rng(seed)
    full, kinds = population(study, RESPONDENTS, rng), STUDIES[study]
    share, patterns = (0.5, ["y1"]) if len(kinds) == 1 else (0.625, PAIRS)
    holed = gerbil.ampute(full, share=share, mechanism=mechanism, patterns=patterns, seed=int(rng.integers(2**31)))
    named = {"method": method} if method else {}
    variables: dict[str, dict[str, Any]] = {
        name: {"type": kind} | named for name, kind in zip(NAMES, kinds, strict=False)
    }
    return Sample(full, holed, variables)


def influences(study: str, table: pl.DataFrame) -> Iterator[tuple[str, float, NDArray[np.float64]]]:
    """Each estimate with each row's influence on it. Correlations are on Fisher's scale."""
    columns = table.to_numpy().T.astype(float)
    scores = (columns - columns.mean(1, keepdims=True)) / columns.std(1, keepdims=True)
    for j, kind in enumerate(STUDIES[study]):
        name, values = NAMES[j], columns[j]
        if kind == "continuous":
            averaged = {f"mean {name}": values} | {f"{name} < Q{k + 1}": values < q for k, q in enumerate(QUARTILES)}
        else:
            averaged = {f"{name} = {level}": values == level for level in (range(3) if kind == "categorical" else [1])}
        yield from ((label, each.mean(), each - each.mean()) for label, each in averaged.items())
        for k in range(j + 1, len(NAMES)):
            r = np.mean(scores[j] * scores[k])
            influence = scores[j] * scores[k] - r * (scores[j] ** 2 + scores[k] ** 2) / 2
            yield f"r({name}, {NAMES[k]})", np.arctanh(r), influence / (1 - r**2)


def analyse(study: str, table: pl.DataFrame) -> Fit:
    _, estimates, rows = zip(*influences(study, table), strict=True)
    return np.array(estimates), np.var(rows, axis=1, ddof=1) / table.height


def main() -> None:
    arguments = parser(__doc__, imputations=5)
    arguments.set_defaults(method=["chained"], iterations=5)
    add_options(arguments, replications=1000)
    arguments.add_argument("--study", nargs="+", choices=STUDIES, default=list(STUDIES))
    arguments.add_argument("--numeric", nargs="+", choices=("normal", "pmm", "residual"), default=["normal", "pmm"])
    arguments.add_argument("--mechanism", nargs="+", choices=MECHANISMS, default=list(MECHANISMS))
    options = arguments.parse_args()

    def run(study: str, form: str, method: str | None, mechanism: str, number: int) -> Record:
        sample = draw_sample(study, method, mechanism, [options.seed, number, list(MECHANISMS).index(mechanism)])
        fits = [analyse(study, table) for table in impute(sample, form, options, number)]
        return pooled_intervals(fits, RESPONDENTS - 1)

    def rows() -> Iterator[tuple[object, ...]]:
        for study, form in product(options.study, options.method):
            everyone = population(study, 1_000_000, np.random.default_rng(0))
            labels, truth = zip(*((label, value) for label, value, _ in influences(study, everyone)), strict=True)
            methods = options.numeric if form == "chained" and "continuous" in STUDIES[study] else [None]
            for method, mechanism in product(methods, options.mechanism):
                name = f"van-buuren-{study}-{form}-{method or 'default'}-{mechanism}"
                if results := replicate(name, options, partial(run, study, form, method, mechanism)):
                    count, covered = len(results["estimate"]), coverage(results, np.array(truth))
                    below = bdtr(np.round(covered * count).astype(int), count, 0.93) < 0.025
                    errors = results["estimate"] - truth
                    lowest = f"{covered.min():.3f} ({labels[covered.argmin()]})"
                    yield (
                        study, method or form, mechanism, count, covered.mean(), lowest,
                        f"{below.sum()} of {len(below)}", np.abs(errors.mean(0) / errors.std(0)).max(),
                    )  # fmt: skip

    print_table(HEADER, rows())
    print("Clearly below: by a one-sided binomial test at 2.5%.")


if __name__ == "__main__":
    main()
