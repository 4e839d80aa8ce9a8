"""A pooled analysis, for people and for scripts."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from .options import SampleDesign
from .pooling import Pooled, WaldTest

FORMAT = 1
_REASONS = {
    "skipped": "in which an item was skipped ({})",
    "missing": "with a gap that was not imputed",
    "no_weight": "with a weight that is zero or missing",
    "no_cluster": "with no cluster",
    "no_stratum": "with no stratum",
}


@dataclass(frozen=True)
class Analysis:
    """Counts have one entry for each imputation: they differ where a question's gate was imputed."""

    formula: str
    statistic: str
    family: str
    design: SampleDesign
    pooled: Pooled
    groups: Sequence[Mapping[str, Any]]  # of each estimate
    joint_tests: Mapping[str, WaldTest]
    rows: Sequence[int]
    clusters: Sequence[int] | None
    left_out: Mapping[str, Sequence[int]]  # rows, by the first reason that applies
    skipped_by_item: Mapping[str, Sequence[int]]
    notes: Sequence[str]

    def coefficients(self) -> list[dict[str, Any]]:
        pooled = self.pooled
        table = pooled.table().with_columns(
            df_large_sample=replace(pooled, df_complete=math.inf).df,
            df_complete=np.full(len(self.groups), pooled.df_complete),
        )
        return [
            {key: _plain(value) for key, value in row.items()} | {"group": group}
            for row, group in zip(table.to_dicts(), self.groups, strict=True)
        ]

    def to_dict(self) -> dict[str, Any]:
        own = {key: value for key, value in vars(self).items() if key not in ("design", "pooled", "groups")}
        design = {
            "weight": self.design.weight,
            "cluster": "/".join(self.design.cluster) or None,
            "strata": self.design.strata,
        }
        pooled = {
            "replicates": len(self.design.replicates),
            "imputations": self.pooled.imputations,
            "df_complete": float(np.min(self.pooled.df_complete)),
            "coefficients": self.coefficients(),
            "covariance": self.pooled.variance.tolist(),
            "joint_tests": {term: asdict(test) for term, test in self.joint_tests.items()},
        }
        return {"format": FORMAT} | own | design | pooled

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, default=str)

    def to_text(self) -> str:
        return repr(self.described())

    def described(self) -> Pooled:
        """The estimates, with all that must be read beside them."""
        kind = f"{self.family} regression" if self.statistic == "regression" else self.statistic
        weighted = f", weighted by {self.design.weight}" if self.design.weight else ""
        heading = [
            f"{kind.capitalize()}: {self.formula}",
            f"{self.pooled.imputations} imputations, {_span(self.rows)} rows{weighted}, {self._errors()}",
        ]
        items = ", ".join(f"{item}: {_span(own)}" for item, own in self.skipped_by_item.items())
        for reason, counts in self.left_out.items():
            if any(counts):
                heading.append(f"Left out: {_span(counts)} rows {_REASONS[reason].format(items)}")
        tests = [
            f"Joint test of {term}: F({test.df_numerator}, {test.df_denominator:.1f}) = {test.statistic:.4g}, "
            f"p = {test.p_value:.3g}"
            for term, test in self.joint_tests.items()
        ]
        return replace(self.pooled, heading=tuple(heading), notes=(*tests, *self.notes))

    def _errors(self) -> str:
        design = self.design
        if design.replication:
            low, high = design.scales.min(), design.scales.max()
            scale = f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
            return f"errors from {len(design.replicates):,} replicates ({design.replication['method']}, scale {scale})"
        within = f" within strata of {design.strata}" if design.strata else ""
        if self.clusters:
            return f"errors robust to {_span(self.clusters)} clusters of {'/'.join(design.cluster)}{within}"
        if design.columns:
            return f"robust errors{within}"
        return "model-based errors" if self.statistic == "regression" else "errors of a simple random sample"


def _span(counts: Sequence[int]) -> str:
    return f"{min(counts):,}" if min(counts) == max(counts) else f"{min(counts):,} to {max(counts):,}"


def _plain(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
