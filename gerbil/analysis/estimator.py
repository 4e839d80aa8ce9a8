"""A formula with its levels and groups settled, so that an estimate means the same in every imputation."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from ..errors import InputError
from .descriptive import Means, Totals, estimate_quantiles
from .formula import Design, Factor, Formula, level_text
from .linearisation import Linearisation
from .models import Regressions
from .options import Options, SampleDesign
from .regression import Doubles, Rows
from .replication import Replication
from .rows import Groups, Sample
from .source import Imputations
from .variance import Estimates, Variance

SHARES = 32  # of the budget: a matrix may take one, which leaves room for its copies and for the batch being read


def choose_statistic(formula: Formula, options: Options) -> str:
    """One of total, quantile, mean and regression."""
    alone = not formula.factors and not formula.offsets and options.known_family == "linear"
    if options.total and options.shares:
        raise InputError("Ask for --total or --quantile, not both.")
    statistic = "total" if options.total else "quantile" if options.shares else "mean" if alone else "regression"
    if statistic != "regression" and not alone:
        raise InputError(f"--{statistic} takes one item, with no ~ and no --family. For groups, add --by.")
    if statistic == "quantile" and formula.outcome.categorical:
        raise InputError(f"{formula.outcome.label} is not a number, so it has no quantiles. Estimate its shares.")
    return statistic


class Estimator:
    def __init__(
        self,
        source: Imputations,
        formula: Formula,
        options: Options,
        design: SampleDesign,
        first: Sample,
        groups: Groups,
    ) -> None:
        self.statistic, self.family = choose_statistic(formula, options), options.known_family
        self._outcome, self._shares, self._weighted = formula.outcome, options.shares, bool(design.columns)
        levels = {name: _in_order(source, formula.variables[name], found) for name, found in first.levels.items()}
        ranks = [{level: at for at, level in enumerate(levels.pop(name))} for name in formula.groups]
        # Groups are numbered as they were met, and shown in the order of their levels.
        self.order = [groups[key] for key in sorted(groups, key=lambda key: list(map(dict.get, ranks, key)))]
        labels = [factor.label for factor in formula.groups.values()]
        self.groups = [dict(zip(labels, key, strict=True)) for key in groups]
        self._levels = levels.pop("y", [])
        self._check_levels(formula, levels)
        most = sum(
            math.prod(len(levels.get(name, "1")) for name in term.split(":")) for term in formula.terms.split(" + ")
        )
        _require_room(source, design, max(most, len(self._shares), len(self._levels)), len(groups), self.statistic)
        self.matrix = Design(formula, levels)
        self.terms = self._terms()
        numbers = source.memory // SHARES // 8
        rows = max(numbers // (len(self.terms) + 4), 64)
        self._rows_held = min(rows, 2**16)
        self._variance: Variance = Linearisation(design, rows)
        if design.replicates:
            products = len(self.terms) ** 2 if self.statistic == "regression" else 1
            self._variance = Replication(source, design, numbers, max(min(rows, numbers // products), 64))

    @property
    def event(self) -> Sequence[Any]:
        """The levels that count as 0 and as 1, where the outcome has two."""
        return self._levels if len(self._levels) == 2 and self.statistic != "total" else []

    def estimate(self, sample: Sample) -> Estimates:
        if self.statistic == "quantile":
            return estimate_quantiles(sample, self._shares, self._variance)
        if self.statistic != "regression":
            kind = Totals if self.statistic == "total" else Means
            return self._variance(kind(sample, self._values, len(self.terms)), sample)
        labels = list(map(group_text, self.groups))
        fits = Regressions(sample, self._rows, self.terms, self.family, labels, self._rows_held)
        found = self._variance(fits, sample) if self._weighted else fits.model_based()
        return found._replace(df=found.df + 1 - len(self.terms))

    def _check_levels(self, formula: Formula, levels: dict[str, list[Any]]) -> None:
        if self.statistic == "regression" and len(self._levels) > 2:
            raise InputError(
                f"The outcome {self._outcome.label} has {len(self._levels)} levels, not two. Model one against "
                f"the rest, as in I({self._outcome.column or 'y'} == {self._levels[0]!r})."
            )
        for name, own in (levels | ({"y": self._levels} if self.statistic == "regression" else {})).items():
            if len(own) == 1:
                label = formula.variables[name].label
                raise InputError(f"{label} has one level in the rows used, so it explains nothing. Leave it out.")

    def _terms(self) -> list[str]:
        if self._shares:
            return [f"quantile {share:g}" for share in self._shares]
        if self._levels and not self.event:
            return [f"{self._outcome.label}[{level_text(level)}]" for level in self._levels]
        grouped_mean = self.statistic == "mean" and self.groups[0]
        return [self.statistic] if self.statistic == "total" or grouped_mean else self.matrix.names

    def _values(self, frame: pl.DataFrame) -> Doubles:
        """[row, term]: the outcome, or an indicator for each of its levels that is estimated."""
        columns = [frame["y"] == level for level in self.event[1:] or self._levels] or [frame["y"]]
        return np.column_stack([column.cast(pl.Float64).to_numpy() for column in columns])

    def _rows(self, frame: pl.DataFrame) -> Rows:
        y, label = self._values(frame)[:, 0], self._outcome.label
        if self.family == "logistic" and len(wrong := y[(y < 0) | (y > 1)]):
            raise InputError(
                f"The outcome {label} holds {wrong[0]:g}, and logistic regression needs 0 and 1. "
                f"Name the event, as in I({label} == 1)."
            )
        if self.family == "poisson" and len(wrong := y[y < 0]):
            raise InputError(f"The outcome {label} holds {wrong[0]:g}, which is not a count. Use another --family.")
        return Rows(self.matrix.matrix(frame), y, frame["weight"].to_numpy(), frame["offset"].to_numpy())


def group_text(group: dict[str, Any]) -> str:
    return ", ".join(f"{label}={level_text(level)}" for label, level in group.items())


def _require_room(source: Imputations, design: SampleDesign, terms: int, groups: int, statistic: str) -> None:
    """Every imputation's covariance matrix is held, and in a regression each replicate's information matrix."""
    by_replicate = 4 * len(design.replicates) * groups * terms * (terms if statistic == "regression" else 1)
    needed = 8 * ((groups * terms) ** 2 * (3 * source.imputations + SHARES) + by_replicate)
    if needed > max(source.memory, 2**26):
        raise InputError(
            f"The formula has up to {groups * terms:,} coefficients, which need {needed / 1e9:.2f} GB; the budget is "
            f"{source.memory / 1e9:.2f} GB. Merge levels, drop interactions, or raise compute.memory."
        )


def _in_order(source: Imputations, factor: Factor, found: set[Any]) -> list[Any]:
    """The reference first; then an ordinal item's own order, or sorted order."""
    declared = next((item.levels for item in source.model.plan.items if item.name == factor.column), ())
    rank = {level: at for at, level in enumerate(declared)}
    levels = sorted(found, key=lambda level: (level != factor.reference, rank.get(level, len(rank)), level))
    if factor.reference is not None and levels[0] != factor.reference:
        shown = ", ".join(map(repr, levels[:12]))
        raise InputError(f"{factor.label} has no level {factor.reference!r} in the rows used. Choose among {shown}.")
    return levels
