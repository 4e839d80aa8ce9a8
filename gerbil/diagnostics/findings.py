"""The items that need a look, in plain words, worst first."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import polars as pl

from ..data.plan import Change
from ..mcmc.convergence import too_short
from ..methods.interface import Arrays, Method
from .groups import SMALLEST_CELL
from .holdout import NOMINAL

CHECKS = ("convergence", "warning", "no answers", "fit", "hold-out", "model")  # the gravest first

PHRASES = {
    "mean": "The model puts {of} too {high}",
    "spread": "The model gives {of} too {much} spread",
    "persistence": "The model misses how {of} carries over from the wave before",
    "unchanged": "The model leaves {of} unchanged from the wave before too {often}",
    "jumps": "The model lets {of} jump between waves too {often}",
    "resemblance": "The model makes members of a cluster too {alike} in {of}",
    "correlation": "The model misses the association of {of} with {against}",
    "curvature": "The model misses a curve in how {of} depends on {against}",
    "interaction": "The model misses how {of} depends on {against} together",
}
REMEDIES = {
    "mean": "Check the item's type, and whether it was asked of everyone.",
    "spread": "Check the item's type; a heap at one value calls for `semicontinuous`.",
    "persistence": "Check `max_series_lag`, and whether the item is `constant` or `absorbing`.",
    "unchanged": "Use the default method. If it never changes, or only one way, declare it `constant` or add an edit.",
    "jumps": "Use the default method, and look for errors of unit or of linkage among the largest changes.",
    "resemblance": "Use the default method, which has random effects; or declare the item `per` its cluster.",
    "correlation": "Check `predictors` and `exclude`, and whether a skip rule links the two.",
    "curvature": 'List the predictor\'s square under `interactions`, as "a:a", or compare with another method.',
    "interaction": 'List that pair under `interactions`, as "a:b", or impute the groups apart.',
}


class Finding(NamedTuple):
    item: str | None  # None for the whole run
    check: str
    size: float  # comparable within one check
    finding: str
    remedy: str


def findings(
    method: Method,
    parameters: Sequence[Arrays],
    iterations: int,
    frames: dict[str, pl.DataFrame],
    changes: Iterable[Change],
) -> pl.DataFrame:
    found = [
        *unanswered(frames["missingness"]),
        *unsettled(method, iterations, frames["convergence"], frames["missingness"]),
        *misfits(frames["predictive"]),
        *miscalibrated(frames["holdout"]),
        *reviewed(method, parameters),
        *warned(changes),
    ]
    found.sort(key=lambda finding: (CHECKS.index(finding.check), -finding.size))
    schema = {name: pl.Float64 if name == "size" else pl.String for name in Finding._fields}
    return pl.DataFrame(found, schema, orient="row")


def worst_by_item(frame: pl.DataFrame, size: pl.Expr) -> pl.DataFrame:
    flagged = frame.filter("flagged").with_columns(size=size, others=pl.len().over("item") - 1)
    return flagged.sort("size", descending=True, maintain_order=True).unique("item", keep="first", maintain_order=True)


def unanswered(missingness: pl.DataFrame) -> Iterator[Finding]:
    empty = missingness.filter(
        (pl.col("observed") < SMALLEST_CELL) & (pl.col("imputed") > 10 * pl.col("observed"))
    ).drop_nulls("wave")
    for item, waves, cells in empty.group_by("item", maintain_order=True).agg("wave", pl.col("imputed").sum()).rows():
        where = f"wave{'s' * (len(waves) > 1)} {', '.join(waves[:10])}{'...' * (len(waves) > 10)}"
        text = f"Few or none answered at {where}, so no check can confirm the {cells:,.0f} values filled in there."
        yield Finding(item, "no answers", cells, text, "If it was not asked then, say so with `asked_if`.")


def _from_change(change: Change, check: str) -> Finding:
    text = f"{change.change[:1].upper()}{change.change[1:]}: {change.reason.rstrip('.')}."
    return Finding(change.item, check, 0, text, "")


def warned(changes: Iterable[Change]) -> Iterator[Finding]:
    return (_from_change(change, "warning") for change in changes if change.kind == "warning")


def reviewed(method: Method, parameters: Sequence[Arrays]) -> Iterator[Finding]:
    """What the method says of its own parameters. Its warnings are among the run's changes, and `warned` has them."""
    reviews = {(each.item, each.change): each for chain in parameters for each in method.review(chain)}
    return (_from_change(change, "model") for change in reviews.values() if change.kind != "warning")


def unsettled(
    method: Method, iterations: int, convergence: pl.DataFrame, missingness: pl.DataFrame
) -> Iterator[Finding]:
    if too_short(method, iterations):
        text = f"The chains stopped at iteration {iterations}, too soon to tell whether they had settled."
        yield Finding(None, "convergence", float("inf"), text, "Set `iterations: auto`.")
    # The more of an item is imputed, the more its slow chains matter.
    shares = missingness.group_by("item").agg(share=pl.sum("imputed") / (pl.sum("imputed") + pl.sum("observed")))
    weighed = convergence.join(shares, on="item", maintain_order="left")
    for row in worst_by_item(weighed, pl.col("size") * pl.col("share").fill_nan(0)).iter_rows(named=True):
        where = "After the last iteration" if row["wave"] is None else f"At wave {row['wave']}"
        yield Finding(row["item"], "convergence", row["size"], f"{where}, {row['fault']}.", row["remedy"])


def misfits(predictive: pl.DataFrame) -> Iterator[Finding]:
    for row in worst_by_item(predictive, pl.col("shift").abs()).iter_rows(named=True):
        over = row["gap"] > 0
        phrase = PHRASES[row["statistic"]].format(
            **row,
            high="high" if over else "low",
            much="much" if over else "little",
            often="often" if over else "seldom",
            alike="alike" if over else "unlike",
        )
        others = f" It fails {row['others']:,} more of these checks." if row["others"] else ""
        text = f"{phrase}: {row['completed']:z.2f} in the data, {row['replicated']:z.2f} in replicates.{others}"
        yield Finding(row["item"], "fit", row["size"], text, REMEDIES[row["statistic"]])


def miscalibrated(holdout: pl.DataFrame) -> Iterator[Finding]:
    size = pl.max_horizontal((pl.col("coverage") - NOMINAL).abs(), pl.col("bias").abs())
    for row in worst_by_item(holdout, size).iter_rows(named=True):
        text = (
            f"{NOMINAL:.0%} intervals hold {row['coverage']:.0%} of the hidden answers, "
            f"and the draws are off by {row['bias']:+.2f} standard deviations on average."
        )
        yield Finding(row["item"], "hold-out", row["size"], text, "Check the item's type, or try another method.")
