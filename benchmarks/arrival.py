"""Does an item keep its association however few answer it, and is a chain that has not arrived found out?

The item's latent has a correlation of 0.7 with a covariate. Behind a gate, 30% of those asked leave it blank; without
one, it is put to a random subsample. The correlation is measured in the imputed cells alone.

`--far-off` starts every chain from zero coefficients, `--everybody` fits every equation on all respondents, and
`--iterations` cuts the chains short. They make the wrong runs that the checks must flag.
"""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import product
from typing import Any
from unittest.mock import patch

import numpy as np
import polars as pl

import gerbil
from gerbil.simulation.designs.sample import Sample, grade, punch

from .imputing import FORMS, parser
from .markdown import print_table

CORRELATION = 0.7
KINDS = ("continuous", "binary", "ordinal", "categorical", "semicontinuous")
FEWEST_ANSWERS = 200


def design(rows: int, share: float, kind: str, gated: bool, complete: bool, seed: Any) -> Sample:
    """`share` of the respondents answer the item `y`."""
    rng = np.random.default_rng(seed)
    x, other, noise = rng.standard_normal((3, rows))
    latent = CORRELATION * x + np.sqrt(1 - CORRELATION**2) * noise
    y = {
        "continuous": latent,
        "binary": grade(latent, [0.6, 0.4]),
        "ordinal": grade(latent, [0.1, 0.2, 0.3, 0.25, 0.15]),
        "categorical": grade(latent, [0.3, 0.25, 0.25, 0.2]),
        "semicontinuous": np.maximum(latent + 0.3, 0),
    }[kind]
    asked = rng.random(rows) < (share / 0.7 if gated else 1)
    table = pl.DataFrame({"x": x, "other": 0.5 * x + other, "y": y} | ({"gate": asked * 1} if gated else {}))
    full = punch(table, {"y": ~asked})
    holes = {"y": rng.random(rows) > (0.7 if gated else share)}
    holes |= {} if complete else {name: rng.random(rows) < 0.15 for name in ("x", "other")}
    variables: dict[str, Any] = {"y": {"type": kind} | ({"asked_if": "gate = 1"} if gated else {})}
    return Sample(full, punch(full, holes), variables)


def correlation(table: pl.DataFrame, cells: pl.Series) -> float:
    return float(table.filter(cells).select(pl.corr("x", "y")).item())


def measure(sample: Sample, **settings: Any) -> tuple[float, float, float, int, bool]:
    """The true and the imputed correlation, the error of their difference, the iterations, and any flag."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = gerbil.impute(sample.holed, sample.variables, **settings)
    cells, answers = sample.holed["y"].is_null() & sample.full["y"].is_not_null(), sample.holed["y"].count()
    true = correlation(sample.full, cells)
    imputed = np.mean([correlation(result.completed(k + 1), cells) for k in range(result.imputations)])
    # The fit rests on the answers, and the truth on the deleted cells. Each imputation draws both errors again.
    error = (1 - true**2) * np.sqrt((1 / answers + 1 / cells.sum()) * (1 + 1 / result.imputations))
    flagged = any(str(each.message).startswith("The chains") for each in caught)
    return true, float(imputed), float(error), result.iterations, flagged


def handicaps(far_off: bool, everybody: bool) -> ExitStack:
    stack, latent = ExitStack(), "gerbil.methods.latent"
    if far_off:
        stack.enter_context(patch(f"{latent}.p_step.start.GRADIENT_STEPS", 0))
    if everybody:
        for name in ("APART", "RARE_ITEM", "RARE_WAVE"):
            stack.enter_context(patch(f"{latent}.model.order.{name}", 0))
    return stack


def main() -> None:
    arguments = parser(__doc__, imputations=5)
    arguments.add_argument("--rows", type=int, nargs="+", default=[2000, 200_000])
    arguments.add_argument("--shares", type=float, nargs="+", default=[0.01, 0.05, 0.3])
    arguments.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    arguments.add_argument("--far-off", action="store_true")
    arguments.add_argument("--everybody", action="store_true")
    options = arguments.parse_args()
    settings = FORMS[options.method[0]] | {key: getattr(options, key) for key in ("imputations", "iterations", "seed")}
    grid = product(options.rows, options.shares, options.kinds, (True, False), (True, False))
    outcomes = []

    def rows() -> Iterator[tuple[object, ...]]:
        for k, cell in enumerate(cell for cell in grid if cell[0] * cell[1] >= FEWEST_ANSWERS):
            true, imputed, error, iterations, flagged = measure(design(*cell, [options.seed, k]), **settings)
            outcomes.append(((imputed - true) / error, abs(imputed / true - 1), iterations, flagged))
            yield *cell, true, imputed, outcomes[-1][0], iterations, flagged

    with handicaps(options.far_off, options.everybody):
        header = "rows", "answered", "type", "gate", "complete covariates", "true", "imputed", "in errors", "iterations"
        print_table((*header, "flagged"), rows())
    z, relative, iterations, flagged = np.array(outcomes).T
    wrong = (relative > 0.1) & (np.abs(z) > 3)  # and so not by chance
    print(f"In errors: root mean square {np.sqrt(np.mean(z**2)):.2f}, largest {np.abs(z).max():.1f}.")
    print(f"Iterations: at most {iterations.max():.0f}.")
    print(
        f"Flagged: {flagged[wrong].sum():.0f} of {wrong.sum()} wrong runs, "
        f"{flagged[~wrong].sum():.0f} of {(~wrong).sum()} others."
    )


if __name__ == "__main__":
    main()
