"""The simulation of Robbins's preprint, appendix A.2."""

from typing import Any, Literal

import numpy as np
import polars as pl
from scipy.special import expit

from .sample import Sample, Seed, punch

CATEGORY_EFFECTS = np.array([1 / 3, 1 / 5, -1 / 3, -1 / 5])  # both gamma and rho
LOGISTIC_SLOPES = np.array([1 / 2, -1 / 2, -1 / 3, 1 / 3])  # xi
MISSINGNESS_SLOPES = {"X1": 1 / 2, "X3": 1, "X4": -1, "X5": 3 / 4, "X6": -1 / 2}
# The preprint prints +log 2, which deletes two thirds of the cells and not the third that it states.
MISSINGNESS_INTERCEPT = -np.log(2)


def six_variables(respondents: int = 2000, seed: Seed = 1, *, mechanism: Literal["MCAR", "MAR"] = "MAR") -> Sample:
    """X1 is categorical, X2 and X3 continuous, X4 and X6 binary, X5 ordinal. All but X2 lose about a third."""
    rng = np.random.default_rng(seed)
    category = rng.integers(4, size=respondents)
    psi = (rng.standard_normal((4, respondents)) + rng.standard_normal(respondents)) / np.sqrt(2)
    z2, z3, z4, z5 = CATEGORY_EFFECTS[category] + psi
    chance = expit(CATEGORY_EFFECTS[category] + LOGISTIC_SLOPES @ psi)
    full = pl.DataFrame(
        {
            "X1": (category + 1).astype(np.int8),
            "X2": z2,
            "X3": z3,
            "X4": (z4 <= 0).astype(np.int8),
            "X5": (np.searchsorted([-1.5, 0, 1.5], z5) + 1).astype(np.int8),
            "X6": (rng.random(respondents) < chance).astype(np.int8),
        }
    )
    driver = {"MCAR": 0.0, "MAR": z2}[mechanism]
    holes = {
        name: rng.random(respondents) < expit(MISSINGNESS_INTERCEPT + slope * driver)
        for name, slope in MISSINGNESS_SLOPES.items()
    }
    kinds = ("categorical", "continuous", "continuous", "binary", "ordinal", "binary")
    variables: dict[str, dict[str, Any]] = {name: {"type": k} for name, k in zip(full.columns, kinds, strict=True)}
    return Sample(full, punch(full, holes), variables)
