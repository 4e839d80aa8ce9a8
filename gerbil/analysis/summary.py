"""A pooled regression, for people and for scripts."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from .pooling import Pooled, WaldTest

FORMAT = 1
COLUMNS = {
    "estimate": ("estimate", ".6g"),
    "std_error": ("std. error", ".4g"),
    "lower": ("95% from", ".5g"),
    "upper": ("to", ".5g"),
    "df": ("df", ".1f"),
    "p_value": ("p", ".3g"),
    "fraction_missing": ("missing info", ".3f"),
    "monte_carlo_error": ("MC error", ".2g"),
}


@dataclass(frozen=True)
class Analysis:
    """Counts have one entry for each imputation: they differ where a question's gate was imputed."""

    formula: str
    family: str
    weight: str | None
    cluster: str | None
    terms: Sequence[str]
    pooled: Pooled
    joint_tests: Mapping[str, WaldTest]
    rows: Sequence[int]
    clusters: Sequence[int] | None
    left_out: Mapping[str, Sequence[int]]  # rows, by the first reason that applies
    skipped_by_item: Mapping[str, Sequence[int]]
    notes: Sequence[str]

    def coefficients(self) -> list[dict[str, Any]]:
        pooled = self.pooled
        lower, upper = pooled.interval()
        large_sample = replace(pooled, df_complete=math.inf)
        others = {"lower": lower, "upper": upper, "df_large_sample": large_sample.df}
        columns = {key: others[key] if key in others else getattr(pooled, key) for key in (*COLUMNS, *others)}
        return [
            {"term": term} | {key: _number(values[at]) for key, values in columns.items()}
            for at, term in enumerate(self.terms)
        ]

    def to_json(self) -> str:
        own = {key: value for key, value in vars(self).items() if key not in ("terms", "pooled")}
        pooled = {
            "imputations": self.pooled.imputations,
            "df_complete": self.pooled.df_complete,
            "coefficients": self.coefficients(),
            "covariance": self.pooled.variance.tolist(),
            "joint_tests": {term: asdict(test) for term, test in self.joint_tests.items()},
        }
        return json.dumps({"format": FORMAT} | own | pooled, indent=2)

    def to_text(self) -> str:
        errors = "robust errors" if self.weight else "model-based errors"
        if self.clusters:
            errors = f"errors robust to {_span(self.clusters)} clusters of {self.cluster}"
        weighted = f", weighted by {self.weight}" if self.weight else ""
        lines = [
            f"{self.family.capitalize()} regression: {self.formula}",
            f"{self.pooled.imputations} imputations, {_span(self.rows)} rows{weighted}, {errors}",
        ]
        for reason, counts in self.left_out.items():
            if any(counts):
                items = ", ".join(f"{item}: {_span(own)}" for item, own in self.skipped_by_item.items())
                lines.append(f"Left out: {_span(counts)} rows {_REASONS[reason].format(items)}")
        table = [["", *(heading for heading, _ in COLUMNS.values())]]
        for row in self.coefficients():
            table.append(
                [
                    row["term"],
                    *("." if row[key] is None else f"{row[key]:{form}}" for key, (_, form) in COLUMNS.items()),
                ]
            )
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines += ["", *("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table)]
        tests = [
            f"Joint test of {term}: F({test.df_numerator}, {test.df_denominator:.1f}) = {test.statistic:.4g}, "
            f"p = {test.p_value:.3g}"
            for term, test in self.joint_tests.items()
        ]
        return "\n\n".join("\n".join(block) for block in (lines, tests, self.notes) if block)


_REASONS = {
    "skipped": "in which an item was skipped ({})",
    "missing": "with a gap that was not imputed",
    "no_weight": "with a weight that is zero or missing",
    "no_cluster": "with no cluster",
}


def _span(counts: Sequence[int]) -> str:
    return f"{min(counts):,}" if min(counts) == max(counts) else f"{min(counts):,} to {max(counts):,}"


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
