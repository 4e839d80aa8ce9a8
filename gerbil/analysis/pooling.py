"""Rubin's rules: one inference from the same analysis of several imputations.

Rubin (1987) for the estimate and its variance, Barnard and Rubin (1999) for the degrees of freedom, and
Li, Raghunathan and Rubin (1991) with Reiter (2007) for the joint test.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray
from scipy import special

from ..errors import InputError
from .display import COLUMNS, as_html, as_text, cells_of

# Stands for infinitely many degrees of freedom, so that results stay finite. Here t is the normal to 11 digits.
MOST_DF = 1e12

Numbers = Any  # a float where one quantity was pooled, an array where several were


@dataclass(frozen=True)
class WaldTest:
    """An F test that several quantities all equal their null values."""

    statistic: float
    df_numerator: int
    df_denominator: float
    p_value: float


@dataclass(frozen=True, eq=False, repr=False)
class Pooled:
    """Pooled estimates: floats for one quantity, arrays for several.

    Attributes
    ----------
    estimate
        The mean over the imputations.
    within, between
        The mean of their variances, and the variance of their estimates. These and `variance` are matrices if
        covariance matrices were pooled.
    imputations
        How many were pooled.
    df_complete
        The degrees of freedom that the analysis would have with nothing missing; an array if they differ by quantity.
    names
        Of the quantities, if they came from a formula or from a fit that names them.
    heading, notes
        The lines that are shown above and below the table: the rows used and left out, joint tests and cautions.

    Examples
    --------
    >>> pooled = pool([13, 14, 15, 16, 17], [3, 4, 5, 6, 7])
    >>> [round(limit, 2) for limit in pooled.interval()]
    [9.21, 20.79]
    """

    estimate: Numbers
    within: Numbers
    between: Numbers
    imputations: int
    df_complete: Numbers
    names: tuple[str, ...] | None = None
    heading: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def variance(self) -> Numbers:
        """The total variance."""
        return self.within + (1 + 1 / self.imputations) * self.between

    @property
    def std_error(self) -> Numbers:
        """The root of the total variance."""
        return _plain(np.sqrt(_diagonal(self.variance)))

    @property
    def df(self) -> Numbers:
        """Barnard and Rubin's degrees of freedom, which are Rubin's if `df_complete` is infinite."""
        return _plain(self._df(self._missing_share))

    @property
    def p_value(self) -> Numbers:
        """Two-sided, against a true value of zero."""
        with np.errstate(divide="ignore"):
            t = np.abs(self.estimate) / np.where(self.estimate == 0, 1, self.std_error)
        return _plain(np.where(self.df > 0, 2 * special.stdtr(self.df, -t), 1.0))

    @property
    def fraction_missing(self) -> Numbers:
        """The fraction of missing information, with the usual allowance for finite degrees of freedom."""
        share = self._missing_share
        return _plain(share + (1 - share) * 2 / (self.df + 3))

    @property
    def monte_carlo_error(self) -> Numbers:
        """The standard deviation of the estimate over fresh sets of as many imputations."""
        return _plain(np.sqrt(_diagonal(self.between) / self.imputations))

    def interval(self, level: float = 0.95) -> tuple[Numbers, Numbers]:
        """The lower and upper confidence limits. Raises InputError unless `level` is between 0 and 1."""
        if not 0 < level < 1:
            raise InputError(f"The confidence level is {level!r}. Give a share between 0 and 1, such as 0.95.")
        reach = np.where(self.df > 0, special.stdtrit(self.df, (1 + level) / 2), np.inf) * self.std_error
        return _plain(self.estimate - reach), _plain(self.estimate + reach)

    def table(self) -> pl.DataFrame:
        """A row for each quantity, with its `term`, and its 95% limits as `lower` and `upper`."""
        limits = dict(zip(("lower", "upper"), self.interval(), strict=True))
        columns = {key: np.atleast_1d(limits[key] if key in limits else getattr(self, key)) for key in COLUMNS}
        return pl.DataFrame({"term": self.names or list(map(str, range(np.size(self.estimate))))} | columns)

    def __repr__(self) -> str:
        return as_text(self.heading, cells_of(self.table().to_dicts()), self.notes)

    def _repr_html_(self) -> str:
        return as_html(self.heading, cells_of(self.table().to_dicts()), self.notes)

    def wald(self, which: Sequence[int] | None = None, null: ArrayLike = 0.0) -> WaldTest:
        """Test that the quantities at positions `which` (all, by default) jointly equal `null`.

        Raises InputError if only variances were pooled, or the covariances are singular.
        """
        size = np.size(self.estimate)
        chosen = list(range(size) if which is None else which)
        if not chosen or not all(isinstance(at, int | np.integer) and 0 <= at < size for at in chosen):
            raise InputError(f"`which` is {which!r}. Give one or more positions from 0 to {size - 1}.")
        k, m = len(chosen), self.imputations
        if k > 1 and np.ndim(self.within) < 2:
            raise InputError("A joint test needs covariances. Pool covariance matrices, not their diagonals.")
        if np.shape(null) not in ((), (k,)):
            raise InputError(f"`null` has shape {np.shape(null)}. Give one value, or one for each of the {k} tested.")
        within, between = (_matrix(part)[np.ix_(chosen, chosen)] for part in (self.within, self.between))
        scale = np.sqrt(np.diag(within))
        if not scale.all() or np.linalg.matrix_rank(within / np.outer(scale, scale), tol=1e-10) < k:
            raise InputError("The tested estimates have a singular covariance matrix. Test fewer of them at once.")
        distance = np.atleast_1d(self.estimate)[chosen] - np.asarray(null, dtype=float)
        increase = (1 + 1 / m) * np.trace(np.linalg.solve(within, between)) / k
        statistic = float(distance @ np.linalg.solve(within, distance) / (k * (1 + increase)))
        weakest = replace(self, df_complete=float(np.broadcast_to(self.df_complete, size)[chosen].min()))
        df = min(weakest._denominator_df(k, float(increase)), MOST_DF)
        return WaldTest(statistic, k, df, float(special.fdtrc(k, df, statistic)))

    @property
    def _missing_share(self) -> NDArray[np.float64]:
        """The share of the total variance that is due to the missing data."""
        total = _diagonal(self.variance)
        return (1 + 1 / self.imputations) * _diagonal(self.between) / np.where(total > 0, total, 1)

    @property
    def _df_ceiling(self) -> Numbers:
        """What the degrees of freedom come to when no information is missing."""
        return self.df_complete * (1 - 2 / (self.df_complete + 3))

    def _df(self, share: Numbers) -> NDArray[np.float64]:
        with np.errstate(divide="ignore"):
            inverse = np.square(share) / (self.imputations - 1)
            if np.isfinite(self.df_complete).all():
                inverse = inverse + np.divide(1, self._df_ceiling * np.maximum(1 - share, 0))
            return np.minimum(1 / inverse, MOST_DF)

    def _denominator_df(self, k: int, increase: float) -> float:
        t = k * (self.imputations - 1)
        if t > 4 and math.isinf(self.df_complete):
            return 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2 if increase > 1 / MOST_DF else MOST_DF
        if t > 4:
            a = increase * t / (t - 2)
            c1, c2 = self._df_ceiling - 2 * (1 + a), self._df_ceiling - 4 * (1 + a)
            if c2 > 0:
                series = c1 / ((1 + a) ** 2 * c2) + 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2)
                series += 4 / (c1 * c2) + 16 * c1 / c2**3 + 8 / c2**2
                return 4 + 1 / (1 / c2 + a**2 * series / (t - 4))
        # Too few imputations, or too small a sample, for those expansions.
        return min((k + 1) / 2 * float(self._df(increase / (1 + increase))), self._df_ceiling)


def pool(estimates: ArrayLike, variances: ArrayLike, df_complete: ArrayLike = math.inf) -> Pooled:
    """Combine the analyses of m imputations.

    Parameters
    ----------
    estimates
        In shape (m,), or (m, k) for k quantities.
    variances
        Squared standard errors in the same shape, or covariance matrices in shape (m, k, k).
    df_complete
        The degrees of freedom that the analysis would have with nothing missing: one number, or one for each quantity.

    Returns
    -------
    Pooled

    Raises
    ------
    InputError
        If there is only one imputation, the shapes disagree, or a number is missing.

    Examples
    --------
    >>> pooled = pool([13, 14, 15, 16, 17], [3, 4, 5, 6, 7])
    >>> pooled.estimate, pooled.variance, round(pooled.df, 2)
    (15.0, 8.0, 28.44)
    """
    q, u = _finite("estimates", estimates), _finite("variances", variances)
    if q.ndim == 0 or len(q) < 2:
        raise InputError("Pooling needs at least two imputations: one cannot show how much the imputed values vary.")
    matrices = q.ndim == 2 and u.shape == (*q.shape, q.shape[1])
    if q.ndim > 2 or not q.size or not (matrices or u.shape == q.shape):
        raise InputError(
            f"The estimates have shape {q.shape} and the variances {u.shape}. For m imputations of k quantities "
            "give (m,) and (m,), or (m, k) and (m, k), or (m, k) and (m, k, k)."
        )
    if ((np.diagonal(u, axis1=1, axis2=2) if matrices else u) < 0).any():
        raise InputError("A variance is negative. Give squared standard errors, or covariance matrices.")
    df = np.asarray(df_complete)
    if df.dtype.kind not in "iuf" or df.shape not in ((), q.shape[1:]) or not (df > 0).all():
        raise InputError(f"df_complete is {df_complete!r}. Give a positive number, or math.inf for a large sample.")
    # Measured from the first estimate, so that equal estimates have a spread of exactly zero.
    shift = (q - q[0]).mean(axis=0)
    spread = q - q[0] - shift
    between = (spread.T @ spread if matrices else np.square(spread).sum(axis=0)) / (len(q) - 1)
    return Pooled(
        _plain(q[0] + shift),
        _plain(u.mean(axis=0)),
        _plain(between),
        len(q),
        _plain(np.minimum(df, MOST_DF) if df.ndim else df),
    )


def require_several(imputations: int) -> None:
    if imputations < 2:
        raise InputError("Pooling needs at least two imputations, and there is one. Raise `imputations`.")


def _finite(name: str, values: ArrayLike) -> NDArray[np.float64]:
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"The {name} must be a list of numbers, or of equally long vectors or matrices.") from None
    if not np.isfinite(array).all():
        first = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0][0] + 1
        raise InputError(f"The {name} of imputation {first} hold a missing or infinite value. Check that analysis.")
    return array


def _plain(values: Numbers) -> Numbers:
    return float(values) if np.ndim(values) == 0 else values


def _diagonal(variance: Numbers) -> NDArray[np.float64]:
    return np.diag(variance) if np.ndim(variance) == 2 else np.asarray(variance)


def _matrix(variance: Numbers) -> NDArray[np.float64]:
    return variance if np.ndim(variance) == 2 else np.diag(np.atleast_1d(variance))
