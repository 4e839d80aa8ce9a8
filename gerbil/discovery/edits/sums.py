"""Exact sums and scores: linear equations with whole weights.

Few rows of a wide table are complete, so the terms of each total are found one by one, on the rows that have all the
terms so far. A total that is found leaves the pool, so that no equation follows from the others.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...data.entries import Mask
from .. import sql
from ..sample import Sample
from .candidate import ERRORS, Candidate, log_choices, universes
from .copula import Doubles

ROWS, SPARE_ROWS = 1000, 15  # the most on which terms are chosen, and the fewest beyond one for each term
MOST_TERMS = 60
LARGEST = 1e50  # so that the square of a product of two values stays finite
GAIN = 0.015  # the least share of the remaining variance that a further term must explain
EXACT = 1e-10  # what Float32 may leave of a total's variance
SUSPICIOUS = 0.3  # the share of it left, below which a few errors may hide an equation


class LinearRelation(NamedTuple):
    terms: list[int]
    rows: Mask
    weights: Doubles
    residuals: Doubles  # on those rows
    left: float  # the share of the total's variance that is unexplained


def _fit(values: Doubles, total: int, terms: list[int], rows: Mask, trimmed: bool) -> LinearRelation | None:
    """Least squares; if `trimmed`, without the rows that fit worst."""
    if rows.sum() < len(terms) + SPARE_ROWS:
        return None
    block = values[[total, *terms]][:, rows]
    kept = np.ones(block.shape[1], np.bool_)
    for _ in range(3 if trimmed else 1):
        centred = block - block[:, kept].mean(1, keepdims=True)
        products = centred[:, kept] @ centred[:, kept].T
        scales = np.sqrt(np.diag(products))
        if (scales <= 1e-9 * np.abs(block).max(1)).any():
            return None
        correlations = products / np.outer(scales, scales) + 1e-14 * np.eye(len(scales))
        weights = np.linalg.lstsq(correlations[1:, 1:], correlations[1:, 0])[0] * scales[0] / scales[1:]
        residuals = centred[0] - weights @ centred[1:]
        if trimmed:
            kept = np.abs(residuals) <= np.quantile(np.abs(residuals), 1 - 1.5 * ERRORS)
    residuals = residuals * kept
    freedom = (kept.sum() - 1) / (kept.sum() - 1 - len(terms))
    return LinearRelation(terms, rows, weights, residuals, float(residuals @ residuals / products[0, 0] * freedom))


def _select(values: Doubles, total: int, pool: Mask, trimmed: bool) -> LinearRelation | None:
    """Forward selection. `values` is [column, row], with the total in every row."""
    seen = ~np.isnan(values)
    centred = np.nan_to_num(values - (np.nansum(values, 1) / np.maximum(seen.sum(1), 1))[:, None])
    squares, free = centred**2, pool & (np.arange(len(pool)) != total)
    fit = _fit(values, total, [], seen[total], trimmed)
    nearest: list[int] = []
    while fit and fit.left > EXACT and len(fit.terms) < MOST_TERMS:
        residuals = np.zeros(len(fit.rows))
        residuals[fit.rows] = fit.residuals
        promise = (centred @ residuals) ** 2 / np.maximum(squares @ fit.rows, 1e-300) * free
        ranked = [int(at) for at in np.argsort(-promise, kind="stable")[:3] if promise[at]]
        nearest = nearest or ranked
        # Once little is left, the term that is lacking may nearly repeat a chosen one, as tax does gross pay.
        tried = dict.fromkeys([*ranked, *nearest] if fit.left < SUSPICIOUS else ranked[:1])
        options = (_fit(values, total, [*fit.terms, at], fit.rows & seen[at], trimmed) for at in tried if free[at])
        best = min(filter(None, options), key=lambda each: each.left * (1 + 10 / len(each.residuals)), default=None)
        if best is None or best.left > (1 - GAIN) * fit.left:
            break
        fit, free[best.terms[-1]] = best, False
    return fit


def _whole_weights(values: Doubles, total: int, fit: LinearRelation) -> dict[int, int] | None:
    """The equation as weights whose sum of products is constant. The total's is negative."""
    spreads = values[[total, *fit.terms]][:, fit.rows].std(1)
    needed = np.abs(fit.weights) * spreads[1:] > 1e-7 * spreads[0]
    needed &= np.abs(fit.weights) > 1e-3
    terms, weights = [*np.array(fit.terms)[needed].tolist(), total], np.r_[fit.weights[needed], -1]
    for multiple in range(1, 11):
        scaled = weights * multiple / np.abs(weights).min()
        if len(terms) > 1 and np.allclose(scaled, scaled.round(), rtol=0, atol=0.01):
            return dict(sorted(zip(terms, map(int, scaled.round()), strict=True)))
    return None


