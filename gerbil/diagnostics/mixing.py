"""How well the chains mix: their traces, R-hat and effective sample size."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..mcmc.convergence import Traces, normalised_halves
from ..mcmc.review import explain
from ..mcmc.sharing import count_shared, judge, judged_part
from ..methods.interface import Method


def effective_size(halves: Traces) -> NDArray[np.float64]:
    """Of [chain, draw, trace], by Geyer's initial monotone sequence over all chains (Vehtari et al. 2021)."""
    chains, length, _ = halves.shape
    spectrum = np.fft.rfft(halves - halves.mean(1, keepdims=True), 2 * length, axis=1)
    covariance = np.fft.irfft((np.abs(spectrum) ** 2).mean(0), axis=0)[:length] / length
    within, total = covariance[0] * length / (length - 1), covariance[0] + halves.mean(1).var(0, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = 1 - (within - covariance) / total
    correlation[0] = 1
    pairs = correlation[: length - length % 2].reshape(length // 2, 2, -1).sum(1)
    time = 2 * np.minimum.accumulate(pairs.clip(0)).sum(0) - 1
    return np.where(total > 1e-12, chains * length / np.maximum(time, 1), np.nan)


def convergence(method: Method, waves: Sequence[str], traces: Traces) -> pl.DataFrame:
    verdict = judge(method, traces)
    told = [explain(verdict, k, trace) if verdict.faults[k] else (None, None) for k, trace in enumerate(method.traces)]
    judged, part = np.isfinite(verdict.limit), judged_part(traces, count_shared(traces))
    return trace_names(method, waves).with_columns(
        rhat=pl.Series(verdict.rhat, nan_to_null=True),
        limit=pl.lit(verdict.limit if judged else None, pl.Float64),
        ess=pl.Series(effective_size(normalised_halves(part)) if judged else verdict.rhat, nan_to_null=True),
        flagged=pl.Series(verdict.faults > 0),
        size=pl.Series(verdict.sizes),
        fault=pl.Series([fault for fault, _ in told], dtype=pl.String),
        remedy=pl.Series([remedy for _, remedy in told], dtype=pl.String),
    )


def trace_values(method: Method, waves: Sequence[str], traces: Traces) -> pl.DataFrame:
    """A row for each trace and chain, in that order, with the values over the iterations as a list."""
    chains, iterations, count = traces.shape
    values = pl.Series(traces.transpose(2, 0, 1).reshape(count * chains, iterations)) if traces.size else None
    return trace_names(method, waves)[np.repeat(np.arange(count), chains)].with_columns(
        chain=pl.Series(np.tile(np.arange(1, chains + 1), count)),
        values=pl.lit(values).cast(pl.List(pl.Float64)),
    )


def trace_names(method: Method, waves: Sequence[str]) -> pl.DataFrame:
    columns = [method.plan.columns[trace.column] for trace in method.traces]
    return pl.DataFrame(
        {
            "item": [column.item.name for column in columns],
            "wave": [None if column.wave is None else waves[column.wave] for column in columns],
            "statistic": [trace.statistic for trace in method.traces],
        },
        dict.fromkeys(("item", "wave", "statistic"), pl.String),
    )
