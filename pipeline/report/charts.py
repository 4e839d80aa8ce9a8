"""The numbers behind the charts, thinned so that the page stays small however large the run."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from gerbil.diagnostics import Diagnostics

from ..reading.codebook import Metadata

MOST_POINTS = 2000
MOST_CHAINS = 4
MOST_ITERATIONS = 40
MOST_ITEM_WAVES = 9000
LONGEST_LABEL = 40

Columns = dict[str, list[Any]]


def chart_data(d: Diagnostics, items: pl.DataFrame, documented: Mapping[str, Metadata]) -> dict[str, Any]:
    """Every table is a dict of columns, in which items are given by their position in `items`."""
    names = items["item"]
    waves = d.dropout["wave"].gather(spaced(d.dropout.height, max(MOST_ITEM_WAVES // max(len(names), 1), 10)))
    shown = pl.col("wave").is_in(waves.implode())
    place = pl.col("wave").replace_strict(waves, range(len(waves)), default=None, return_dtype=pl.Int64)
    asked = pl.col("observed") + pl.col("imputed")
    nonresponse = d.missingness.filter(shown & (asked > 0)).select(
        "item",
        place,
        missing=1 - pl.col("observed") / asked,
        skipped=pl.col("skipped") / (asked + pl.col("skipped")),
    )
    steps = spaced(d.iterations, MOST_ITERATIONS)
    correlations = d.correlations.drop_nulls(["observed", "imputed"]).drop("completed", "observed_pairs")
    checks = d.predictive.drop("cells").with_columns(surprise=(pl.col("p") - 0.5).abs())
    # For each item, the most telling check of each kind.
    telling = checks.sort("flagged", "surprise", pl.col("gap").abs(), descending=True, maintain_order=True)
    telling = telling.unique(["item", "statistic"], keep="first", maintain_order=True)
    frames = {
        "nonresponse": nonresponse,
        "dropout": d.dropout.filter(shown).drop("wave"),
        "distributions": labelled(d.distributions, "value", documented),
        "means": d.means.filter(shown).select("item", place, "observed", "imputed", "completed"),
        "measures": d.means.select("item", "measure").unique("item", maintain_order=True),
        "transitions": labelled(d.transitions.filter(pl.col("from") == pl.col("to")).drop("to"), "from", documented),
        "traces": worst_traces(d, steps),
        "mixing": thinned(d.convergence.drop_nulls(["rhat", "ess"]).drop("limit"), pl.col("rhat")),
        "correlations": thinned(correlations, pl.max_horizontal(pl.col("observed", "imputed").abs())),
        "checks": thinned(checks, pl.col("gap").abs() + 100 * pl.col("flagged")).drop("shift", "surprise", "gap", "of"),
        "telling": telling.drop("shift", "surprise", "gap", "of"),
    }
    # Means may be years or sums of money; all other numbers are near 1.
    return {name: columns(frame, names, ".6g" if name == "means" else ".3f") for name, frame in frames.items()} | {
        "items": names.to_list(),
        "labels": [documented.get(name, Metadata()).label for name in names],
        "waves": waves.to_list(),
        "iterations": [step + 1 for step in steps],
        "limit": d.convergence["limit"].max(),
    }


def labelled(frame: pl.DataFrame, column: str, documented: Mapping[str, Metadata]) -> pl.DataFrame:
    """Codes followed by the input's value labels. A file may hold code 1 as 1.0."""
    labels = {
        (name, str(code).removesuffix(".0")): label
        for name, item in documented.items()
        for code, label in item.value_labels.items()
    }
    codes = [(name, value.removesuffix(".0"), value) for name, value in frame["item", column].rows()]
    texts = [f"{code} {labels[name, code]}" if (name, code) in labels else value for name, code, value in codes]
    return frame.with_columns(pl.Series(column, texts, pl.String))


def spaced(count: int, most: int) -> list[int]:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def thinned(frame: pl.DataFrame, interest: pl.Expr) -> pl.DataFrame:
    """The rows of most interest, and an even selection of the rest."""
    ordered = frame.sort(interest, descending=True, maintain_order=True)
    top, rest = ordered.head(MOST_POINTS // 2), ordered.slice(MOST_POINTS // 2)
    return pl.concat([top, rest.select(pl.all().gather(spaced(rest.height, MOST_POINTS // 2)))]).reverse()


def worst_traces(d: Diagnostics, steps: list[int]) -> pl.DataFrame:
    """Each item's least settled trace of each kind, scaled from 0 to 999: a mean of few cells would tell too much."""
    if d.traces.is_empty() or not steps:
        return pl.DataFrame(schema={"item": pl.String})
    values = d.traces["values"].list.to_array(d.iterations).to_numpy().reshape(d.convergence.height, -1, d.iterations)
    worst = d.convergence.with_row_index("row").sort("rhat", descending=True, nulls_last=True, maintain_order=True)
    worst = worst.unique(["item", "statistic"], keep="first", maintain_order=True)
    lines = np.nan_to_num(values[worst["row"].to_numpy(), :MOST_CHAINS][:, :, steps])
    lines -= lines.min((1, 2), keepdims=True)
    scaled = (999 * lines / np.maximum(lines.max((1, 2), keepdims=True), 1e-300)).round().astype(np.int64)
    return worst.select("item", "wave", "statistic", "rhat", "ess", lines=pl.Series(scaled))


def columns(frame: pl.DataFrame, names: pl.Series, digits: str) -> Columns:
    place = {name: k for k, name in enumerate(names)}
    listed: Columns = {}
    for column in frame.iter_columns():
        if column.name in ("item", "other"):
            listed[column.name] = [place[name] for name in column]
        elif column.dtype == pl.String:
            listed[column.name] = [text and shortened(text) for text in column]
        elif column.dtype == pl.Float64:
            listed[column.name] = [float(f"{v:{digits}}") if v is not None and np.isfinite(v) else None for v in column]
        else:
            listed[column.name] = column.to_list()
    return listed


def shortened(text: str) -> str:
    return text if len(text) <= LONGEST_LABEL else text[: LONGEST_LABEL - 1] + "\N{HORIZONTAL ELLIPSIS}"
