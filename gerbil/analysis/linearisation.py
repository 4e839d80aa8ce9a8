"""Taylor linearisation, for primary units drawn with replacement within strata.

With z_hj the total influence of unit j in stratum h, which has n_h units whose z add up to s_h,

    V = sum over h of n_h / (n_h - 1) * (sum over j of z_hj z_hj' - s_h s_h' / n_h).

A unit with no row in the fit counts too, with z = 0: the fit describes a domain of the whole sample.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
import polars.selectors as cs
from scipy import sparse

from ..errors import InputError
from .options import SampleDesign
from .regression import Doubles
from .rows import Sample
from .source import Scratch, Stored
from .variance import Estimates, Statistic

UNIT = ["stratum", "cluster"]
INFLUENCE = cs.starts_with("column_")


@dataclass(frozen=True, eq=False)
class Linearisation:
    design: SampleDesign
    rows_held: int

    def __call__(self, statistic: Statistic, sample: Sample) -> Estimates:
        groups, terms = statistic.estimate.shape
        influences: Iterable[pl.DataFrame]
        influences = (_influences(statistic, frame) for frame in sample.frames(self.rows_held))
        if self.design.cluster:
            influences = unit_totals(influences, math.ceil(sample.rows / self.rows_held), sample.scratch)
        shares = [sample.scratch(share) for share in influences]
        strata = self._strata(shares)
        covariance, sums, units = np.zeros((groups * terms,) * 2), None, 0
        for share in shares:
            totals = share().drop_nulls("group")
            covariance += _products(totals.join(strata, "stratum"), UNIT, pl.col("factor"), groups)
            units += totals.n_unique(UNIT) if groups > 1 else totals.height
            counted = totals.drop("cluster").with_columns(used=pl.lit(1, pl.Int64))
            sums = _sum(counted if sums is None else pl.concat([sums, counted]), ["stratum", "group"])
        assert sums is not None
        if units < 2:
            raise InputError("All the rows used lie in one cluster. Choose another --cluster, or --cluster none.")
        sums = sums.join(strata, "stratum")
        single = pl.col("units") == 1
        covariance -= _products(sums.filter(~single), ["stratum"], pl.col("factor") / pl.col("units"), groups)
        counts = sums.group_by("group").agg(pl.sum("used"), strata=pl.len(), single=single.sum()).sort("group")
        if self.design.single_unit != "adjust" and (counts["single"] == counts["strata"]).any():
            raise InputError("Every stratum of an estimate has one unit. Merge strata, or use --single-unit adjust.")
        if self.design.single_unit == "average":
            growth = (counts["strata"] / (counts["strata"] - counts["single"])).sqrt().to_numpy().repeat(terms)
            covariance *= np.outer(growth, growth)
        np.fill_diagonal(covariance, covariance.diagonal().clip(0))  # rounding may take a zero below it
        df = (counts["used"] - counts["strata"]).cast(pl.Float64).to_numpy()
        return Estimates(statistic.estimate, covariance, df, units, self._notes(sums.filter(single)["stratum"]))

    def _strata(self, shares: Iterable[Stored]) -> pl.DataFrame:
        """Each stratum's number of units, and the factor of its squares."""
        counts = None
        for share in shares:
            units = share().select(UNIT).unique() if self.design.cluster else share()
            own = units.select("stratum", units=pl.lit(1, pl.Int64))
            counts = _sum(own if counts is None else pl.concat([counts, own]), ["stratum"])
        assert counts is not None
        size, alone = pl.col("units"), float(self.design.single_unit == "adjust")
        return counts.with_columns(factor=pl.when(size > 1).then(size / (size - 1)).otherwise(alone))

    def _notes(self, single: pl.Series) -> list[str]:
        if not (count := single.n_unique()):
            return []
        treatment = {
            "adjust": "is measured from the whole sample's centre, which tends to overstate the variance",
            "certainty": "is taken as chosen with certainty, and adds no variance",
            "average": "adds the mean variance of the other strata",
        }[self.design.single_unit]
        which = "1 stratum has" if count == 1 else f"{count:,} strata have"
        return [f"{which} a single unit. Such a unit {treatment}. --single-unit chooses the rule."]


def _influences(statistic: Statistic, frame: pl.DataFrame) -> pl.DataFrame:
    frame = frame.drop_nulls(UNIT)
    used = frame["group"].is_not_null()
    values = np.zeros((frame.height, statistic.estimate.shape[1]), order="F")
    if used.any():
        values[used.to_numpy()] = statistic.influence(frame.filter(used))
    return frame.select(*UNIT, "group").hstack(pl.DataFrame(values, orient="row"))


def unit_totals(batches: Iterable[pl.DataFrame], buckets: int, scratch: Scratch) -> Iterator[pl.DataFrame]:
    """Sum by unit and group, for units that are scattered over the rows and too many to hold.

    All of a unit's totals come in the same one of `buckets` shares.
    """
    shares: dict[int, list[Stored]] = {}
    for batch in batches:
        for (bucket,), share in _sum(batch, [*UNIT, "group"]).group_by(bucket=pl.struct(UNIT).hash() % buckets):
            shares.setdefault(bucket, []).append(scratch(share))
    for bucket in sorted(shares):
        yield _sum(pl.concat(share() for share in shares[bucket]), [*UNIT, "group"])


def _sum(frame: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    return frame.group_by(keys, maintain_order=True).sum()


def _products(totals: pl.DataFrame, keys: list[str], factor: pl.Expr, groups: int) -> Doubles:
    """The sum of factor * z z' over the `keys`, where z sets the influences of all groups side by side."""
    values = totals.select(INFLUENCE * factor.sqrt()).to_numpy()
    if groups == 1:
        return values.T @ values
    terms = values.shape[1]
    rows = totals.with_row_index("row").select(pl.col("row").first().over(keys)).to_series().to_numpy()
    columns = totals["group"].to_numpy()[:, None] * terms + np.arange(terms)
    z = sparse.csr_array((values.ravel(), (rows.repeat(terms), columns.ravel())), (len(rows), groups * terms))
    return (z.T @ z).toarray()
