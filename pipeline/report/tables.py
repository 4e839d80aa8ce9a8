"""The rows of the page's tables."""

from collections.abc import Iterable, Mapping
from typing import Any

import polars as pl

from gerbil.diagnostics import Diagnostics

SHOWN = 8


def item_table(d: Diagnostics) -> pl.DataFrame:
    """A row for each item: those that need a look, worst first, then the others by their share of imputed cells."""
    cells = d.missingness.group_by("item", maintain_order=True).agg(
        pl.col("type").first(), pl.col("observed", "imputed", "skipped", "absent").sum()
    )
    mixing = d.convergence.group_by("item").agg(pl.col("rhat").max(), pl.col("ess").min())
    fit = d.predictive.group_by("item").agg(checks=pl.len())
    looks = d.findings.with_row_index("rank").group_by("item").agg(pl.col("rank").min(), pl.col("check").first())
    for frame in (mixing, fit, looks):
        cells = cells.join(frame, on="item", how="left", maintain_order="left")
    return cells.with_columns(
        cells=pl.sum_horizontal("observed", "imputed", "skipped", "absent").clip(1),
        share=(pl.col("imputed") / (pl.col("observed") + pl.col("imputed"))).fill_nan(0),
    ).sort("rank", "share", descending=[False, True], nulls_last=True, maintain_order=True)


def slowest_traces(d: Diagnostics) -> list[dict[str, Any]]:
    return d.convergence.drop_nulls("rhat").sort("rhat", descending=True, maintain_order=True).head(SHOWN).to_dicts()


def largest_differences(d: Diagnostics) -> list[dict[str, Any]]:
    """Ranked by how far imputation moves the correlation, since a wide gap over a few rows is only noise."""
    moved = (pl.col("completed") - pl.col("observed")).abs()
    return d.correlations.drop_nulls().sort(moved, descending=True, maintain_order=True).head(SHOWN).to_dicts()


def grouped_changes(changes: Iterable[Mapping[str, str]]) -> dict[tuple[str, str], list[str]]:
    """The items to which each change was made for each reason."""
    groups: dict[tuple[str, str], list[str]] = {}
    for change in changes:
        groups.setdefault((change["change"], change["reason"]), []).append(change["item"])
    return groups
