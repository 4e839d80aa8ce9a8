"""A draw from a design, and the pieces that designs share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import ndtri

Seed = int | Sequence[int]


@dataclass(frozen=True, eq=False)
class Sample:
    """The same rows twice: as they would be if everybody answered, and as the survey delivers them."""

    full: pl.DataFrame
    holed: pl.DataFrame
    variables: dict[str, dict[str, Any]]  # the config's block
    id: str | None = None
    wave: str | None = None

    @property
    def arguments(self) -> dict[str, Any]:
        """For `gerbil.impute(sample.holed, **sample.arguments)`."""
        return {"variables": self.variables, "id": self.id, "wave": self.wave}


def punch(full: pl.DataFrame, holes: dict[str, NDArray[np.bool_]]) -> pl.DataFrame:
    """Blank the marked cells. A mask of respondents by waves stands for a long column."""
    return full.with_columns(full[name].set(pl.Series(mask.ravel()), None) for name, mask in holes.items())


def grade(latent: NDArray[np.floating], shares: Sequence[float] | NDArray[np.floating]) -> NDArray[np.int8]:
    """Cut a standard normal into codes 0, 1, 2... with the given shares."""
    cuts = ndtri(np.cumsum(shares)[:-1] / np.sum(shares))
    return np.searchsorted(cuts, latent).astype(np.int8)
