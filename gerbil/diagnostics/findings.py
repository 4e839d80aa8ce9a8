"""The items that need a look, in plain words, worst first."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import polars as pl

from ..methods.seam import Arrays, Method
from .holdout import NOMINAL

SHORTEST_CHAIN = 8  # below this, `convergence.assess` has no verdict
CHECKS = ("unfilled", "convergence", "fit", "hold-out", "model")  # the gravest first

PHRASES = {
    "mean": "The model puts {of} too {high}",
    "spread": "The model gives {of} too {much} spread",
    "persistence": "The model misses how {of} carries over from the wave before",
    "correlation": "The model misses the association of {of} with {against}",
    "curvature": "The model misses a curve in how {of} depends on {against}",
    "interaction": "The model misses how {of} depends on {against} together",
}
REMEDIES = {
    "mean": "Check the item's type, and whether it was asked of everyone.",
    "spread": "Check the item's type; a heap at one value calls for `semicontinuous`.",
    "persistence": "Check `max_series_lag`, and whether the item is `constant` or `absorbing`.",
    "correlation": "Check `predictors` and `exclude`, and whether a skip rule links the two.",
    "curvature": "Add the predictor in bands, as a categorical column, or compare with another method.",
    "interaction": "Impute the groups apart, add the product as a column, or compare with another method.",
}


class Finding(NamedTuple):
    item: str | None  # None for the whole run
    check: str
    size: float  # comparable within one check
    finding: str
    remedy: str


def findings(
    method: Method, parameters: Sequence[Arrays], iterations: int, frames: dict[str, pl.DataFrame]
) -> pl.DataFrame:
    found = [
        *unfilled(frames["missingness"]),
        *unsettled(method, iterations, frames["convergence"]),
        *misfits(frames["predictive"]),
        *miscalibrated(frames["holdout"]),
        *(
            Finding(change.item, "model", 0, f"{change.change[:1].upper()}{change.change[1:]}: {change.reason}.", "")
            for each in parameters[:1]
            for change in method.review(each)
        ),
    ]
    found.sort(key=lambda finding: (CHECKS.index(finding.check), -finding.size))
    schema = {name: pl.Float64 if name == "size" else pl.String for name in Finding._fields}
    return pl.DataFrame(found, schema, orient="row")


def worst_by_item(frame: pl.DataFrame, size: pl.Expr) -> pl.DataFrame:
    flagged = frame.filter("flagged").with_columns(size=size, others=pl.len().over("item") - 1)
    return flagged.sort("size", descending=True, maintain_order=True).unique("item", keep="first", maintain_order=True)


def unfilled(missingness: pl.DataFrame) -> Iterator[Finding]:
    totals = missingness.group_by("item", maintain_order=True).agg(pl.col("unfilled").sum())
    for item, cells in totals.filter(pl.col("unfilled") > 0).iter_rows():
        yield Finding(item, "unfilled", cells, f"The model has no value for {cells:,.0f} cells.", "See the changes.")


def unsettled(method: Method, iterations: int, convergence: pl.DataFrame) -> Iterator[Finding]:
    prescribed = method.fixed_iterations is not None and iterations >= method.fixed_iterations
    wanted = any(column.missing for column in method.plan.columns if column.role == "imputed")
    if wanted and method.traces and iterations < SHORTEST_CHAIN and not prescribed:
        text = f"The chains stopped at iteration {iterations}, too soon to tell whether they had settled."
        yield Finding(None, "convergence", float("inf"), text, "Set `iterations: auto`.")
    for row in worst_by_item(convergence, pl.col("rhat")).iter_rows(named=True):
        where = "" if row["wave"] is None else f" at wave {row['wave']}"
        text = (
            f"The chains have not settled: R-hat of the {row['statistic']}{where} is {row['rhat']:.2f}, "
            f"over the limit of {row['limit']:.2f}."
        )
        yield Finding(row["item"], "convergence", row["size"], text, f"Set `iterations` well above {iterations}.")


def misfits(predictive: pl.DataFrame) -> Iterator[Finding]:
    for row in worst_by_item(predictive, pl.col("shift").abs()).iter_rows(named=True):
        over = row["gap"] > 0
        phrase = PHRASES[row["statistic"]].format(
            **row, high="high" if over else "low", much="much" if over else "little"
        )
        others = f" Other checks that it fails: {row['others']}." if row["others"] else ""
        text = f"{phrase}: {row['completed']:.2f} in the data, {row['replicated']:.2f} in replicates.{others}"
        yield Finding(row["item"], "fit", row["size"], text, REMEDIES[row["statistic"]])


def miscalibrated(holdout: pl.DataFrame) -> Iterator[Finding]:
    size = pl.max_horizontal((pl.col("coverage") - NOMINAL).abs(), pl.col("bias").abs())
    for row in worst_by_item(holdout, size).iter_rows(named=True):
        text = (
            f"{NOMINAL:.0%} intervals hold {row['coverage']:.0%} of the hidden answers, "
            f"and the draws are off by {row['bias']:+.2f} standard deviations on average."
        )
        yield Finding(row["item"], "hold-out", row["size"], text, "Check the item's type, or try another method.")
