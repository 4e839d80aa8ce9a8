"""Fits a formula to one imputation after another, a batch of rows at a time."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from ..errors import InputError, nearest
from ..spec.survey import Variable
from .clusters import cluster_totals
from .expressions import require_column
from .formula import Design, Factor, Formula, level_text, parse_formula
from .pooling import pool
from .regression import Doubles, Family, Fit, Rows, regress, robust_covariance
from .rows import REASONS, Sample, answer_types, gather
from .source import Imputations, Scratch
from .summary import Analysis

FAMILIES: dict[str, Family] = {
    "linear": "linear",
    "gaussian": "linear",
    "logistic": "logistic",
    "logit": "logistic",
    "binomial": "logistic",
    "poisson": "poisson",
}
SHARES = 32  # of the budget: a matrix may take one, which leaves room for its copies and for the batch being read


def pool_formula(
    run: Imputations,
    formula: str,
    family: str | None = None,
    weight: str | None = None,
    cluster: str | None = None,
    fitted: Callable[[int], None] = lambda k: None,
) -> Analysis:
    """Fit on each imputation and combine. A panel is clustered by respondent unless `cluster` is "none"."""
    if (kind := FAMILIES.get((family or "linear").lower())) is None:
        raise InputError(f"There is no family {family!r}. {nearest(family, FAMILIES)}")
    if run.imputations < 2:
        raise InputError("Pooling needs at least two imputations, and this run has one. Raise model.imputations.")
    schema = answer_types(run)
    parsed = parse_formula(formula, schema)
    survey = run.model.survey
    if cluster is None:
        cluster = survey.id if survey.wave else None
    elif cluster == "none" and cluster not in schema:
        cluster = None
    for name in filter(None, (weight, cluster)):
        require_column(name, schema)

    model, samples, fits = None, [], []
    # Tall, thin matrices gain nothing from more threads.
    with threadpool_limits(1):
        for k in range(1, run.imputations + 1):
            with run.scratch() as scratch:
                samples.append(gather(run, k, parsed, weight, cluster, scratch))
                _require_rows(samples, parsed)
                model = model or _Model(run, parsed, kind, samples[0])
                fits.append(model.fit(samples[-1], bool(weight or cluster), scratch))
            fitted(k)
    assert model
    pooled = pool([fit.estimate for fit in fits], [fit.covariance for fit in fits], fits[0].df)
    tests = {}
    for term, positions in model.design.positions.items():
        with suppress(InputError):  # too few clusters for so many levels
            if len(positions) > 1:
                tests[term] = pooled.wald(positions)
    return Analysis(
        formula,
        kind,
        weight,
        cluster,
        model.design.names,
        pooled,
        tests,
        rows=[sample.rows - sample.left_out.total() for sample in samples],
        clusters=[fit.units for fit in fits] if cluster else None,
        left_out={reason: [sample.left_out[reason] for sample in samples] for reason in REASONS},
        skipped_by_item={
            name: counts for name in parsed.columns if any(counts := [sample.skipped[name] for sample in samples])
        },
        notes=_notes(run, parsed, model, weight, fits[0].units),
    )


@dataclass(frozen=True, eq=False)
class _Result:
    estimate: Doubles
    covariance: Doubles
    units: int  # clusters, or rows where there are none

    @property
    def df(self) -> int:
        return max(self.units - len(self.estimate), 1)


class _Model:
    """The formula with its levels settled, so that a coefficient means the same in every imputation."""

    def __init__(self, run: Imputations, formula: Formula, family: Family, sample: Sample) -> None:
        self.family, self.outcome = family, formula.outcome
        factors = {"y": formula.outcome, **formula.factors}
        levels = {name: _in_order(run, factors[name], found) for name, found in sample.levels.items()}
        self.outcome_levels = levels.pop("y", None)
        if self.outcome_levels and len(self.outcome_levels) != 2:
            raise InputError(
                f"The outcome {self.outcome.label} has {len(self.outcome_levels)} levels, not two. Model one against "
                f"the rest, as in I({self.outcome.column or 'y'} == {self.outcome_levels[0]!r})."
            )
        most = sum(
            math.prod(len(levels.get(name, "1")) for name in term.split(":")) for term in formula.terms.split(" + ")
        )
        if (needed := 8 * most**2 * (3 * run.imputations + SHARES)) > max(run.memory, 2**26):
            raise InputError(
                f"The formula has up to {most:,} coefficients, which need {needed / 1e9:.2f} GB; the run's budget is "
                f"{run.memory / 1e9:.2f} GB. Merge levels, drop interactions, or raise compute.memory."
            )
        self.design = Design(formula, levels)
        self.rows_held = max(run.memory // SHARES // (8 * (len(self.design.names) + 2)), 64)

    def fit(self, sample: Sample, robust: bool, scratch: Scratch) -> _Result:
        def frames() -> Iterator[pl.DataFrame]:
            return sample.frames(min(self.rows_held, 2**16))

        fit = regress(lambda: map(self._rows, frames()), self.design.names, self.family)
        if not robust:
            return _Result(fit.coefficients, fit.covariance(), fit.rows)
        units = 0

        def totals() -> Iterator[Doubles]:
            nonlocal units
            pulls = (self._pulls(fit, frame.filter(pl.col("cluster").is_not_null())) for frame in frames())
            for total in cluster_totals(pulls, math.ceil(sample.rows / self.rows_held), scratch):
                units += int(np.count_nonzero(total[:, 0]))
                yield total[:, 1:]
            if units < 2:
                raise InputError("All the rows used lie in one cluster. Choose another --cluster, or --cluster none.")

        covariance = robust_covariance(totals())
        return _Result(fit.coefficients, covariance, units)

    def _pulls(self, fit: Fit, frame: pl.DataFrame) -> tuple[pl.Series, Doubles]:
        """Each row's cluster; and whether the row is used, followed by its influence."""
        used = frame["used"].to_numpy()
        pulls = np.zeros((frame.height, 1 + len(fit.coefficients)), order="F")
        pulls[used, 0] = 1
        pulls[used, 1:] = fit.influence(self._rows(frame))
        return frame["cluster"], pulls

    def _rows(self, frame: pl.DataFrame) -> Rows:
        frame = frame.filter("used")
        y = (frame["y"] == self.outcome_levels[1] if self.outcome_levels else frame["y"]).cast(pl.Float64).to_numpy()
        label = self.outcome.label
        if self.family == "logistic" and len(wrong := y[(y < 0) | (y > 1)]):
            raise InputError(
                f"The outcome {label} holds {wrong[0]:g}, and logistic regression needs 0 and 1. "
                f"Name the event, as in I({label} == 1)."
            )
        if self.family == "poisson" and len(wrong := y[y < 0]):
            raise InputError(f"The outcome {label} holds {wrong[0]:g}, which is not a count. Use another --family.")
        return Rows(self.design.matrix(frame), y, frame["weight"].to_numpy(), frame["offset"].to_numpy())


