"""The simulation of Razzak and Heumann (2019), section 7, and a three-way interaction among discrete items.

`coverage` pools their logistic regression of y on X1 to X8, in 1,000 rows. Their chance of deletion, expit(X7), takes
about a third of the cells where their text says a tenth; here it is scaled to each `--share`. X7 itself stays
complete, because otherwise it would not be missing at random.

`interaction` has three yes/no items, any two of them independent, with an even number of "yes" in 90% of the rows,
and three unrelated items. Each loses 20% of its answers. The estimate is the interaction in the logistic regression
of the third item on the other two.
"""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
import polars as pl
from scipy.special import bdtr, expit, logit

from gerbil.analysis.regression import Rows, regress
from gerbil.simulation.designs.sample import Sample, Seed, punch

from .imputing import impute, parser
from .markdown import print_table
from .replications import Fit, Record, add_options, coverage, pooled_intervals, replicate

RESPONDENTS = 1000
COVARIATES = [f"X{k}" for k in range(1, 9)]
COEFFICIENTS = np.array([0.5, -0.1, -0.1, -0.1, 0.9, -0.5, 0.2, -0.1, -0.5])
EVEN = 0.9
HEADER = ("design", "method", "replications", "mean coverage", "lowest coverage", "clearly below 0.93")


def published_design(share: float, seed: Seed) -> Sample:
    rng = np.random.default_rng(seed)
    shared, *own = rng.normal(0, 0.5, (6, RESPONDENTS))  # variances and correlations of 0.5
    x1, x2, x3, x4, x5 = (shared + np.array(own) > 0.5).astype(np.int8)
    mean = 5 * x1 - 3 * x2 + 5 * x3 - 4 * x4 + x5
    x6, x7 = rng.normal([mean, mean - 2], np.sqrt(2))
    main = -1 - 1.5 * x1 - 1.15 * x2 + 1.25 * x3 + 1.6 * x4 + 2.88 * x5 + 1.11 * x6 - 1.5 * x7
    pairs = -1.9 * x2 * x3 + 2.3 * x1 * x3 - 1.5 * x2 * x6 + 1.21 * x1 * x5 - 2.7 * x1 * x2 + 3 * x6 * x7
    x8 = (rng.random(RESPONDENTS) < expit(main + pairs - 2 * x5 * x6 * x7 + 1.2 * x1 * x2 * x3)).astype(np.int8)
    covariates = [x1, x2, x3, x4, x5, x6, x7, x8]
    y = rng.random(RESPONDENTS) < expit(COEFFICIENTS[0] + COEFFICIENTS[1:] @ covariates)
    full = pl.DataFrame(dict(zip(COVARIATES, covariates, strict=True)) | {"y": y.astype(np.int8)})
    chance = share * expit(x7) / expit(x7).mean()
    holes = {name: rng.random(RESPONDENTS) < chance for name in COVARIATES if name != "X7"}
    variables = {name: {"type": "continuous" if name in ("X6", "X7") else "binary"} for name in full.columns}
    return Sample(full, punch(full, holes), variables)


def interaction_design(seed: Seed) -> Sample:
    rng = np.random.default_rng(seed)
    a, b, *others = rng.integers(2, size=(5, RESPONDENTS), dtype=np.int8)
    full = pl.DataFrame([a, b, a ^ b ^ (rng.random(RESPONDENTS) > EVEN), *others], schema=list("abcdef"))
    holes = {name: rng.random(RESPONDENTS) < 0.2 for name in full.columns}
    return Sample(full, punch(full, holes), {name: {"type": "binary"} for name in full.columns})


def fit_logistic(outcome: pl.Series, terms: pl.DataFrame) -> Fit:
    ones = np.ones(len(outcome))
    rows = Rows(np.c_[ones, terms.to_numpy()], outcome.to_numpy().astype(float), ones, 0 * ones)
    fit = regress(lambda: [rows], ["constant", *terms.columns], "logistic")
    return fit.coefficients, fit.covariance().diagonal()


def main() -> None:
    arguments = parser(__doc__, imputations=10)
    arguments.set_defaults(method=["hybrid"])
    add_options(arguments, replications=1000)
    arguments.add_argument("--only", choices=("coverage", "interaction"))
    arguments.add_argument("--share", nargs="+", type=float, default=[0.1], help="of each covariate that is deleted")
    arguments.add_argument("--against", nargs="*", default=["gerbil", "chained"], help="methods, for the interaction")
    options = arguments.parse_args()

    def run_published(form: str, share: float, number: int) -> Record:
        tables = impute(published_design(share, [options.seed, number]), form, options, number)
        fits = [fit_logistic(table["y"], table.select(COVARIATES)) for table in tables]
        return pooled_intervals(fits, RESPONDENTS - len(COEFFICIENTS))

    def run_interaction(form: str, number: int) -> Record:
        tables = impute(interaction_design([options.seed, number]), form, options, number)
        fits = [fit_logistic(table["c"], table.select("a", "b", ab=pl.col("a") * pl.col("b"))) for table in tables]
        return pooled_intervals(fits, RESPONDENTS - 4)

    def published() -> Iterator[tuple[object, ...]]:
        for share, form in product(options.share, options.method):
            if results := replicate(f"razzak-heumann-{form}-{share}", options, partial(run_published, form, share)):
                count, covered = len(results["estimate"]), coverage(results, COEFFICIENTS)
                below = bdtr(np.round(covered * count).astype(int), count, 0.93) < 0.025
                lowest = f"{covered.min():.3f} ({['constant', *COVARIATES][covered.argmin()]})"
                yield f"{share:.0%} deleted", form, count, covered.mean(), lowest, f"{below.sum()} of {len(below)}"

    def interaction() -> Iterator[tuple[object, ...]]:
        truth = logit(EVEN) * np.array([-1, 2, 2, -4])
        for form in dict.fromkeys([*options.method, *options.against]):
            if results := replicate(f"three-way-{form}", options, partial(run_interaction, form)):
                estimates = results["estimate"][:, -1]
                yield form, len(estimates), truth[-1], estimates.mean(), coverage(results, truth)[-1]

    if options.only != "interaction":
        print_table(HEADER, published())
        print("Clearly below: by a one-sided binomial test at 2.5%.\n")
    if options.only != "coverage":
        print_table(("method", "replications", "true interaction", "mean estimate", "coverage"), interaction())


if __name__ == "__main__":
    main()