def _text(weights: dict[str, int], constant: float) -> str:
    def side(sign: int) -> str:
        terms = ((sql.column(name), sign * weight) for name, weight in weights.items() if sign * weight > 0)
        return " + ".join(name if weight == 1 else f"{weight} * {name}" for name, weight in terms)

    if not side(1):
        return f"{side(-1)} = {sql.literal(-constant or 0)}"
    return f"{side(1)} = {side(-1)}" + (
        f" {'+' if constant > 0 else '-'} {sql.literal(abs(constant))}" if constant else ""
    )


def _varied(values: Doubles) -> int:
    """The rows that do not hold the commonest value."""
    return len(values) - int(np.unique(values, return_counts=True)[1].max())


def sums(sample: Sample, wave: str | None, waves: Sequence[Any]) -> Iterator[Candidate]:
    items = [each for each in sample.items.values() if each.is_summable and len(each.levels) > 1]
    items = [each for each in items if 1 / LARGEST < max(map(abs, each.levels)) < LARGEST]
    names, columns = [each.name for each in items], [each.numbers() for each in items]
    if wave and items and all(type(each) in (int, float) for each in waves):
        names.append(wave)
        columns.append(np.array(waves, np.float64).repeat(sample.shape[1]))
    if len(columns) < 2:
        return
    values, pool = np.array(columns), np.ones(len(columns), np.bool_)
    columns.clear()
    fullest = np.argsort(np.isnan(values).sum(0), kind="stable")
    totals = [k for k, each in enumerate(items) if len(each.levels) > 2 and each.answered.any()]
    for total in sorted(totals, key=lambda k: (-np.nanmean(np.abs(values[k])), -k)):
        some = values[:, fullest[items[total].answered[fullest]][:ROWS]]
        fit = _select(some, total, pool, trimmed=False)
        if fit and fit.left > EXACT and (fit.left < SUSPICIOUS or _is_mostly_small(fit.residuals)):
            fit = _select(some, total, pool, trimmed=True)
        if not fit or fit.left > EXACT or not (weights := _whole_weights(some, total, fit)):
            continue
        complete = np.isnan(values[list(weights)]).sum(0) == 0
        block = values[list(weights)][:, complete]
        sides = np.array(list(weights.values())) @ block
        constant = round(float(np.median(sides)), 4)
        errors = (np.abs(sides - constant) > 1e-6 * np.abs(block).sum(0)).sum()
        # An item that nearly always holds one value would fit any equation.
        if min(map(_varied, block)) < 3 + 3 * errors:
            continue
        pool[total], members = False, [items[k] for k in weights if k < len(items)]
        if any(each.incomplete for each in members):
            yield Candidate(
                _text({names[k]: weight for k, weight in weights.items()}, constant),
                0.5 * _varied(values[total, complete]) / complete.sum() * sample.independence(complete),
                log_choices(len(names), len(weights)) + len(weights) * math.log(2),
                universes(*members),
            )


def _is_mostly_small(residuals: Doubles) -> bool:
    """Whether a few rows hold most of the variance, as gross errors would."""
    squares = np.sort(residuals**2)
    return bool(squares[: int(len(squares) * (1 - ERRORS))].sum() < squares.sum() / 2)