def _require_rows(samples: Sequence[Sample], formula: Formula) -> None:
    first, last = samples[0], samples[-1]
    if last.rows == last.left_out.total():
        counts = ", ".join(f"{reason.replace('_', ' ')}: {rows:,}" for reason, rows in (+last.left_out).items())
        raise InputError(f"No row is left to fit ({counts}). Use items that were asked of the same respondents.")
    factors: Mapping[str, Factor] = {"y": formula.outcome, **formula.factors}
    for name, levels in last.levels.items():
        if odd := levels ^ first.levels[name]:
            raise InputError(
                f"The level {level_text(min(odd))!r} of {factors[name].label} occurs among the rows used in some "
                "imputations only, so it cannot be pooled. Merge it with another, as in I(x in ['a', 'b'])."
            )


def _in_order(run: Imputations, factor: Factor, found: set[Any]) -> list[Any]:
    """The reference first; then an ordinal item's own order, or sorted order."""
    declared = next((item.levels for item in run.model.plan.items if item.name == factor.column), ())
    rank = {level: at for at, level in enumerate(declared)}
    levels = sorted(found, key=lambda level: (level != factor.reference, rank.get(level, len(rank)), level))
    if factor.reference is not None and levels[0] != factor.reference:
        shown = ", ".join(map(repr, levels[:12]))
        raise InputError(f"{factor.label} has no level {factor.reference!r} in the rows used. Choose among {shown}.")
    if len(levels) < 2:
        raise InputError(f"{factor.label} has one level in the rows used, so it explains nothing. Leave it out.")
    return levels


def _notes(run: Imputations, formula: Formula, model: _Model, weight: str | None, units: int) -> list[str]:
    notes = []
    if model.outcome_levels:
        no, yes = map(level_text, model.outcome_levels)
        notes.append(f"The outcome is 1 where {formula.outcome.label} is {yes}, and 0 where it is {no}.")
    nominal = {item.name for item in run.model.plan.items if item.kind == "categorical"}
    for factor in (formula.outcome, *formula.factors.values()):
        if factor.column in nominal and not factor.categorical:
            notes.append(
                f"{factor.label} is categorical, but its codes enter as numbers. C(...) gives each its own term."
            )
    for name in formula.columns:
        if (otherwise := run.model.survey.variables.get(name, Variable()).otherwise) is not None:
            notes.append(f"Where {name} was not asked it enters as {otherwise!r}, unless that is a skip code.")
    if run.model.survey.weight and not weight:
        notes.append(f"The fit is unweighted. To weight it, add --weight {run.model.survey.weight}.")
    if units <= len(model.design.names):
        notes.append("There are no more clusters than coefficients, so the standard errors are not to be trusted.")
    return notes
