"""Rubin's rules for the fits of other libraries, which are read by their attributes and never imported."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .pooling import Pooled, pool


class _Fit(NamedTuple):
    estimates: Any
    variances: Any
    names: list[str] | None
    df: float


def pool_fits(fits: Iterable[Any], df_complete: float | None = None) -> Pooled:
    """Each fit is dropped once it is read, since it may hold its table. Named estimates are matched by name."""
    read = list(map(_read, fits))
    names = read[0].names
    for k, fit in enumerate(read, 1):
        if odd := set(fit.names or ()) ^ set(names or ()):
            raise InputError(
                f"Only one of the fits of imputations 1 and {k} has {min(odd)!r}, so they cannot be pooled. "
                "Merge rare levels, or fix the terms beforehand."
            )
    estimates, variances = zip(*(_in_order(fit, names) for fit in read), strict=True)
    pooled = pool(estimates, variances, min(fit.df for fit in read) if df_complete is None else df_complete)
    return replace(pooled, names=tuple(names) if names else None)


def _read(fit: Any) -> _Fit:
    if isinstance(fit, tuple | list) and len(fit) == 2:
        return _labelled(*fit)
    if hasattr(fit, "params") and hasattr(fit, "cov_params"):  # statsmodels
        found = _labelled(fit.params, fit.cov_params())
        listed = getattr(getattr(fit, "model", None), "exog_names", None)
        if found.names is None and listed and len(listed) == np.size(found.estimates):
            found = found._replace(names=list(map(str, listed)))
        # With errors by cluster, the first counts the clusters and the second the rows.
        df = getattr(fit, "df_resid_inference", None) or getattr(fit, "df_resid", None)
        return found._replace(df=float(df)) if df and df > 0 else found
    if hasattr(fit, "params_") and hasattr(fit, "variance_matrix_"):  # lifelines
        return _labelled(fit.params_, fit.variance_matrix_)
    raise InputError(
        f"The function returned {type(fit).__name__}, which cannot be pooled. Return a fit with params and "
        "cov_params(), a fit of lifelines, or a pair of estimates and variances."
    )


def _labelled(estimates: Any, variances: Any) -> _Fit:
    """Takes the labels off dicts and pandas objects."""
    if np.ndim(estimates) == 2:  # a column for each equation, as in a multinomial logit
        estimates = estimates.unstack() if hasattr(estimates, "unstack") else np.ravel(estimates, "F")
    if not hasattr(estimates, "keys"):
        return _Fit(estimates, variances, None, math.inf)
    labels = list(estimates.keys())
    if hasattr(variances, "keys") and set(variances.keys()) == set(labels) and len(set(labels)) == len(labels):
        variances = variances.loc[labels, labels] if np.ndim(variances) == 2 else [variances[key] for key in labels]
    names = [": ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in labels]
    return _Fit(list(estimates.values()) if isinstance(estimates, Mapping) else estimates, variances, names, math.inf)


def _in_order(fit: _Fit, names: list[str] | None) -> tuple[Any, Any]:
    if not fit.names or not names or fit.names == names:
        return fit.estimates, fit.variances
    order, variances = [fit.names.index(name) for name in names], np.asarray(fit.variances)
    return np.asarray(fit.estimates)[order], variances[np.ix_(order, order)] if variances.ndim == 2 else variances[
        order
    ]
